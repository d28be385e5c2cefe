"""What `isparse.strengthen` leaves beside its cuts: a start, and fixings that keep an optimum."""

import itertools
import pickle
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

import pyomo_isparse
from benchmarks.field import planning
from pyomo_isparse.methods.benders import narrowing
from tests.plugins.models import facilities, highs, optimum, values, violation


def strengthen(model, **options):
    return pyo.TransformationFactory("isparse.strengthen").apply_to(model, **options)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_best_solution_is_left_as_a_start(sense):
    model = facilities(sense=sense)
    expected = optimum(model)
    strengthen(model)
    assert pyo.value(model.goal) == pytest.approx(expected, rel=1e-7)
    assert violation(model) <= 1e-6
    assert len(model.isparse.fixings.rows) == len(model.x) and model.isparse.fixings.active


@pytest.mark.parametrize("nodes", [0.0, 0.01, 1.0], ids=["no search", "part", "all"])
def test_fixings_keep_the_exact_optimum_whatever_the_gap(nodes, monkeypatch):
    run = narrowing.Tree.run
    monkeypatch.setattr(narrowing.Tree, "run", lambda tree, _: run(tree, nodes - 1e-9))
    monkeypatch.setattr(narrowing, "_GAIN", 1.0)
    monkeypatch.setattr(narrowing, "_PROBING", 100.0)
    monkeypatch.setattr(narrowing.master_mip, "improve", lambda *_: None)
    fixed = 0
    for seed in range(8):
        model = facilities(seed, sites=8, shortfall=seed % 2)
        expected = optimum(model)
        strengthen(model, rel_gap=0.05, cuts=[])
        assert highs(model) == pytest.approx(expected, rel=1e-7)
        fixed += len(model.isparse.fixings.rows)
    assert fixed >= 16


def opened(model):
    return next(x for x in model.x.values() if x.value > 0.5)


def by_a_disjunction(model):
    from pyomo.gdp import Disjunction

    x = model.x[opened(model).index()]
    model.either = Disjunction(expr=[[x == 0], [x == 0, model.x[0] == 1]])


def other_objective(model):
    model.goal.deactivate()
    model.new = pyo.Objective(expr=model.goal.expr + 500 * opened(model))


def serve_nothing(model):
    for y in model.scenario[0].y[opened(model).index(), :]:
        y.setub(0)


CHANGES = {
    "fixed": lambda m: opened(m).fix(0),
    "bounded": lambda m: opened(m).setub(0),
    "row": lambda m: m.add_component("new", pyo.Constraint(expr=opened(m) == 0)),
    "row in a block": lambda m: m.scenario[1].add_component(
        "new", pyo.Constraint(expr=opened(m) <= 0)
    ),
    "block's bound": serve_nothing,
    "cost": lambda m: m.goal.set_value(m.goal.expr + 500 * opened(m)),
    "objective": other_objective,
    "row among the cuts": lambda m: (
        m.isparse.cuts.add(opened(m) <= 0) if hasattr(m, "isparse") else opened(m).fix(0)
    ),
    "relaxed": lambda m: pyo.TransformationFactory("core.relax_integer_vars").apply_to(m),
    "sense": lambda m: setattr(m.goal, "sense", pyo.maximize),
    "sos": lambda m: m.add_component("new", pyo.SOSConstraint(var=m.x, sos=1)),
    "disjunction": by_a_disjunction,
    "embedded": lambda m: setattr(outer := pyo.ConcreteModel(), "part", m) or outer,
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_switches_the_fixings_off_and_keeps_the_cuts(change):
    model, plain = facilities(), facilities()
    strengthen(model)
    for x, copy in zip(model.x.values(), plain.x.values(), strict=True):
        copy.set_value(x.value)
    kept = [CHANGES[change](each) for each in (model, plain)]  # an outer model must stay alive
    assert model.isparse.active and not model.isparse.fixings.active and len(kept) == 2
    if change not in ("relaxed", "sense", "sos", "disjunction", "embedded"):
        assert highs(model) == pytest.approx(highs(plain), rel=1e-7)


def test_copies_and_a_persistent_solver_notice_a_change():
    model, plain = facilities(), facilities()
    strengthen(model)
    solver, index = pyo.SolverFactory("appsi_highs"), opened(model).index()
    solver.solve(model)
    plain.x[index].fix(0)
    for each in model.clone(), pickle.loads(pickle.dumps(model)), model:
        assert each.isparse.fixings.active
        each.x[index].fix(0)
        solver.solve(each) if each is model else highs(each)
        assert pyo.value(each.goal) == pytest.approx(highs(plain), rel=1e-4)


@pytest.mark.parametrize("options", [{"root_only": True}, {"reformulate": False}])
def test_without_fixings_every_solution_stays(options):
    model, plain = facilities(sites=3), facilities(sites=3)
    strengthen(model, **options)
    assert model.isparse.component("fixings") is None
    for corner in itertools.islice(itertools.product([0, 1], repeat=3), 7):
        for each in model, plain:
            for x, value in zip(each.x.values(), corner, strict=True):
                x.fix(value)
        assert highs(model) == pytest.approx(highs(plain), rel=1e-7)


def test_a_given_start_is_not_replaced_by_a_worse_one():
    model = planning.unit_commitment(3, 2)
    best = highs(model)
    strengthen(model, root_only=True, cuts=[])
    assert pyo.value(model.objective) == pytest.approx(best, rel=1e-7)


def test_reversing_restores_the_values_unless_a_solve_has_set_them():
    model = facilities()
    before = values(model)
    strengthen(model, reverse=strengthen(model))
    assert values(model) == before
    token = strengthen(model)
    best = highs(model)
    strengthen(model, reverse=token)
    assert pyo.value(model.goal) == pytest.approx(best)


def test_cuts_that_raise_no_bound_get_no_rows():
    model = planning.farmer(3, 5)
    expected = optimum(model)
    strengthen(model)
    assert not list(model.isparse.component_data_objects(pyo.Constraint, active=True))
    assert highs(model) == pytest.approx(expected)


@pytest.mark.parametrize("how", ["by hand", "callback"])
def test_a_solver_that_takes_rows_of_its_own_sees_no_fixings(how):
    pytest.importorskip("gurobipy")
    model, plain = facilities(), facilities()
    strengthen(model)
    x = opened(model)
    plain.x[x.index()].fix(0)
    if how == "by hand":
        (solver := pyo.SolverFactory("gurobi_persistent")).set_instance(model)
        model.new = pyo.Constraint(expr=x <= 0)
        solver.add_constraint(model.new)
        solver.solve()
        assert pyo.value(model.goal) == pytest.approx(highs(plain), rel=1e-4)
    else:
        (solver := pyo.SolverFactory("appsi_gurobi")).set_instance(model)
        with_fixings = solver.get_model_attr("NumConstrs")
        solver.set_callback(lambda *_: None)
        solver.solve(model)
        assert solver.get_model_attr("NumConstrs") == with_fixings - len(model.x)


def test_scenarios_that_were_strengthened_alone_still_share_a_decision():
    def creator(strengthened):
        def create(name):
            model = facilities(seed=int(name))
            model._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(model.x.values()))]
            if strengthened:
                strengthen(model)
            return model

        return create

    found = [pyomo_isparse.solve_scenarios(creator(each), list("012")).objective for each in (0, 1)]
    assert found[1] == pytest.approx(found[0], rel=2e-4)


def test_tilting_does_not_rest_on_the_fixings():
    model = facilities()
    strengthen(model)
    for x in model.x.values():
        x.set_value(0.5, skip_validation=True)
    cut = pyomo_isparse.tilt(model, sum(model.x.values()) <= 5, support=list(model.x.values()))
    for corner in itertools.islice(itertools.product([0, 1], repeat=5), 31):
        model.x.set_values(dict(enumerate(corner)))
        assert pyo.value(cut.args[0]) <= pyo.value(cut.args[1]) + 1e-6

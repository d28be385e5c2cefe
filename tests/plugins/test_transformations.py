import io
import itertools
import pickle
import sys

import highspy
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse import CutGenerator, ModelError, OptionError
from tests.backends.solvers import ONE_EACH, solver_object
from tests.plugins.models import benders_loop, facilities, highs, optimum, violation

STRENGTHEN, BENDERS = "isparse.strengthen", "isparse.benders"
both = pytest.mark.parametrize("kind", [STRENGTHEN, BENDERS])


def apply(kind, model, **options):
    return pyo.TransformationFactory(kind).apply_to(model, **options)


def finish(kind, model, solve=highs, generator=None):
    """Solve a transformed model as documented, and return the original objective's value."""
    solve(model) if kind == STRENGTHEN else benders_loop(model, solve, generator)
    return pyo.value(model.goal)


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def integer_recourse(first):
    model = facilities(first=first)
    model.scenario[0].short.domain = pyo.NonNegativeIntegers
    model.scenario[0].y.domain = pyo.NonNegativeIntegers
    return model


def with_copies():
    """Each scenario has a copy of the first stage, and the first one's is the original."""
    model = pyo.ConcreteModel()
    for k in range(3):
        part = facilities(seed=k, scenarios=1)
        part.goal.deactivate()
        model.add_component(f"part{k}", part)
    parts = [model.part0, model.part1, model.part2]
    model.tie = pyo.Constraint(
        [1, 2], range(5), rule=lambda _, k, i: parts[k].x[i] == parts[0].x[i]
    )
    model.goal = pyo.Objective(expr=sum(part.goal.expr for part in parts))
    return model


def flat():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), domain=pyo.Binary)
    model.y = pyo.Var(range(8), range(3), bounds=(0, None))
    model.need = pyo.Constraint(range(8), rule=lambda m, k: sum(m.y[k, :]) >= 1 + k / 7)
    model.open = pyo.Constraint(range(8), range(3), rule=lambda m, k, i: m.y[k, i] <= 3 * m.x[i])
    flows = sum((1 + (k * 5 + i * 3) % 7) * y for (k, i), y in model.y.items())
    model.goal = pyo.Objective(expr=flows + 11 * sum(model.x.values()))
    return model


def without_blocks():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), domain=pyo.Binary)
    model.row = pyo.Constraint(expr=2 * sum(model.x.values()) >= 3)
    model.goal = pyo.Objective(expr=sum((i + 1) * x for i, x in model.x.items()))
    return model


MODELS = {
    "plain": facilities,
    "maximised": lambda: facilities(1, sense=-1),
    "incomplete recourse": lambda: facilities(2, shortfall=False),
    "continuous": lambda: facilities(3, shortfall=False, first=pyo.Reals),
    "huge costs": lambda: facilities(4, scale=1e7),
    "integer recourse": lambda: integer_recourse(pyo.Binary),
    "inexact block": lambda: integer_recourse(pyo.Reals),
    "copies": with_copies,
    "flat": flat,
    "no blocks": without_blocks,
}


@both
@pytest.mark.parametrize("case", MODELS)
def test_keeps_the_optimum_and_reverses(kind, case):
    model = MODELS[case]()
    expected, rows = optimum(model), printed(model)
    token = apply(kind, model)
    assert isinstance(model.isparse, CutGenerator)
    solved = model.clone()
    assert finish(kind, model) == pytest.approx(expected, rel=1e-6)
    apply(kind, model, reverse=token)
    assert violation(model) <= 1e-6
    for var in model.component_data_objects(pyo.Var):
        var.value = None
    assert printed(model) == rows
    assert pyo.check_optimal_termination(pyo.SolverFactory("isparse").solve(solved))
    active = next(solved.component_data_objects(pyo.Objective, active=True))
    assert pyo.value(active) == pytest.approx(expected, rel=1e-4)
    assert violation(solved) <= 1e-5


@both
@pytest.mark.parametrize("name", ONE_EACH)
@pytest.mark.filterwarnings("ignore")
def test_other_solvers_finish_it_with_tiny_block_values(kind, name):
    def solve(model):
        solver = solver_object(name)
        if "scip" in name:  # on Windows, Pyomo hangs on a long log of SCIP's
            solver.options["display/verblevel"] = 0
        if hasattr(solver, "has_instance"):
            solver.set_instance(model)
        assert pyo.check_optimal_termination(solver.solve(model))

    # The strengthened model has the original costs, which must be within the solver's own reach.
    scale = 1e-3 if kind == STRENGTHEN else 7e-6
    model = facilities(5, scenarios=4, scale=scale)
    apply(kind, model, cuts=[])
    expected = scale * optimum(facilities(5, scenarios=4))
    assert finish(kind, model, solve) == pytest.approx(expected, rel=1e-4)


def test_benders_deactivates_the_blocks_but_not_inexact_ones():
    model = integer_recourse(pyo.Reals)
    apply(BENDERS, model, blocks=model.scenario)
    assert [block.active for block in model.scenario.values()] == [True, False, False]
    assert (model.goal.active, model.budget.active, len(model.isparse.theta)) == (False, True, 2)


@both
def test_the_root_bound_is_in_the_model(kind):
    model = facilities(6, sites=7)
    relax = pyo.TransformationFactory("core.relax_integer_vars")
    plain, best = highs(relax.create_using(model)), optimum(model)
    apply(kind, model)
    tight = highs(relax.create_using(model))
    assert tight == pytest.approx(model.isparse.report.bound, rel=1e-4)
    assert plain + 0.5 * (best - plain) < tight <= best + 1e-6


def test_cuts_at_fractional_points_are_valid_and_violated():
    model = facilities(7, shortfall=False)
    original = model.clone()
    apply(BENDERS, model, cuts=[], presolve=False)
    model.isparse.cuts.deactivate()
    model.x.domain, cuts = pyo.UnitInterval, []
    for _ in range(6):
        highs(model)
        cuts += (new := model.isparse.generate_cut())
        assert all(min(cut.lslack(), cut.uslack()) < 0 for cut in new)
    assert cuts
    model.x.set_values(dict.fromkeys(range(5), 0.5))
    with pytest.raises(ModelError, match=r"x\[0\].*0.5"):
        model.isparse.load_recourse()
    for point in itertools.product([0, 1], repeat=5):
        for i, value in enumerate(point):
            original.x[i].fix(model.x[i].set_value(value) or value)
        results = pyo.SolverFactory("highs").solve(original, load_solutions=False)
        if pyo.check_optimal_termination(results):
            original.solutions.load_from(results)
            for k, theta in model.isparse.theta.items():
                theta.value = pyo.value(original.scenario[k].cost) / 3 + 1e-7
            assert all(min(cut.lslack(), cut.uslack()) >= -1e-6 for cut in cuts)


@pytest.mark.parametrize("first", [pyo.Binary, pyo.Reals])
def test_the_loop_ends_with_a_sloppy_master_solver(first):
    def sloppy(model):
        highs(model)
        for theta in model.isparse.theta.values():
            theta.set_value(theta.value - 1e-5, skip_validation=True)
        for x in model.x.values():
            x.set_value(x.value * (1 - 3e-7), skip_validation=True)

    model = facilities(8, shortfall=False, first=first)
    for x in model.x.values():
        model.goal.expr += 300 * x  # capacity is so dear that feasibility cuts bind
    expected = optimum(model)
    apply(BENDERS, model, cuts=[])
    model.isparse.cuts.deactivate()
    assert finish(BENDERS, model, sloppy) == pytest.approx(expected, rel=1e-5)


def test_a_master_that_was_not_solved_is_noticed(caplog):
    model = facilities()
    apply(BENDERS, model)
    with pytest.raises(ModelError, match="Solve the master first"):
        model.isparse.generate_cut()
    model.isparse.cuts.deactivate()
    highs(model)
    assert model.isparse.generate_cut()
    assert not model.isparse.generate_cut()
    assert "same values again" in caplog.text


@both
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_writes_files(kind, suffix, tmp_path):
    model = facilities(sense=-1)
    expected = optimum(model)
    apply(kind, model)
    finish(kind, model)
    model.write(
        path := str(tmp_path / f"model.{suffix}"), io_options={"symbolic_solver_labels": True}
    )
    reader = highspy.Highs()
    reader.silent()
    reader.readModel(path)
    reader.run()
    assert reader.getObjectiveValue() == pytest.approx(expected, rel=1e-4)


@both
def test_create_using_clones_and_pickles(kind):
    model = facilities()
    before, expected = printed(model), pytest.approx(optimum(model), rel=1e-6)
    made = pyo.TransformationFactory(kind).create_using(
        model,
        blocks=model.scenario[:],
        options={"first_stage": model.x.values()},
        block_solver=pyo.SolverFactory("highs"),
        tee=sys.stderr,
        cuts=[],
    )
    assert printed(model) == before
    copies = [made.clone(), pickle.loads(pickle.dumps(made))]
    for copy in [made, *copies]:
        assert copy.isparse.active
        assert finish(kind, copy) == expected
    copies[1].limit = 5
    assert made.isparse.generate_cut() == []
    with pytest.raises(ModelError, match="limit"):
        copies[1].isparse.generate_cut()


@both
def test_takes_a_free_name(kind):
    model = facilities()
    model.isparse = mine = pyo.Param(initialize=3)
    expected = optimum(model)
    apply(kind, model)
    assert model.isparse is mine
    assert finish(kind, model, generator=model.isparse_2) == pytest.approx(expected)


@both
@pytest.mark.parametrize("condition", ["infeasible", "unbounded"])
def test_keeps_the_status(kind, condition):
    model = facilities(shortfall=condition == "unbounded")
    if condition == "infeasible":
        model.limit = 1
        model.scenario[2].demand[0] = 40
    else:
        model.scenario[1].cost.expr -= 30 * model.scenario[1].short[0]
    apply(kind, model)
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False)
    assert str(results.solver.termination_condition) in (condition, "infeasibleOrUnbounded")
    assert str(pyo.SolverFactory("isparse").solve(model).solver.termination_condition) == condition


@both
def test_no_time_for_the_root_still_leaves_a_right_model(kind):
    model = facilities()
    expected = optimum(model)
    apply(kind, model, time_limit=0)
    assert model.isparse.report.status == "time_limit"
    assert finish(kind, model) == pytest.approx(expected)


def ratios():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(6), domain=pyo.Binary)
    model.few = pyo.Constraint(expr=sum(x.values()) <= 3)
    shares = [
        sum((1 + (i * k) % 5) * x[i] for i in range(k, k + 4))
        / (1 + sum(x[i] for i in range(k, k + 4)))
        for k in range(3)
    ]
    model.goal = pyo.Objective(expr=sum(shares) - 0.1 * x[2], sense=pyo.maximize)
    return model


def test_nonlinear_terms(caplog):
    model, outcomes = ratios(), []
    for point in itertools.product([0, 1], repeat=6):
        model.x.set_values(dict(enumerate(point)))
        outcomes += [pyo.value(model.goal)] if sum(point) <= 3 else []
    apply(STRENGTHEN, model)
    assert "isparse.benders" in caplog.text
    assert (model.goal.active, len(model.isparse.cuts)) == (True, 0)
    apply(BENDERS, model)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model)), model):
        assert finish(BENDERS, copy) == pytest.approx(max(outcomes))
    pyo.SolverFactory("isparse").solve(model)
    assert pyo.value(model.isparse.objective) == pytest.approx(max(outcomes))


@both
def test_a_failure_leaves_the_model_as_it_was(kind):
    model = facilities()
    apply(kind, model)
    before = printed(model)
    for options in ({"suport_size": 3}, {"cuts": ["gomory"]}, {"blocks": model.x}, {"reverse": 1}):
        with pytest.raises(OptionError):
            apply(kind, model, **options)
        assert printed(model) == before


def test_tokens_unwind_in_order():
    model = facilities()
    stages, tokens = [], []
    for kind in (BENDERS, STRENGTHEN, BENDERS):
        stages.append(printed(model))
        tokens.append((kind, apply(kind, model)))
    with pytest.raises(ModelError, match="latest"):
        apply(BENDERS, model, reverse=tokens[0][1])
    for kind, token in reversed(tokens):
        apply(kind, model, reverse=token)
        assert printed(model) == stages.pop()


def declared_together():
    """Twelve segments with their own products, declared as two blocks."""
    model = catalog.build("lla-40-12-8-0.3-s1")
    model.goal = pyo.Objective(expr=model.objective.expr, sense=pyo.maximize)
    model.objective.deactivate()
    segments, model.half = list(model.scenario.values()), pyo.Block(range(2))
    for k, segment in enumerate(segments):
        for component in list(segment.component_objects(descend_into=False)):
            name = component.local_name
            segment.del_component(component)
            model.half[k % 2].add_component(f"{name}{k}", component)
    model.del_component(model.scenario)
    return model


def relaxed(model):
    model = model.clone()
    for x in model.x.values():
        x.domain = pyo.UnitInterval
    return highs(model)


def test_strengthen_cuts_the_pieces_of_a_block():
    model, whole = declared_together(), declared_together()
    expected, rows = optimum(model), printed(model)
    token = apply(STRENGTHEN, model, blocks=[model.half])
    apply(STRENGTHEN, whole, blocks=[whole.half], reformulate=False)
    assert len(model.isparse.theta) == 2 < len(model.isparse.piece_theta)
    assert expected - 1e-6 <= relaxed(model) < relaxed(whole) - 1e-3
    solved = model.clone()
    assert highs(solved) == pytest.approx(expected, rel=1e-6)
    pyo.SolverFactory("isparse").solve(solved)
    assert violation(solved) <= 1e-6
    apply(STRENGTHEN, model, reverse=token)
    assert printed(model) == rows


def test_strengthen_hands_over_a_soft_switchs_gain():
    models = [catalog.build("sslp-6-12-4") for _ in range(2)]
    expected = optimum(models[0])
    for model, reformulate in zip(models, (True, False), strict=True):
        apply(STRENGTHEN, model, reformulate=reformulate, cuts=[])
    assert relaxed(models[1]) + 1e-3 < relaxed(models[0]) <= expected + 1e-6
    assert highs(models[0]) == pytest.approx(expected, rel=1e-6)


def test_highs_takes_any_number_of_threads_afterwards():
    apply(STRENGTHEN, model := facilities())
    results = pyo.SolverFactory("highs").solve(model, options={"threads": 3})
    highspy.Highs.resetGlobalScheduler(True)
    assert pyo.check_optimal_termination(results)

"""CutGenerator in the place of pyomo.contrib.benders.BendersCutGenerator."""

import pickle
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.benders.examples import farmer, grothey_ex

from pyomo_isparse import CutGenerator, ModelError, OptionError
from tests.backends.solvers import solver_object
from tests.plugins.models import benders_loop, facilities, highs, optimum


def test_pyomos_farmer_with_highs():
    data = farmer.Farmer()
    root = farmer.create_root(data)
    root.benders = CutGenerator()
    root.benders.set_input(root_vars=list(root.devoted_acreage.values()), tol=1e-8)
    for name in data.scenarios:
        root.benders.add_subproblem(
            subproblem_fn=farmer.create_subproblem,
            subproblem_fn_kwargs={"root": root, "farmer": data, "scenario": name},
            root_eta=root.eta[name],
            subproblem_solver="gurobi_persistent",
        )
    benders_loop(root, generator=root.benders)
    acres = {"WHEAT": 170, "CORN": 80, "SUGAR_BEETS": 250}
    assert root.devoted_acreage.get_values() == pytest.approx(acres)
    costs = [pyo.value(model.obj) for model in root.benders.subproblems]
    assert costs == pytest.approx([eta.value for eta in root.eta.values()])


def test_pyomos_farmer_script_with_one_import_changed(monkeypatch, capsys):
    solver_object("gurobi_persistent")
    monkeypatch.setattr(farmer, "BendersCutGenerator", CutGenerator)
    # The script itself asks for its rank, to decide whether to print.
    world = SimpleNamespace(COMM_WORLD=SimpleNamespace(Get_rank=lambda: 0))
    monkeypatch.setattr(farmer, "mpi4py", SimpleNamespace(MPI=world))
    farmer.main()
    last_round = capsys.readouterr().out.splitlines()[-1].split()
    assert last_round[:4] == ["0", "80.00", "250.00", "170.00"]


def scenario(root, seed, change):
    """A whole one-scenario model: its copies have costs and rows, and its objective a constant."""
    model = facilities(seed, scenarios=1, shortfall=False)
    change(model)
    return model, pyo.ComponentMap(zip(root.x.values(), model.x.values(), strict=True))


def split(domain=pyo.Binary, change=lambda model: None, **options):
    root = pyo.ConcreteModel()
    root.x = pyo.Var(range(5), domain=domain, bounds=(0, 1))
    root.eta = pyo.Var(range(3), bounds=(0, None))
    root.goal = pyo.Objective(expr=sum(root.eta.values()))
    root.generator = CutGenerator(**options)
    root.generator.set_input(root.x.values())
    for seed, eta in root.eta.items():
        arguments = {"root": root, "seed": seed, "change": change}
        root.generator.add_subproblem(scenario, arguments, eta)
    return root


def joined(domain=pyo.Binary, change=lambda model: None):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(5), domain=domain, bounds=(0, 1))
    model.ties, total = pyo.ConstraintList(), 0
    for seed in range(3):
        part, copies = scenario(model, seed, change)
        part.x.domain = pyo.Reals
        part.goal.deactivate()
        model.add_component(f"part{seed}", part)
        total += part.goal.expr
        for x, copy in copies.items():
            model.ties.add(x == copy)
    model.goal = pyo.Objective(expr=total)
    return model


def solved(root):
    benders_loop(root, generator=root.generator)
    return pyo.value(root.goal)


def integer_flows(model):
    model.scenario[0].y.domain = pyo.NonNegativeIntegers


def quadratic(model):
    model.goal.expr += 0.2 * sum(
        (y - 3 * model.x[i]) ** 2 for (i, _), y in model.scenario[0].y.items()
    )


@pytest.mark.parametrize(
    ("domain", "change"),
    [
        (pyo.Binary, lambda model: None),
        (pyo.Reals, lambda model: None),
        (pyo.Binary, lambda model: model.x[1].setub(0)),
        (pyo.Binary, integer_flows),
        (pyo.Reals, quadratic),
    ],
)
def test_matches_the_extensive_form(domain, change):
    assert solved(split(domain, change)) == pytest.approx(optimum(joined(domain, change)), rel=1e-5)


def test_cuts_do_not_rest_on_the_masters_rows_bounds_or_fixings():
    root = split(change=lambda model: model.x[2].fix(0))
    root.row = pyo.Constraint(expr=root.x[0] + root.x[1] >= 2)
    root.x[3].fix(0)
    root.x[4].setub(0)
    restricted = solved(root)
    root.row.deactivate()
    root.x[3].unfix()
    root.x[4].setub(1)
    assert solved(root) == pytest.approx(optimum(joined()), rel=1e-6)
    assert restricted > pyo.value(root.goal) + 1


def test_clones_and_pickles_in_mid_loop():
    root = split(support_size=3)
    highs(root)
    assert root.generator.generate_cut()
    expected = pytest.approx(optimum(joined()), rel=1e-6)
    assert [solved(root.clone()), solved(pickle.loads(pickle.dumps(root)))] == [expected] * 2


def test_a_subproblem_that_is_never_feasible_makes_the_master_infeasible():
    def impossible(model):
        model.never = pyo.Constraint(expr=model.scenario[0].y[0, 0] <= -1)

    root = split(change=impossible)
    solver = pyo.SolverFactory("highs")
    while pyo.check_optimal_termination(results := solver.solve(root, load_solutions=False)):
        root.solutions.load_from(results)
        assert root.generator.generate_cut()
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_changes_under_the_cuts_are_refused():
    data = pyo.ConcreteModel()
    data.fee = pyo.Param(initialize=1, mutable=True)
    root = split(change=lambda model: model.goal.set_value(model.goal.expr + data.fee))
    solved(root)
    data.fee = 0
    with pytest.raises(ModelError, match="fee"):
        root.generator.generate_cut()
    data.fee = 1
    root.x[0].domain, root.x[0].ub = pyo.Integers, 2
    with pytest.raises(ModelError, match="no longer binary"):
        root.generator.generate_cut()


@pytest.mark.parametrize(
    ("domain", "change", "message"),
    [
        (pyo.Reals, integer_flows, "not binary"),
        (pyo.Binary, lambda model: model.goal.set_sense(pyo.maximize), "maximised"),
        (pyo.Reals, lambda model: model.goal.set_value(-(model.x[0] ** 2)), "nonconvex in"),
        (pyo.Reals, lambda model: model.goal.set_value(-(model.x[0] ** 3)), "wrong way"),
    ],
)
def test_refuses_what_cuts_cannot_describe(domain, change, message):
    with pytest.raises(ModelError, match=message):
        split(domain, change)


def test_misuse_is_explained():
    root = grothey_ex.create_root()
    root.generator = generator = CutGenerator()
    arguments = grothey_ex.create_subproblem, {"root": root}, root.eta
    for call in (generator.generate_cut, lambda: generator.add_subproblem(*arguments)):
        with pytest.raises(ModelError, match="set_input"):
            call()
    with pytest.raises(OptionError, match="root_vars"):
        generator.set_input(["y"])
    with pytest.raises(OptionError, match="support_size"):
        CutGenerator(suport_size=2)

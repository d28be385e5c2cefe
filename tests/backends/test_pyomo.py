"""Pyomo's solvers as `master_solver` and `block_solver`."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_isparse import SolverError
from pyomo_isparse.backends.pyomo import PyomoSolver
from pyomo_isparse.backends.pyomo_probes import DUALS
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from tests.backends.solvers import ONE_EACH, gives_duals, solver_object
from tests.backends.test_contract import program
from tests.plugins.models import facilities, optimum, violation

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", ONE_EACH)
@pytest.mark.parametrize("role", ["master_solver", "block_solver"])
@pytest.mark.parametrize("shortfall", [True, False])
def test_end_to_end(name, role, shortfall):
    model = facilities(2, sites=4, scenarios=2, shortfall=shortfall, sense=1 if shortfall else -1)
    # Without the stronger cuts a gap is left for the master's own search.
    weak = {"cuts": [], "presolve": False} if role == "master_solver" else {}
    solver = pyo.SolverFactory("isparse", **weak, **{role: solver_object(name)})
    if role == "block_solver" and not gives_duals(name):
        with pytest.raises(SolverError, match=r"no duals.*HiGHS"):
            solver.solve(model)
        return
    assert pyo.check_optimal_termination(solver.solve(model))
    assert solver.report.method == "benders"
    assert pyo.value(model.goal) == pytest.approx(optimum(model), rel=1e-4)
    assert violation(model) <= 1e-5


@pytest.mark.parametrize("role", ["master", "block"])
def test_a_missing_solver_is_named(role):
    with pytest.raises(SolverError, match=f"{role}_solver 'no_such_solver'.*not installed.*HiGHS"):
        pyo.SolverFactory("isparse").solve(facilities(), **{f"{role}_solver": "no_such_solver"})


def test_a_plain_name_gets_the_persistent_interface():
    solver_object("cplex_persistent")
    assert PyomoSolver("cplex", "block").template.name == "cplex_persistent"


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("new:highs", "log_file"),
        ("highs", "log_file"),
        ("appsi_highs", "log_file"),
        ("glpk", "log"),
        ("gurobi_persistent", "ResultFile"),
    ],
)
def test_options_are_passed_on_and_the_object_is_left_alone(name, option, tmp_path):
    solver, path = solver_object(name), tmp_path / "written.sol"
    options = solver.config.solver_options if name.startswith("new") else solver.options
    options[option] = str(path)
    mine = facilities()
    if name == "gurobi_persistent":
        solver.set_instance(mine)
    backend = PyomoSolver(solver, "block").load(DUALS, Clock(100))
    assert backend.solve_lp() is Status.OPTIMAL
    assert path.exists()
    assert dict(options.items()) == {option: str(path)}
    assert getattr(getattr(solver, "config", None), "time_limit", None) is None
    assert pyo.check_optimal_termination(solver.solve(mine))


def test_dual_signs_are_measured(monkeypatch):
    """A solver that reports each inequality's multiplier as positive, and flips equalities."""
    highs = pytest.importorskip("pyomo.contrib.solver.solvers.highs", reason="needs Pyomo 6.9.2")
    kind = getattr(highs, "HighsSolutionLoader", None) or highs.PersistentSolutionLoader
    real = kind.get_duals

    def flipped(loader):
        return {row: -dual if row.has_ub() else dual for row, dual in real(loader).items()}

    monkeypatch.setattr(kind, "get_duals", flipped)
    backend = PyomoSolver(highs.Highs(), "block").load(DUALS, Clock())
    backend.set_costs(np.array([1.0, -1, -4, -2, 6, 90]))
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.duals() == pytest.approx([1, -1, -4, -2, 6])
    monkeypatch.setattr(kind, "get_duals", lambda loader: {})
    with pytest.raises(SolverError, match="no duals"):
        PyomoSolver(highs.Highs(), "block")


def test_a_solver_that_ignores_integrality_is_refused():
    solver = solver_object("glpk")
    solver.options["nomip"] = ""
    with pytest.raises(SolverError, match="integer variables"):
        PyomoSolver(solver, "master")


@pytest.mark.parametrize("name", ONE_EACH)
def test_costs_below_the_solvers_tolerance_still_count(name):
    lp = program([-2e-9, -1e-9, 1], [(-np.inf, [1, 1, -1], 4e6), (-np.inf, [1, -1, 0], 0)])
    backend = PyomoSolver(solver_object(name), "block" if gives_duals(name) else "master")
    backend = backend.load(lp, Clock())
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.objective() == pytest.approx(-6e-3)
    assert not gives_duals(name) or backend.duals() * 1e9 == pytest.approx([-1.5, -0.5])
    backend.set_row_bounds(lp.row_lower, np.array([np.inf, 0]))
    assert backend.solve_lp() is Status.UNBOUNDED


def test_scip_writes_no_log_which_on_windows_would_fill_pyomos_pipe(monkeypatch):
    solver_object("scip_direct")
    from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

    logs, solve = [], ScipDirect.solve

    def recording(*arguments, **keywords):
        results = solve(*arguments, **keywords)
        logs.append(results.solver_log)
        return results

    monkeypatch.setattr(ScipDirect, "solve", recording)
    model = facilities(8, scenarios=12)
    pyo.SolverFactory("isparse", master_solver="scip_direct", method="extensive").solve(model)
    assert logs and not any(logs)

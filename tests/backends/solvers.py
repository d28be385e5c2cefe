"""The real solvers that the suites run on."""

import functools

import pyomo.environ as pyo
import pytest

from pyomo_isparse.backends.pyomo_drivers import is_available
from pyomo_isparse.backends.select import choose
from pyomo_isparse.pyomo_versions import SolverFactory as NewFactory

#: "own" is HiGHS as this package drives it. "new:" asks the factory of pyomo.contrib.solver.
NAMES = [
    "own",
    "new:highs",
    "appsi_highs",
    "glpk",
    "cbc",
    "appsi_cbc",
    "scip_direct",
    "new:scip_persistent",
    "gurobi_direct",
    "gurobi_persistent",
    "new:gurobi_persistent",
    "appsi_gurobi",
    "cplex_direct",
    "cplex_persistent",
    "xpress_direct",
    "xpress_persistent",
    "new:xpress_persistent",
]
#: One interface of each solver, for the slower tests.
ONE_EACH = [
    "new:highs",
    "glpk",
    "cbc",
    "scip_direct",
    "gurobi_persistent",
    "cplex_persistent",
    "xpress_persistent",
]


def _make(name):
    return NewFactory(name[4:]) if name.startswith("new:") else pyo.SolverFactory(name)


@functools.cache
def _why_unusable(name):
    """Found with Pyomo alone, so that a fault of this package cannot turn into a skip."""
    solver = _make(name)
    if solver is None or not is_available(solver):
        return f"{name} is not installed"
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2))
    model.row = pyo.Constraint(expr=model.x >= 1)
    model.cost = pyo.Objective(expr=model.x)
    try:
        if hasattr(solver, "has_instance"):
            solver.set_instance(model)
        solver.solve(model)
    except Exception as error:
        return f"{name} has no valid licence or cannot run: {error}"
    return None


def solver_object(name):
    """A new Pyomo solver, or a skip that says why there is none."""
    if reason := _why_unusable(name):
        pytest.skip(reason)
    return _make(name)


def gives_duals(name):
    return "scip" not in name


@functools.cache
def backend_solver(name, role):
    return choose("auto" if name == "own" else solver_object(name), role)

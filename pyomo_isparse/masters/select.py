"""From the value of `master_solver` to a solver that can search in a single tree."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

from pyomo_isparse.core.extras import require
from pyomo_isparse.masters.base import TreeSolver

_NAMES = {
    family + interface: family
    for family in ("scip", "gurobi")
    for interface in ("", "_direct", "_persistent")
}
#: How the names of Pyomo's classes begin. Its `SCIPAMPL` runs the user's own executable instead.
_CLASSES = {"scipdirect": "scip", "scippersistent": "scip", "gurobi": "gurobi"}


def has_scip() -> bool:
    """Whether PySCIPOpt is installed. It is not imported."""
    return find_spec("pyscipopt") is not None


def tree_solver(spec: Any) -> TreeSolver | None:
    """The solver that `spec` names or is, if it takes lazy rows."""
    family = _NAMES.get(spec) if isinstance(spec, str) else _family(spec)
    if family == "scip":
        require("pyscipopt", "scip")
        from pyomo_isparse.masters.scip import ScipTree

        return ScipTree(_settings(spec))
    if family == "gurobi" and find_spec("gurobipy") is not None:
        from pyomo_isparse.masters.gurobi import GurobiTree

        return GurobiTree(_settings(spec))
    return None


def _family(solver: Any) -> str | None:
    """The solver behind a Pyomo object. None for a user's own class, which may do more."""
    kinds = type(solver).__mro__
    if not kinds[0].__module__.startswith("pyomo."):
        return None
    names = [kind.__name__.lower() for kind in kinds]
    return next((f for start, f in _CLASSES.items() for n in names if n.startswith(start)), None)


def _settings(spec: Any) -> dict[str, Any]:
    """The solver's own parameters, wherever this kind of Pyomo interface keeps them."""
    places = (
        getattr(spec, "gurobi_options", None),
        getattr(getattr(spec, "config", None), "solver_options", None),
        getattr(spec, "options", None),
    )
    return {name: value for place in places if place for name, value in place.items()}

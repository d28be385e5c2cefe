"""Turns the value of a solver option into a `Solver`."""

from __future__ import annotations

from typing import Any

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.core.extras import require
from pyomo_isparse.core.tolerances import BLOCK_DUAL

#: Features of HiGHS that take longer than the rest of a small MIP.
_OVERHEADS = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)


def is_highs(spec: Any) -> bool:
    """Whether `spec` asks for HiGHS as this package drives it, not through Pyomo."""
    return isinstance(spec, str) and spec in ("auto", "highs")


def choose(spec: Any, role: str) -> Solver:
    """The solver that `spec` names, for the role "master" or "block"."""
    if not is_highs(spec):
        if isinstance(spec, str) and spec == "scip" and role == "master":
            require("pyscipopt", "scip")
        from pyomo_isparse.backends.pyomo import PyomoSolver

        return PyomoSolver(spec, role)
    from pyomo_isparse.backends.highs import HighsSolver

    if role == "block":
        return HighsSolver(
            dual_feasibility_tolerance=BLOCK_DUAL, **dict.fromkeys(_OVERHEADS, False)
        )
    return HighsSolver()

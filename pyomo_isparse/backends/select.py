"""From the value of a solver option to a `Solver`."""

from __future__ import annotations

from typing import Any

from pyomo_isparse.backends.base import Solver


def is_highs(spec: Any) -> bool:
    """Whether `spec` asks for HiGHS as this package drives it, not through Pyomo."""
    return isinstance(spec, str) and spec in ("auto", "highs")


def choose(spec: Any, role: str) -> Solver:
    """The solver that `spec` names, for the role "master" or "block"."""
    if not is_highs(spec):
        from pyomo_isparse.backends.pyomo import PyomoSolver

        return PyomoSolver(spec, role)
    from pyomo_isparse.backends.highs import HighsSolver

    if role == "block":
        # That heuristic alone takes longer than the rest of a small MIP.
        return HighsSolver(
            dual_feasibility_tolerance=1e-9, mip_heuristic_run_feasibility_jump=False
        )
    return HighsSolver()

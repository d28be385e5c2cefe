"""What row multipliers prove about an LP, by weak duality. They need not be optimal."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import DUAL_DOUBT, PRECISION, RAY_DOUBT, ZERO
from pyomo_isparse.kernels.duality import arrays, lagrangian


def proven_bound(program: Program, duals: Floats) -> float:
    """A lower bound on the linear objective; -inf if `duals` give none."""
    return _dual_value(program, program.cost, duals, DUAL_DOUBT, PRECISION)


def refutation(program: Program, ray: Floats | None, least: float = ZERO) -> Floats | None:
    """Multipliers like `ray`, the largest 1, which prove that the rows are missed by `least`."""
    if ray is None or not ray.any():
        return None
    ray = ray / np.abs(ray).max()
    # A column may meet nothing but a multiplier that is noise, or one that is tiny and needed.
    for candidate in np.where(np.abs(ray) > PRECISION, ray, 0.0), ray:
        if _dual_value(program, np.zeros(len(program.cost)), candidate, RAY_DOUBT, 0.0) > least:
            return candidate
    return None


def _dual_value(program: Program, cost: Floats, duals: Floats, doubt: float, noise: float) -> float:
    no_links = np.zeros(len(duals) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    value = lagrangian(
        arrays(program.matrix),
        no_links,
        program.row_lower,
        program.row_upper,
        program.lower,
        program.upper,
        np.full(len(cost), -1),
        cost,
        cost,
        duals,
        doubt,
        noise,
        np.empty(0),
    )
    return value if np.isfinite(value) else -np.inf

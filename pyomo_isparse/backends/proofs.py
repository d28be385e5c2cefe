"""What row multipliers prove about an LP, by weak duality. They need not be optimal."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import PRECISION, ZERO
from pyomo_isparse.kernels.duality import arrays, lagrangian


def proven_bound(program: Program, duals: Floats, ray: bool = False) -> float:
    """The lower bound that `duals` prove on the linear objective, or on 0 if they are a `ray`.

    It is -inf if they prove none.
    """
    links = np.zeros(len(duals) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    bounds = program.row_lower, program.row_upper, program.lower, program.upper
    rows, cost, switch = arrays(program.matrix), program.cost, np.full(len(program.cost), -1)
    value = lagrangian(rows, links, bounds, switch, cost, cost, duals, ray, np.empty(0))
    return value if np.isfinite(value) else -np.inf


def refutation(program: Program, ray: Floats | None, least: float = ZERO) -> Floats | None:
    """`ray` scaled to a largest entry of 1, if it proves that the rows are missed by `least`."""
    if ray is None or not ray.any():
        return None
    ray = ray / np.abs(ray).max()
    # A column may meet nothing but a multiplier that is noise, or one that is tiny and needed.
    for candidate in np.where(np.abs(ray) > PRECISION, ray, 0.0), ray:
        if proven_bound(program, candidate, ray=True) > least:
            return candidate
    return None

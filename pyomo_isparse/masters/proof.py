"""What multipliers prove about the master LP, by weak duality. They need not be optimal."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.kernels.duality import arrays, lagrangian
from pyomo_isparse.problem import Floats, Program

_DOUBT = 1e-6


class Solved(NamedTuple):
    """The end of an LP solve, in the LP's own units."""

    columns: Floats
    bound: float
    #: The first stage's reduced costs.
    reduced: Floats


INFEASIBLE = Solved(np.empty(0), math.inf, np.empty(0))


def dual_bound(program: Program, columns: Floats, duals: Floats, width: int) -> Solved | None:
    """`columns`, with the bound that `duals` give. The first `width` are the first stage."""
    sides = np.where(duals > 0, program.row_lower, program.row_upper)
    duals = np.where(np.isinf(sides), 0.0, duals)
    # Each theta's rows may weigh 1 together at most. Rounding can leave them a hair above.
    weight = duals @ program.matrix
    excess = weight[width:].max()
    if excess > 1:
        duals, weight = duals / excess, weight / excess
    value, doubt = _dual_value(program, program.cost, duals)
    if doubt > _DOUBT or not math.isfinite(value):
        return None
    return Solved(columns, value, (program.cost - weight)[:width])


def refutes(program: Program, ray: Floats | None) -> bool:
    """Whether `ray` shows that there is no feasible point."""
    if ray is None or not ray.any():
        return False
    value, doubt = _dual_value(program, np.zeros(len(program.cost)), ray / np.abs(ray).max())
    return value > 1e-9 and doubt <= _DOUBT


def _dual_value(program: Program, cost: Floats, duals: Floats) -> tuple[float, float]:
    no_links = np.zeros(len(duals) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    return lagrangian(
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
        1e-4,
        np.empty(0),
    )

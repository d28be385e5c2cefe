"""What multipliers prove about the master LP, by weak duality. They need not be optimal."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.proofs import proven_bound
from pyomo_isparse.core.problem import Floats, Program


class Solved(NamedTuple):
    """The end of an LP solve, in the LP's own units."""

    columns: Floats
    bound: float
    #: The first stage's reduced costs.
    reduced: Floats


INFEASIBLE = Solved(np.empty(0), math.inf, np.empty(0))


def with_right_signs(program: Program, duals: Floats) -> Floats:
    """`duals`, with 0 where a solver's tolerance has let one press on a side that is missing."""
    return np.where(np.isinf(np.where(duals > 0, program.row_lower, program.row_upper)), 0.0, duals)


def dual_bound(program: Program, columns: Floats, duals: Floats, width: int) -> Solved | None:
    """`columns`, with the bound that `duals` give. The first `width` are the first stage."""
    duals = with_right_signs(program, duals)
    # Each theta's rows may weigh 1 together at most. Rounding can leave them a hair above.
    weight = duals @ program.matrix
    excess = weight[width:].max()
    if excess > 1:
        duals, weight = duals / excess, weight / excess
    value = proven_bound(program, duals)
    return Solved(columns, value, (program.cost - weight)[:width]) if value > -math.inf else None

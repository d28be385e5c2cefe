"""A better solution by switching off what the blocks can do without.

Flips rest on planes, which know nothing of infeasibility. Here the blocks are asked each time.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import FEASIBILITY, ZERO
from pyomo_isparse.methods.benders.state import State

#: The search ends after this many passes in a row without a gain.
_PATIENCE = 12


def propose(state: State, point: Floats) -> Floats:
    """Switch off the binaries of a feasible integer point one by one, the dearest first."""
    first = state.first
    if not state.pool.infeasible.any() or state.progress.closed:
        return point
    value, misses = state.estimated_objective(point, FEASIBILITY), 0
    used = np.flatnonzero(first.binary & (point > first.lower) & (first.cost > 0))
    for j in used[np.argsort(-first.cost[used], kind="stable")]:
        lesser = point.copy()
        lesser[j] = 0.0
        if (
            first.violation(lesser) > ZERO
            or state.estimated_objective(lesser, FEASIBILITY) >= value
        ):
            continue
        if (found := state.relaxed_objective(lesser)) < value:
            point, value, misses = lesser, found, 0
        elif (misses := misses + 1) == _PATIENCE:
            break
    return point

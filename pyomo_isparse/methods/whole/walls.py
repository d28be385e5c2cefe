"""The decomposition's cuts that are worth giving to a solver of the whole model.

They are its tight feasibility cuts. An optimality cut would need a block's whole objective in its
row, and such rows slow that solver's LPs by more than they raise its bound.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_isparse.core.tolerances import LOOSEST, TAME
from pyomo_isparse.reductions.widening import Row

if TYPE_CHECKING:
    from pyomo_isparse.methods.benders.state import State


def tight_walls(state: State, width: int) -> list[Row]:
    """Rows on integer columns among the first `width`, which the root's point touches."""
    pool, point, rows = state.pool, state.root_point, list[Row]()
    if point is None:
        return rows
    for cut in pool.cuts(np.flatnonzero(pool.owners >= pool.blocks)):
        at, sizes = cut.indices, np.abs(cut.coefficients)
        if not len(at) or at.max() >= width or not state.first.integer[at].all():
            continue
        largest, height = sizes.max(), cut.constant + cut.coefficients @ point[at]
        if largest < TAME * sizes.min() and height >= -LOOSEST * largest:
            rows.append((at, cut.coefficients / largest, -np.inf, -cut.constant / largest))
    return rows

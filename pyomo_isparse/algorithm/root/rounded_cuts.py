"""Feasibility cuts on binaries are knapsack rows, and rounding makes them stronger.

Proof. With complements, such a cut is `a x >= b` with a >= 0, and no entry needs to exceed b. For
whole x >= 0 and f the fraction of b, any row `a x >= b` implies the mixed-integer rounding
`sum((floor(a) + min(frac(a) / f, 1)) x) >= ceil(b)`, whatever the signs of a.

The rows come from the pool, so those of I-sparse cuts are rounded too, and so are earlier results.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.algorithm.state import State
from pyomo_isparse.kernels.rounding import round_rows
from pyomo_isparse.masters.pool import CutPool
from pyomo_isparse.problem import Cut, Flags, Floats
from pyomo_isparse.tolerances import FRACTIONAL

_MOST = 30


def separate(state: State, point: Floats, searching: bool) -> int:
    """Pool roundings that `point` violates, and count them."""
    binary = state.first.binary
    if not state.pool.infeasible.any() or not binary.any():
        return 0
    # A useful row is often not violated before it is rounded. Lesser points bring such rows out.
    for lesser in () if searching else (0.9 * point, point**2, point * (point > 0.3)):
        state.relax(np.where(binary, np.maximum(lesser, state.first.lower), point))
    cuts = rounded(state.pool, binary, point)
    state.pool.add(cuts)
    return len(cuts)


def rounded(pool: CutPool, binary: Flags, point: Floats) -> list[Cut]:
    """The deepest roundings, one of each depth."""
    starts, indices, slopes = pool.rows
    others = np.append(0, np.cumsum(~binary[indices]))[starts]
    chosen = np.flatnonzero((pool.owners >= pool.blocks) & (np.diff(others) == 0))
    sides, entries = np.empty(len(chosen)), np.empty(len(slopes))
    depths = round_rows(pool.rows, pool.constants, chosen, point, sides, entries)
    cuts = []
    for turn in np.unique(-depths.astype(np.float32), return_index=True)[1][:_MOST]:
        if depths[turn] > FRACTIONAL:
            run = slice(starts[chosen[turn]], starts[chosen[turn] + 1])
            used, block = entries[run] != 0, int(pool.owners[chosen[turn]]) - pool.blocks
            cuts.append(Cut(block, indices[run][used], entries[run][used], sides[turn], True))
    return cuts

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
from pyomo_isparse.tolerances import FRACTIONAL, ROUNDING

_MOST = 30


class Rounder:
    """Each time that it finds nothing, it sits out twice as many turns."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._rest = self._resting = 0

    def separate(self, point: Floats, searching: bool) -> int:
        """Pool roundings that `point` violates, and count them."""
        state, first = self._state, self._state.first
        self._resting -= 1
        if self._resting >= 0 or not state.pool.infeasible.any() or not first.binary.any():
            return 0
        # A useful row is often not violated before it is rounded. Lesser points bring such out.
        for lesser in () if searching else (0.9 * point, point**2, point * (point > 0.3)):
            state.relax(np.where(first.binary, np.maximum(lesser, first.lower), point))
        cuts = rounded(state.pool, first.binary, point)
        state.pool.add(cuts)
        self._rest = self._resting = 0 if cuts else 2 * self._rest + 1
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
            side = sides[turn] - ROUNDING * np.abs(entries[run]).sum()  # the complements' error
            cuts.append(Cut(block, indices[run][used], entries[run][used], side, True))
    return cuts

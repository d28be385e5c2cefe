"""Feasibility cuts on binaries are knapsack rows, and rounding makes them stronger.

Proof. With complements, such a cut is `a x >= b` with a >= 0, and no entry needs to exceed b. For
whole x >= 0 and f the fraction of b, any row `a x >= b` implies the mixed-integer rounding
`sum((floor(a) + min(frac(a) / f, 1)) x) >= ceil(b)`, whatever the signs of a.

A block's feasibility cuts, rounded or not, also make an I-sparse cut. The highest of them and zero
is a function that vanishes wherever the block is feasible, so no plane under it on the cube is
positive there. Both kinds go to the pool, and so each is made from the other in later rounds.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Cut, Flags, Floats, Ints
from pyomo_isparse.core.tolerances import FRACTIONAL, PRECISION, ROUNDING, TAME
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.kernels.pooled import pooled_cut
from pyomo_isparse.kernels.rounding import round_rows
from pyomo_isparse.methods.benders.state import State

#: The most cuts of either kind in a round, and the most binaries in a support.
_MOST, _SUPPORT = 30, 10


class Rounder:
    """The separator of these cuts. Each time that it finds none, it skips twice as many turns."""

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
            state.passes.relax(np.where(first.binary, np.maximum(lesser, first.lower), point))
        cuts = rounded(state.pool, first.binary, point)
        state.add_cuts(cuts)
        if not searching:
            state.add_cuts(joint := combined(state.pool, first.binary, point))
            cuts += joint
        self._rest = self._resting = 0 if cuts else 2 * self._rest + 1
        return len(cuts)


def rounded(pool: CutPool, binary: Flags, point: Floats) -> list[Cut]:
    """The mixed-integer roundings that `point` violates most, one for each violation."""
    starts, indices, slopes = pool.rows
    chosen = _knapsacks(pool, binary)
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


def combined(pool: CutPool, binary: Flags, point: Floats) -> list[Cut]:
    """Tilted I-sparse cuts, for the blocks whose rows come nearest to `point`."""
    chosen = _knapsacks(pool, binary)
    rows = pool.matrix(len(point))[chosen]
    constants, owners = pool.constants[chosen], pool.owners[chosen] - pool.blocks
    order = owners[np.argsort(-(constants + rows @ point), kind="stable")]
    box, cuts = (np.zeros(len(point)), np.ones(len(point)), binary), []
    for block in list(dict.fromkeys(order.tolist()))[:_MOST]:
        own, sides = rows[owners == block], constants[owners == block]
        planes = own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data, sides
        unused = np.empty(len(sides), np.int64), 0
        constant, slope, _, _ = pooled_cut(planes, 0.0, point, *box, _SUPPORT, True, 0.0, *unused)
        largest = np.abs(slope).max()
        if constant > -np.inf and largest > FRACTIONAL:
            used = np.abs(slope) * TAME > largest
            constant += slope[~used].clip(max=0).sum() - PRECISION * np.abs(own.data).sum()
            if constant + slope[used] @ point[used] > FRACTIONAL * np.linalg.norm(slope):
                entries = slope[used] / largest
                cuts.append(Cut(block, np.flatnonzero(used), entries, constant / largest, True))
    return cuts


def _knapsacks(pool: CutPool, binary: Flags) -> Ints:
    """The feasibility cuts that have binaries alone."""
    starts, indices, _ = pool.rows
    others = np.append(0, np.cumsum(~binary[indices]))[starts]
    return np.flatnonzero(pool.feasibility & (np.diff(others) == 0))

"""Which blocks get their coupling rows priced (see `blocks/priced.py`), and how often."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.coupling import coupled
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.priced import KEPT, PricedBlock, pricing_seconds, table_entries
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Flags, Floats
from pyomo_isparse.core.tolerances import GOLDEN
from pyomo_isparse.cuts import automatic
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.heuristics import flips, rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.root.tables import ENTRY_BYTES
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.parallel.base import compiled_step

#: The most binaries in a piece: the first of these that can be afforded, or a later and cheaper one
#: that multiplies the coupling rows by no more than the factor.
_WIDTHS, _MORE_ROWS = (16, 14, 12, 10, 8, 6, 4), 1.2
#: One pricing of all blocks may take this many seconds, or this many times the work so far.
_CHEAP, _MULTIPLE = 4.0, 3
#: The trial has up to so many blocks, and this share of those seconds.
_SAMPLE, _TRIAL = 3, 0.05
#: Pricing goes on while it closes, with at least so many rounds of cuts, this share of the gap.
_FEWEST, _PROMISE = 3, 0.05
#: In a search, new multipliers get this share of the work.
_SHARE = 0.15


class _Price(NamedTuple):
    """The estimated seconds of new multipliers for one block, and of a cut from it."""

    tables: float = 0.0
    cut: float = 0.0


class Pricing:
    """Tries a few blocks, and prices all if the cuts of those promise to close the gap."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._prices = np.zeros((len(state.profiles), 2))
        self._next = math.inf

    def root(
        self, relaxed: MasterOptimum, separate: Callable[[Floats], int], most: float
    ) -> MasterOptimum:
        """Improve the multipliers and `separate` by the in-out method, while that pays.

        One pricing of all blocks may take `most` seconds.
        """
        state, progress = self._state, self._state.progress
        with state.monitor.phase("tables"):
            if progress.closed or not self._is_promising(relaxed, most):
                return relaxed
        best, gain = relaxed.point, math.inf
        while gain > self._little(relaxed) and not progress.closed:
            began, before, bound = state.work, state.estimated_objective(best), state.root_bound
            self._reprice(best)
            with state.monitor.phase("cuts"):
                until = 2 * state.work - began  # cuts get as much work as the tables took
                separate(best)
                value = state.estimated_objective(best)
                rise, relaxed = value - before, state.solve_root_lp()
                for turn in itertools.count():
                    is_spent = turn >= _FEWEST and state.work > until
                    if is_spent or not value - relaxed.bound > self._little(relaxed):
                        break
                    separate(point := (best + relaxed.point) / 2)
                    if (found := state.estimated_objective(point)) < value:
                        best, value = point, found
                    relaxed = state.solve_root_lp()
            attempt(state, best, rounding.propose, flips.propose)
            gain = max(rise, state.root_bound - bound)
        self._next = state.work + self._prices[:, 0].sum() / _SHARE
        return relaxed

    def before_cuts(self, node: Floats | None) -> None:
        """Count the work of a pass of cuts. At the point of a `node`, reprice if that is due."""
        state = self._state
        state.charge(self._prices[:, 1].sum())
        if node is not None and state.work >= self._next:
            self._reprice(node)
            self._next = state.work + self._prices[:, 0].sum() / _SHARE

    def _little(self, relaxed: MasterOptimum) -> float:
        """A rise of the bound that is not worth more work."""
        progress, bound = self._state.progress, relaxed.bound
        gap = min(progress.cutoff - bound, max(progress.magnitude, abs(bound)))
        return max(_PROMISE * gap, 0.1 * progress.allowed(bound))

    def _is_promising(self, relaxed: MasterOptimum, most: float) -> bool:
        """Price a sample, and judge by how far its cuts raise the estimates at the LP's point."""
        state = self._state
        binary = state.first.binary
        links = np.array([binary[profile.linking].sum() for profile in state.profiles])
        wide = ~state.tabulated & (links > min(_WIDTHS))
        if not wide.any() or not math.isfinite(relaxed.bound):
            return False
        seconds = min(most, max(_CHEAP, _MULTIPLE * state.work))
        each = seconds * min(_TRIAL, 1 / wide.sum())
        room = state.options.table_memory * 1e6 / (KEPT * ENTRY_BYTES * wide.sum())
        sample, members = np.zeros(len(wide), bool), np.flatnonzero(wide)
        count = min(_SAMPLE, len(members), int(_TRIAL * seconds / each + 0.5))
        sample[members[np.linspace(0, len(members) - 1, count).astype(int)]] = True
        if not self._split(sample, each, room):
            return False
        before = state.pool.estimates(relaxed.point)
        self._reprice(relaxed.point)
        state.passes.sweep(automatic.from_pieces, relaxed.point)
        rise = (state.pool.estimates(relaxed.point) - before)[sample].mean() * wide.sum()
        if not rise > 4 * self._little(relaxed):
            state.team.map(_forget)
            self._prices[:] = 0.0
            return False
        self._split(wide & ~sample, each, room)
        priced = np.count_nonzero(self._prices[:, 0])
        state.monitor.say(f"The coupling rows of {priced:,} of the blocks are priced.")
        return True

    def _split(self, chosen: Flags, seconds: float, entries: float) -> bool:
        """Find the pieces of the chosen blocks. Returns whether any has affordable ones."""
        prices = np.array(self._state.team.map(_split, chosen, seconds, entries))
        self._prices += prices
        return bool(prices.any())

    def _reprice(self, point: Floats) -> None:
        state = self._state
        with state.monitor.phase("tables"):
            filled = np.array(state.team.map(_reprice, point))
            state.charge(self._prices[:, 0] @ (0.3 + filled))


def _split(block: Epigraph, chosen: Flags, seconds: float, entries: float) -> _Price:
    recourse = block.oracle.recourse
    if not chosen[block.index] or recourse is None or not recourse.program.is_linear:
        return _Price()
    best, most_rows = None, math.inf
    for widest in _WIDTHS:
        if block.binary.sum() * effort.TABLE > widest * seconds:
            break
        split = coupled(recourse, block.binary, widest, block.index * GOLDEN % 1)
        if split is None or len(split.rows) > most_rows:
            break
        is_split = len(split.pieces) > 1 and max(len(piece.links) for piece in split.pieces) > 1
        price, size = pricing_seconds(split), table_entries(split)
        if is_split and price <= seconds and size <= entries:
            best, seconds, most_rows = split, price, min(most_rows, _MORE_ROWS * len(split.rows))
    if best is None:
        return _Price()
    block.memory[PricedBlock] = PricedBlock(block, best)
    return _Price(seconds, effort.facets(len(best.pieces), table_entries(best)))


@compiled_step
def _reprice(block: Epigraph, point: Floats) -> bool:
    priced = block.memory.get(PricedBlock)
    return priced is not None and priced.reprice(point[block.linking])


def _forget(block: Epigraph) -> None:
    block.memory.pop(PricedBlock, None)

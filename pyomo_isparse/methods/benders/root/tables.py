"""Which blocks get a table of their whole cube, and the step that fills it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Flags, Floats
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.parallel.base import compiled_step

#: Bytes for each entry of a table, its scratch space included.
ENTRY_BYTES = 8.2
#: A sample has about this many tables.
_SAMPLE = 12


class _Quote(NamedTuple):
    """The time and the bytes that a block's table takes. Blocks with equal keys share one."""

    seconds: float
    size: float
    key: bytes


class TablePlan:
    """The tables that fit in memory, the cheapest first."""

    def __init__(self, state: State) -> None:
        self._state = state
        quotes, homes = state.team.map(_quote), state.team.homes.tolist()
        #: Only blocks in one process can share a table, and each process has its own memory.
        self._keys = [(home, quote.key) for home, quote in zip(homes, quotes, strict=True)]
        self._seconds = np.full(len(quotes), math.inf)
        room, paid = [state.options.table_memory * 1e6] * (max(homes) + 1), set()
        for index in sorted(range(len(quotes)), key=lambda index: quotes[index].seconds):
            (seconds, size, _), key = quotes[index], self._keys[index]
            if key not in paid and seconds < math.inf and (size <= room[key[0]] or not seconds):
                paid.add(key)
                room[key[0]] -= size
            if key in paid:
                self._seconds[index] = seconds
        widest = max(len(profile.linking) for profile in state.profiles)
        #: Whether a table would enumerate most of the first stage, which a search seldom needs to.
        self.exhaustive = 2 * widest > state.first.integer.sum()

    def within(self, budget: float) -> Flags:
        """As many of the missing tables as `budget` seconds pay for. Equal prices go together."""
        chosen = np.zeros(len(self._keys), bool)
        classes = np.round(np.log2(self._seconds + effort.INSTANT) / 2)
        for price in np.unique(classes[np.isfinite(classes)]):
            if self.seconds(classes <= price) <= budget:
                chosen = classes <= price
        return chosen

    def sample(self, chosen: Flags) -> Flags:
        """An even spread of the chosen tables, with the blocks that share them."""
        keys = list(dict.fromkeys(self._keys[k] for k in np.flatnonzero(chosen)))
        taken = set(keys[:: max(1, len(keys) // _SAMPLE)])
        return chosen & np.array([key in taken for key in self._keys])

    def seconds(self, chosen: Flags) -> float:
        """The estimated time to fill the chosen tables."""
        return sum({self._keys[k]: self._seconds[k] for k in np.flatnonzero(chosen)}.values())

    def build(self, chosen: Flags) -> None:
        if chosen.any():
            fill(self._state, chosen)
            self._seconds[chosen] = math.inf


def fill(state: State, chosen: Flags) -> None:
    """Give a table to the chosen blocks, and to every formula."""
    with state.monitor.phase("tables"):
        state.add_tables(np.array(state.team.map(_fill, chosen, {})))
        state.monitor.record()


def _quote(block: Epigraph) -> _Quote:
    if (seconds := block.table_seconds()) == math.inf:
        return _Quote(math.inf, 0.0, b"")
    return _Quote(seconds, ENTRY_BYTES * 2 ** len(block.linking), block.oracle.table_key())


@compiled_step
def _fill(block: Epigraph, chosen: Flags, known: dict[bytes, Floats | None]) -> bool:
    """`known` holds the tables of this pass, for equal blocks to share."""
    block.tabulate(chosen[block.index], known)
    return block.table is not None

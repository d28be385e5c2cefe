"""Which blocks get a table of their whole cube, and the step that fills it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.function import FunctionOracle
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.table import Table
from pyomo_isparse.blocks.tabulation import step_seconds, tabulate
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import MAX_SUPPORT, Flags
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.parallel.base import compiled_step
from pyomo_isparse.parallel.lanes import twin_key

#: Bytes for each entry of a table, its scratch space included.
ENTRY_BYTES = 8.2
#: The dense simplex takes no block with more entries than this.
_DENSEST = 2_000_000
#: A sample has about this many tables.
_SAMPLE = 12


class Quote(NamedTuple):
    """What a block's table costs. Twins, which have equal keys, can share one."""

    seconds: float
    size: float
    key: bytes


class TablePlan:
    """The tables that fit in memory, the cheapest first."""

    def __init__(self, state: State) -> None:
        self._state = state
        homes = state.team.homes  # each process has its own memory, and its own twins
        quotes = [
            quote._replace(key=b"%d:%b" % (home, quote.key))
            for home, quote in zip(homes, state.team.map(_quote), strict=True)
        ]
        self._seconds = np.full(len(quotes), math.inf)
        room = np.full(homes.max() + 1, state.options.table_memory * 1e6)
        paid: dict[bytes, float] = {}
        for index in sorted(range(len(quotes)), key=lambda index: quotes[index].seconds):
            seconds, size, key = quotes[index]
            if key in paid:
                self._seconds[index] = seconds
            elif seconds < math.inf and (size <= room[homes[index]] or not seconds):
                self._seconds[index] = paid[key] = seconds
                room[homes[index]] -= size
        self._keys = [quote.key for quote in quotes]
        widest = max(len(profile.linking) for profile in state.profiles)
        #: Whether a table would enumerate most of the first stage, which a search seldom needs to.
        self.exhaustive = 2 * widest > state.first.integer.sum()

    def within(self, budget: float) -> Flags:
        """As many of the missing tables as `budget` seconds pay for. Equal prices go together."""
        chosen = np.zeros(len(self._keys), bool)
        if np.isfinite(self._seconds).any():
            classes = np.round(np.log2(self._seconds + effort.INSTANT) / 2)
            for price in np.unique(classes[np.isfinite(classes)]):
                if self.seconds(classes <= price) <= budget:
                    chosen = classes <= price
        return chosen

    def sample(self, chosen: Flags) -> Flags:
        """An even spread of the chosen tables, with their twins."""
        keys = list(dict.fromkeys(self._keys[k] for k in np.flatnonzero(chosen)))
        taken = set(keys[:: max(1, len(keys) // _SAMPLE)])
        return chosen & np.array([key in taken for key in self._keys])

    def seconds(self, chosen: Flags) -> float:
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


def _quote(block: Epigraph) -> Quote:
    oracle, size = block.oracle, len(block.linking)
    if isinstance(oracle, FunctionOracle):
        return Quote(0.0, ENTRY_BYTES * 2**size, str(block.index).encode())
    assert isinstance(oracle, LinearOracle)
    program = oracle.recourse.program
    if (
        not 0 < size <= MAX_SUPPORT
        or not block.binary.all()
        or math.prod(program.matrix.shape) > _DENSEST
    ):
        return Quote(math.inf, 0.0, b"")
    seconds = effort.TABLE + step_seconds(oracle.recourse) * 2**size
    return Quote(seconds, ENTRY_BYTES * 2**size, twin_key(oracle.recourse))


@compiled_step
def _fill(block: Epigraph, chosen: Flags, twins: dict[bytes, np.ndarray | None]) -> bool:
    """`twins` holds the values of this pass. Twins have one matrix, and mostly one thread."""
    oracle = block.oracle
    if isinstance(oracle, FunctionOracle):
        block.adopt(oracle.table)
    elif chosen[block.index] and isinstance(oracle, LinearOracle):
        key = twin_key(oracle.recourse)
        if key not in twins:
            twins[key] = tabulate(oracle, block.clock)
        if (values := twins[key]) is not None:
            block.adopt(Table(values))
    return block.table is not None

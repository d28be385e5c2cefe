"""A block's vertex tables, one for each support, kept for as long as memory allows."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.blocks.restricted import Restricted
from pyomo_isparse.blocks.vertices import Evaluator, Shortcut, VertexTable
from pyomo_isparse.core.problem import Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import BLUR

#: Bytes that a kept table takes for each vertex, and beside them.
_ENTRY_BYTES = 9
_OVERHEAD = 1000
#: A new table starts from this many planes of earlier solves.
_SEEDS = 8


class Supports:
    """The tables of one block's supports. A support is sorted positions among its links."""

    def __init__(self, block: Epigraph) -> None:
        self._block = block
        width = block.upper - block.lower
        #: The variables that a support may hold.
        self.eligible = block.integer & (width > 0) & np.isfinite(width)
        #: Whether the block has integer variables, so that its relaxation may lie under Q.
        self.integer = block.block.has_integers
        #: Bytes for the tables that are kept.
        self.room = 0.0
        self._tables: dict[bytes, VertexTable] = {}
        self._used = 0

    @staticmethod
    def of(block: Epigraph) -> Supports:
        return block.remembered(Supports, lambda: Supports(block))

    @cached_property
    def restricted(self) -> Restricted:
        return Restricted(self._block)

    def covers(self, support: Ints) -> bool:
        """Whether a vertex of `support` fixes all linking variables."""
        return len(support) == np.count_nonzero(self._block.upper > self._block.lower)

    def grid(self, support: Ints) -> Grid:
        return Grid(self._block.lower[support], self._block.upper[support])

    def table(self, support: Ints, tilt: Floats, point: Floats) -> VertexTable:
        """The table of the least Q - tilt @ x at each vertex. Only untilted ones are kept."""
        if tilt.any():
            return self._new_table(support, tilt, point)
        key = support.tobytes()
        if (table := self._tables.pop(key, None)) is None:
            table = self._new_table(support, tilt, point)
            self._used += _bytes(table)
        self._tables[key] = table
        while self._used > max(self.room, 0):
            self._used -= _bytes(self._tables.pop(next(iter(self._tables))))
        return table

    def evaluator(self, support: Ints, tilt: Floats) -> Evaluator:
        """What solves one vertex: an LP, or the block's MIP if the vertex fixes all its links."""
        block = self._block

        def evaluate(vertex: Floats) -> tuple[float, Minorant]:
            restricted = self.restricted
            plane = restricted.project(restricted.solve(support, vertex, tilt), support, tilt)
            value = math.inf if plane.feasibility else plane.at(vertex)
            if self.integer and value < math.inf and self.covers(support):
                point = block.lower.copy()
                point[support] = vertex
                value = block.oracle.exact(point, BLUR * block.oracle.unit).bound
                value -= float(tilt @ point)
            return value, plane

        return evaluate

    def shortcut(self, support: Ints, tilt: Floats) -> Shortcut | None:
        """What solves many vertices in one compiled call, if they form a cube and need no MIP."""
        block = self._block
        if (
            block.oracle.recourse is None
            or (self.integer and self.covers(support))
            or not (block.upper[support] - block.lower[support] == 1).all()
        ):
            return None
        return partial(self.restricted.settle, support, tilt)

    def _new_table(self, support: Ints, tilt: Floats, point: Floats) -> VertexTable:
        table, oracle = VertexTable(self.grid(support)), self._block.oracle
        if oracle.table is not None:
            table.values = _least_entries(oracle.table.values, support, tilt)
            table.settled[:] = True
        else:
            for plane in self.restricted.known(support, tilt, point, _SEEDS):
                table.learn(plane)
        return table


def _bytes(table: VertexTable) -> int:
    return _ENTRY_BYTES * table.grid.count + _OVERHEAD


def _least_entries(values: Floats, support: Ints, tilt: Floats) -> Floats:
    """The least of a formula's tilted values at each vertex of `support`."""
    size = len(tilt)
    values = values - Grid(np.zeros(size), np.ones(size)).affine(0.0, tilt)
    for bit in np.setdiff1d(np.arange(size), support)[::-1]:
        pairs = values.reshape(-1, 2, 1 << bit)
        values = np.minimum(pairs[:, 0], pairs[:, 1]).ravel()
    return values

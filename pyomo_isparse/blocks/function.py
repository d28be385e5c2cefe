"""The oracle of a block that is a formula in binaries."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.blocks.base import Exact
from pyomo_isparse.blocks.table import Table
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, FunctionBlock, Minorant

#: Points are evaluated in batches of this many bits, which stay in the processor's cache.
_BATCH_BITS = 13


class FunctionOracle:
    """See `Oracle`. The convex function under Q is its envelope.

    A vertex where the formula is undefined counts as infeasible.
    """

    bunched = False

    def __init__(self, block: FunctionBlock, clock: Clock) -> None:
        self.solves = 0
        self._block = block
        self._clock = clock
        self._table: Table | None = None

    @property
    def table(self) -> Table:
        if self._table is None:
            self._table = Table(tabulate(self._block, self._clock))
        return self._table

    def floor(self) -> float:
        return -math.inf

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        plane = self.table.cut(point)
        return math.inf if plane.feasibility else plane.at(point), plane

    def attained(self, point: Floats) -> Exact:
        return self.exact(point, 0.0)

    def exact(self, point: Floats, tolerance: float) -> Exact:
        value = self.table.value(point)
        return Exact(value, value, np.empty(0) if value < math.inf else None)


def tabulate(block: FunctionBlock, clock: Clock) -> Floats:
    """The formula at every vertex, infinite where it is undefined."""
    size = len(block.linking)
    low = min(size, _BATCH_BITS)
    points = np.zeros((1 << low, size), order="F")
    points[:, :low] = (np.arange(1 << low)[:, None] >> np.arange(low)) & 1
    values = np.empty((1 << (size - low), 1 << low))
    for high, batch in enumerate(values):
        clock.check()
        points[:, low:] = (high >> np.arange(size - low)) & 1
        batch[:] = block.function(points)
        batch[~np.isfinite(batch)] = math.inf
    return values.ravel()

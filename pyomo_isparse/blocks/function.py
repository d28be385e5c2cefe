"""The oracles of blocks that are formulas in binaries."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_isparse.blocks.base import Exact, Oracle, OracleContext, serves
from pyomo_isparse.blocks.table import CubeTable
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, FunctionBlock, Minorant
from pyomo_isparse.core.tolerances import ROUNDING

#: Points are evaluated in batches of this many bits, which stay in the processor's cache.
_BATCH_BITS = 13
#: The vertices of a chain are evaluated in batches of about so many entries.
_CELLS = 1 << 20


@serves("formula")
class FunctionOracle(Oracle):
    """See `Oracle`. The convex function under Q is the envelope of the formula's table.

    A vertex where the formula is undefined counts as infeasible.
    """

    def __init__(self, block: FunctionBlock, clock: Clock) -> None:
        self._block, self._clock = block, clock
        self._table: CubeTable | None = None

    @classmethod
    def groups(
        cls, blocks: Mapping[int, FunctionBlock], setting: OracleContext
    ) -> Iterator[dict[int, Oracle]]:
        return ({index: cls(block, setting.clock)} for index, block in blocks.items())

    @property
    def table(self) -> CubeTable:
        if self._table is None:
            self._table = CubeTable(self.tabulate())
        return self._table

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        plane = self.table.cut(point)
        return math.inf if plane.feasibility else plane.at(point), plane

    def attained(self, point: Floats) -> Exact:
        return self.exact(point, 0.0)

    def exact(self, point: Floats, tolerance: float) -> Exact:
        value = self.table.value(point)
        return Exact(value, value, np.empty(0) if value < math.inf else None)

    def seconds(self) -> tuple[float, float]:
        return effort.FORMULA, math.nan

    def table_seconds(self) -> float:
        return 0.0  # the table is needed in any case

    def tabulate(self) -> Floats:
        """The formula at every vertex, infinite where it is undefined."""
        size = len(self._block.linking)
        low = min(size, _BATCH_BITS)
        points = np.zeros((1 << low, size), order="F")
        points[:, :low] = (np.arange(1 << low)[:, None] >> np.arange(low)) & 1
        values = np.empty((1 << (size - low), 1 << low))
        for high, batch in enumerate(values):
            self._clock.check()
            points[:, low:] = (high >> np.arange(size - low)) & 1
            batch[:] = self._block.function(points)
            batch[~np.isfinite(batch)] = math.inf
        return values.ravel()


@serves("submodular")
class SubmodularOracle(FunctionOracle):
    """See `Oracle`. Q is a concave function of one sum of binaries, and needs no table.

    With the binaries of negative weight flipped, Q is submodular. Its convex envelope is then its
    Lovasz extension, whose facet at a point comes from turning the binaries on by falling value.
    """

    @property
    def table(self) -> None:  # type: ignore[override]
        return None

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        assert self._block.summed is not None
        flipped = self._block.summed < 0
        ranks = np.argsort(np.argsort(-np.abs(point - flipped), kind="stable"))
        steps = np.array_split(np.arange(len(point) + 1), 1 + len(point) ** 2 // _CELLS)
        chain = ((ranks < own[:, None]) != flipped for own in steps)
        values = np.concatenate([self._block.function(own.astype(float)) for own in chain])
        gains = np.diff(values)[ranks]
        constant = values[0] + gains[flipped].sum() - ROUNDING * np.abs(values).sum()
        plane = Minorant(float(constant), np.where(flipped, -gains, gains))
        return plane.at(point), plane

    def exact(self, point: Floats, tolerance: float) -> Exact:
        value = float(self._block.function(point[None, :])[0])
        return Exact(value, value, np.empty(0))

    def seconds(self) -> tuple[float, float]:
        return 2 * effort.FORMULA + effort.scan(len(self._block.linking) ** 2), math.nan

    def table_seconds(self) -> float:
        return math.inf

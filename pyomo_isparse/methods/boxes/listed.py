"""Listed blocks with the same linking expressions, as one function on a grid.

The hull of their sum is far closer to it than the sum of their hulls. So the sum is tabulated over
the box, and the cut is the paper's cut on that table.

Proof. A solution is feasible only where each expression meets its need, and so that need rounded
down to the grid. At any point of the box the sum is thus at least the entry of the grid point
below. A plane under all entries that rises nowhere is under the sum.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.core import effort
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Minorant
from pyomo_isparse.core.tolerances import CANCELLATION, ZERO
from pyomo_isparse.kernels.steps import cheapest, tabulate
from pyomo_isparse.reductions.listing import Listing

#: The points of a table, and the most expressions that it can have.
_POINTS, WIDEST = 4096, 12
#: A range is split within this share of its middle.
_CENTRAL = 0.3


class _Table(NamedTuple):
    values: Floats
    grid: Grid
    #: The expressions that still matter in the box, with the grid's first point and its steps.
    axes: np.ndarray
    corner: Floats
    steps: Floats


class ListedPart:
    """A `Part` of listed blocks. Its boxes leave out their upper ends, which solutions need."""

    def __init__(
        self, expressions: csr_array, members: Mapping[int, tuple[Listing, Floats]]
    ) -> None:
        """Each block has its listing, and its solutions' needs of `expressions`."""
        self.expressions, self.blocks = expressions, list(members)
        self.work, self.solves = 0.0, 0
        self._listings = [listing for listing, _ in members.values()]
        self._costs = np.concatenate([listing.costs for listing in self._listings])
        self._needs = np.concatenate([needs for _, needs in members.values()])
        self._starts = np.cumsum([0, *(len(listing.costs) for listing in self._listings)])
        self._levels = [np.unique(needs) for needs in self._needs.T]
        self._mass = float(np.maximum.reduceat(np.abs(self._costs), self._starts[:-1]).sum())
        self._table = lru_cache(maxsize=500)(self._tabulated)

    def floor(self, box: Box) -> float:
        return self._total(np.nextafter(box.upper, -np.inf)) - CANCELLATION * self._mass

    def cut(self, box: Box, point: Floats, level: float) -> Minorant | None:
        values, grid, axes, corner, steps = self._table(*map(tuple, box))
        if not len(axes):
            return None
        self.work += effort.box_cut(len(values))
        slope = np.zeros(len(point))
        rates = np.minimum(grid.facet(values, ((point - corner) / steps)[axes]).plane.slope, 0.0)
        slope[axes] = rates / steps[axes]
        constant = (values - grid.affine(0.0, rates)).min() - slope @ corner
        reach = np.abs(corner[axes]) / steps[axes] + grid.point(grid.count - 1)
        return Minorant(constant - CANCELLATION * (self._mass - rates @ reach), slope)

    def value(self, point: Floats) -> float:
        self.solves += len(self.blocks)
        return self._total(point + ZERO)

    def columns(self, point: Floats) -> list[Floats]:
        chosen = cheapest(self._starts, self._needs, point + ZERO) - self._starts[:-1]
        return [listing.columns(k) for listing, k in zip(self._listings, chosen, strict=True)]

    def split(self, box: Box, point: Floats) -> tuple[int, float] | None:
        """Split the expression that changes the sum most, near the point."""
        values, grid, axes, _, _ = self._table(*map(tuple, box))
        if not len(axes):
            return None
        cube = values.reshape(grid.point(grid.count - 1).astype(int)[::-1] + 1).T
        drops = [(cube.take(0, k) - cube.take(-1, k)).mean() for k in range(len(axes))]
        axis = int(axes[np.argmax(drops)])
        levels = self._inside(axis, box.lower[axis], box.upper[axis])
        middle, half = (box.lower[axis] + levels[-1]) / 2, _CENTRAL * (levels[-1] - box.lower[axis])
        place = np.clip(point[axis], middle - half, middle + half)
        return axis, float(levels[min(np.searchsorted(levels, place), len(levels) - 1)])

    def least(self) -> Floats:
        """What each expression must reach, whatever the blocks choose."""
        return np.minimum.reduceat(self._needs, self._starts[:-1]).max(axis=0)

    def _inside(self, axis: int, lower: float, upper: float) -> Floats:
        levels = self._levels[axis]
        return levels[np.searchsorted(levels, lower, "right") : np.searchsorted(levels, upper)]

    def _total(self, point: Floats) -> float:
        chosen = cheapest(self._starts, self._needs, point)
        return math.inf if (chosen < 0).any() else float(self._costs[chosen].sum())

    def _tabulated(self, lower: tuple[float, ...], upper: tuple[float, ...]) -> _Table:
        corner, inside = np.array(lower), [*map(self._inside, range(len(lower)), lower, upper)]
        axes = np.flatnonzero([len(levels) for levels in inside])
        counts, steps = np.ones(len(corner), np.int64), np.ones(len(corner))
        for axis in axes:
            counts[axis] = 2 if len(inside[axis]) == 1 else round(_POINTS ** (1 / len(axes)))
            # A hair short, lest rounding move the highest level down by a whole step.
            steps[axis] = (inside[axis][-1] - corner[axis]) / (counts[axis] - 1) * (1 - ZERO)
        top = np.nextafter(np.array(upper), -np.inf)
        grid = corner, steps, counts
        values = tabulate(self._starts, self._costs, self._needs, grid, top, self._mass + 1)
        self.work += effort.box_table(len(self._costs), len(values))
        cube = Grid(np.zeros(len(axes)), np.array(counts[axes] - 1, float))
        return _Table(values, cube, axes, corner, steps)

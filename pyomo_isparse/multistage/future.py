"""The cost-to-go after a regime of a stage: all its cuts, and the few that its LPs hold."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Cuts, Flags, Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import FEASIBILITY, REACH
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.kernels.dominance import dominant

#: The number of visited points that decide which cuts matter.
_REMEMBERED = 3000
#: A MIP may miss a feasibility cut by more than the next stage's LP forgives. The cut is then
#: added again, times this.
_STRICTER = 64.0


class HeldCuts(NamedTuple):
    """Cuts on the links of the next stage, with a row of `slopes` for each."""

    #: A lower bound at all points.
    floor: float
    constants: Floats
    slopes: Floats
    feasibility: Flags
    #: Their places in the pool, in rising order.
    keys: Ints

    @property
    def known(self) -> bool:
        """Whether the floor or an optimality cut bounds the cost at every point."""
        return self.floor > -math.inf or not self.feasibility.all()

    @property
    def limits(self) -> tuple[float, float, float]:
        """The bounds of the cost-to-go, which is 0 until it is known, and a unit for its column
        that keeps the sides of its rows moderate."""
        size = np.abs(self.constants[~self.feasibility]).max(initial=0.0) / REACH
        unit = 2.0 ** math.floor(math.log2(max(size, 1.0)))
        return (self.floor, math.inf, unit) if self.known else (0.0, 0.0, unit)

    def at(self, points: Floats) -> Floats:
        """The lower bound that the optimality cuts give at each of `points`."""
        heights = self.constants + points @ self.slopes.T
        return heights.max(axis=-1, initial=self.floor, where=~self.feasibility)


class CostToGo:
    """A pool with one block. The LPs hold its feasibility cuts, the cuts that it began with, and
    those that are the highest at a point which a pass has visited (level-one dominance)."""

    def __init__(self, width: int, floor: float = -math.inf) -> None:
        self.pool, self._width, self._pinned = CutPool(1), width, 0
        self.pool.floors[0] = floor
        #: The visited points as columns, with the height and the place of the highest cut at each.
        self._points, self._heights = np.empty((width, 0)), np.empty(0)
        self._best: Ints = np.empty(0, np.int64)
        self._held, self._stale = self._at(self._best), False

    @staticmethod
    def of(floor: float, constants: Floats, slopes: Floats, feasibility: Flags) -> CostToGo:
        """One that begins with a lower bound and these cuts."""
        made = CostToGo(slopes.shape[1], floor)
        made._pinned = len(constants)
        made._append(constants, slopes, feasibility)
        return made

    def held(self) -> HeldCuts:
        """The cuts that the LPs hold. It is the same object for as long as they stay the same."""
        if self._stale:
            kept = self.pool.feasibility
            kept[self._best[self._best >= 0]] = kept[: self._pinned] = True
            if not np.array_equal(keys := np.flatnonzero(kept), self._held.keys):
                self._held = self._at(keys)
            self._stale = False
        return self._held

    def add(self, points: Floats, planes: Floats, margin: float = 0.0) -> bool:
        """Visit `points`, and keep each plane that gains over `margin` at its own. Says if any did.

        A plane is a constant and slopes. A constant of minus infinity stands for no plane.
        """
        count, pool = len(self._heights), self.pool
        self._points = np.ascontiguousarray(np.concatenate([self._points, points.T], axis=1))
        self._heights = np.append(self._heights, np.full(len(points), pool.floors[0]))
        self._best = np.append(self._best, np.full(len(points), -1))
        kept, visited = np.zeros(len(points), bool), (self._points, self._heights, self._best)
        cuts = pool.constants, pool.rows[2], pool.owners
        count = dominant(cuts, visited, count, np.ascontiguousarray(planes), margin, kept)
        own = slice(max(count - _REMEMBERED, 0), count)
        self._points, self._heights = self._points[:, own], self._heights[own]
        self._best = self._best[own]
        self._append(planes[kept, 0], planes[kept, 1:], np.zeros(np.count_nonzero(kept), bool))
        return bool(kept.any())

    def exclude(self, cut: Minorant, point: Floats) -> bool:
        """Keep a feasibility cut that was found at `point`, if it is new. Says if so."""
        if self._excludes(cut) and 0 < cut.at(point) <= FEASIBILITY:
            cut = Minorant(_STRICTER * cut.constant, _STRICTER * cut.slope, True)
        if self._excludes(cut):
            return False
        self._append(np.array([cut.constant]), cut.slope[None], np.ones(1, bool))
        return True

    def _at(self, keys: Ints) -> HeldCuts:
        pool = self.pool
        slopes = pool.rows[2].reshape(len(pool), self._width)[keys]  # every cut has all links
        floor = float(pool.floors[0])
        return HeldCuts(floor, pool.constants[keys], slopes, pool.owners[keys] > 0, keys)

    def _append(self, constants: Floats, slopes: Floats, feasibility: Flags) -> None:
        count, self._stale = len(constants), True
        links = np.arange(count * self._width, dtype=np.int32) % max(self._width, 1)
        lengths = np.full(count, self._width)
        self.pool.extend(Cuts(feasibility.astype(int), constants, lengths, links, slopes.ravel()))

    def _excludes(self, cut: Minorant) -> bool:
        """Whether the pool has this feasibility cut already, or a parallel one that is deeper."""
        own = self._at(np.flatnonzero(self.pool.feasibility))
        return bool(((own.slopes == cut.slope).all(axis=1) & (own.constants >= cut.constant)).any())

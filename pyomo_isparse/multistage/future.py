"""The cost-to-go after a stage: every cut found on it, and the few that the stage's LPs hold."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Cut, Flags, Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import FEASIBILITY, PRECISION, ZERO
from pyomo_isparse.cuts.pool import CutPool

#: The number of visited points that decide which cuts matter.
_REMEMBERED = 3000
#: A MIP may miss a feasibility cut by more than the next stage's LP forgives. The cut is then
#: added again, times this.
_STRICTER = 64.0


class DenseCuts(NamedTuple):
    """Cuts on the links of the next stage, with a row of `slopes` for each."""

    constants: Floats
    slopes: Floats
    feasibility: Flags


class CostToGo:
    """A pool with one block. The LPs hold its feasibility cuts, the cuts that it began with, and
    those that are the highest at a point which a pass has visited (level-one dominance)."""

    def __init__(self, width: int) -> None:
        self.pool, self._width, self._pinned = CutPool(1), width, 0
        #: The visited points, with the height and the place of the highest cut at each.
        self._points, self._heights = np.empty((0, width)), np.empty(0)
        self._best: Ints = np.empty(0, np.int64)
        self._held: Ints | None = None

    @staticmethod
    def of(floor: float, constants: Floats, slopes: Floats, feasibility: Flags) -> CostToGo:
        """One that begins with a lower bound and these cuts."""
        made = CostToGo(slopes.shape[1])
        made.pool.floors[0], made._pinned = floor, len(constants)
        made._append(*map(Minorant, constants, slopes, feasibility))
        return made

    @property
    def floor(self) -> float:
        """A lower bound at all points."""
        return float(self.pool.floors[0])

    @property
    def known(self) -> bool:
        """Whether the floor or an optimality cut bounds the cost at every point."""
        return self.floor > -math.inf or not self.pool.feasibility.all()

    def held(self) -> Ints:
        """The places in the pool of the cuts that the LPs hold."""
        if self._held is None:
            kept = self.pool.feasibility
            kept[self._best[self._best >= 0]] = kept[: self._pinned] = True
            self._held = np.flatnonzero(kept)
        return self._held

    def cuts(self, feasibility_only: bool = False) -> DenseCuts:
        """The cuts that the LPs hold."""
        pool = self.pool
        at = np.flatnonzero(pool.feasibility) if feasibility_only else self.held()
        return DenseCuts(pool.constants[at], pool.slopes(at, self._width), pool.feasibility[at])

    def at(self, point: Floats) -> float:
        """The lower bound that the cuts give at `point`."""
        return float(self.pool.strongest(point)[0][0])

    def visit(self, point: Floats) -> None:
        """Hold the highest cut at `point` from now on."""
        if not (self._points == point).all(axis=1).any():
            heights, best = self.pool.strongest(point)
            self._points = np.vstack([self._points[-_REMEMBERED:], point])
            self._heights = np.append(self._heights[-_REMEMBERED:], heights[0])
            self._best, self._held = np.append(self._best[-_REMEMBERED:], best[0]), None

    def add(self, cut: Minorant, point: Floats, margin: float = 0.0) -> bool:
        """Keep a cut if it is new, or gains over `margin` at the visited `point`. Says if so."""
        if cut.feasibility:
            if self._excludes(cut) and 0 < cut.at(point) <= FEASIBILITY:
                cut = Minorant(_STRICTER * cut.constant, _STRICTER * cut.slope, True)
            if self._excludes(cut):
                return False
        elif not _beats(cut.at(point) - margin, self.at(point)):
            return False
        else:
            heights = cut.constant + self._points @ cut.slope
            higher = _beats(heights, self._heights)
            self._heights[higher], self._best[higher] = heights[higher], len(self.pool)
        self._append(cut)
        return True

    def _append(self, *cuts: Minorant) -> None:
        links, self._held = np.arange(self._width), None
        self.pool.add([Cut(0, links, cut.slope, cut.constant, cut.feasibility) for cut in cuts])

    def _excludes(self, cut: Minorant) -> bool:
        """Whether the pool has this feasibility cut already, or a parallel one that is deeper."""
        constants, slopes, _ = self.cuts(feasibility_only=True)
        return bool(((slopes == cut.slope).all(axis=1) & (constants >= cut.constant)).any())


def _beats(new: np.ndarray | float, old: np.ndarray | float) -> np.ndarray:
    return np.asarray(new - PRECISION * np.abs(new) - ZERO > old)

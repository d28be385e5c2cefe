"""The epigraph of a cost-to-go: every cut found, and the few that a stage's LPs hold."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import FEASIBILITY, PRECISION, ZERO

#: The points that decide which cuts matter.
_REMEMBERED = 3000
#: A MIP may miss a feasibility cut by more than the next stage's LP forgives. The cut is then
#: added again, times this.
_STRICTER = 64.0


class Future:
    """A cut matters if it is the highest at a point that a pass has visited, or rules some out."""

    def __init__(self, width: int) -> None:
        self.constants, self.slopes = np.empty(0), np.empty((0, width))
        self.feasibility: Flags = np.empty(0, bool)
        #: A lower bound at all points.
        self.floor = -math.inf
        self._points, self._heights = np.empty((0, width)), np.empty(0)
        self._best: Ints = np.empty(0, np.int64)
        #: The cuts that are held whatever the points say.
        self._pinned = 0
        self._held: Ints | None = None

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def known(self) -> bool:
        """Whether it has a lower bound at every point."""
        return self.floor > -math.inf or not self.feasibility.all()

    def held(self) -> Ints:
        if self._held is None:
            kept = self.feasibility.copy()
            kept[self._best[self._best >= 0]] = kept[: self._pinned] = True
            self._held = np.flatnonzero(kept)
        return self._held

    def at(self, point: Floats) -> float:
        return self._highest(point)[0]

    def visit(self, point: Floats) -> None:
        height, best = self._highest(point)
        if not (self._points == point).all(axis=1).any():
            self._points = np.vstack([self._points[-_REMEMBERED:], point])
            self._heights = np.append(self._heights[-_REMEMBERED:], height)
            self._best, self._held = np.append(self._best[-_REMEMBERED:], best), None

    def add(self, cut: Minorant, point: Floats, margin: float = 0.0) -> bool:
        """Keep a cut if it is news at `point`, which has been visited."""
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
            self._heights[higher], self._best[higher] = heights[higher], len(self)
        self.constants = np.append(self.constants, cut.constant)
        self.slopes = np.vstack([self.slopes, cut.slope])
        self.feasibility = np.append(self.feasibility, cut.feasibility)
        self._held = None
        return True

    def copy(self) -> Future:
        """With the cuts that matter now, for good."""
        held, twin = self.held(), Future(self.slopes.shape[1])
        twin.restore(self.floor, self.constants[held], self.slopes[held], self.feasibility[held])
        return twin

    def substituted(self, offset: Floats, matrix: Floats) -> Future:
        """With the cuts that matter now, on other links: the old are `offset + matrix @ links`."""
        held, other = self.held(), Future(matrix.shape[1])
        constants = self.constants[held] + self.slopes[held] @ offset
        other.restore(self.floor, constants, self.slopes[held] @ matrix, self.feasibility[held])
        return other

    def restore(self, floor: float, constants: Floats, slopes: Floats, feasibility: Flags) -> None:
        self.floor, self.constants, self.slopes = floor, constants, slopes
        self.feasibility, self._pinned, self._held = feasibility, len(constants), None

    def _excludes(self, cut: Minorant) -> bool:
        """Whether it has this feasibility cut already, or a parallel one that is deeper."""
        same = (self.slopes == cut.slope).all(axis=1) & (self.constants >= cut.constant)
        return bool((same & self.feasibility).any())

    def _highest(self, point: Floats) -> tuple[float, int]:
        heights = np.where(self.feasibility, -np.inf, self.constants + self.slopes @ point)
        heights = np.append(self.floor, heights)
        return float(heights.max()), int(heights.argmax()) - 1


def _beats(new: np.ndarray | float, old: np.ndarray | float) -> np.ndarray:
    return np.asarray(new - PRECISION * np.abs(new) - ZERO > old)

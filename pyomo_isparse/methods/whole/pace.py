"""How fast each side of a race closes the gap."""

from __future__ import annotations

import bisect
import math


class Side:
    """One side's bounds, over the seconds for which it has run."""

    def __init__(self) -> None:
        self.seconds, self.bound = 0.0, -math.inf
        self._times: list[float] = []
        self._bounds: list[float] = []

    def reach(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self._times.append(self.seconds)
            self._bounds.append(bound)

    def needs(self, cutoff: float) -> float:
        """The seconds to `cutoff`, at the pace of the later half of its time."""
        if not self._times:
            return math.inf
        gain = self.bound - self._bounds[max(bisect.bisect(self._times, self.seconds / 2) - 1, 0)]
        return (cutoff - self.bound) * self.seconds / 2 / gain if gain > 0 else math.inf

"""The blocks' bases at the points of recent passes. A pass starts from those at the nearest."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats

#: The most passes that are remembered, and the bytes that their bases and points may take.
_MOST, _BYTES, _POINT_BYTES = 256, 5e7, 1e6


class RecentBases:
    """Saves and restores `states`, the state of every variable of every block, in place."""

    def __init__(self, states: np.ndarray, width: int) -> None:
        count = int(min(_MOST, 1 + _BYTES / (1 + len(states)), 1 + _POINT_BYTES / (1 + 8 * width)))
        self._states = states
        self._saved = np.empty((count, len(states)), states.dtype)
        self._points = np.empty((count, width))
        self._passes = 0

    def recall(self, point: Floats) -> None:
        """Restore the bases of the pass whose point is nearest, unless the last one's is."""
        if self._passes > 1:
            distances = np.abs(self._points[: self._passes] - point).sum(axis=1)
            if distances.min() < distances[(self._passes - 1) % len(self._saved)]:
                self._states[:] = self._saved[distances.argmin()]

    def save(self, point: Floats) -> None:
        """Remember the bases as those at `point`, in place of the oldest."""
        slot = self._passes % len(self._saved)
        self._saved[slot], self._points[slot] = self._states, point
        self._passes += 1

"""The bases at the last few points of the first stage. A solve starts from that at the nearest."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_isparse.core.problem import Floats

#: The most points that are remembered, and the most entries that they may have together.
_MOST, _ENTRIES = 256, 100_000
#: Distance is a rough guide, so the last point's basis is taken unless another is this much nearer.
_NEARER = 0.6


class RecentBases:
    """Holds as many bases of `size` bytes as fit into `room` bytes, with points of this `width`."""

    def __init__(self, size: int, width: int, room: float) -> None:
        count = 1 + int(min(_MOST - 1, room / (1 + size + 8 * width), _ENTRIES / (1 + width)))
        self._bases: list[Any] = []
        self._points = np.empty((count, width))
        self._saved = 0

    def nearest(self, point: Floats) -> Any:
        """The basis at the nearest point; None before the first `save`."""
        points = self._points[: self._saved]
        if len(points) < 2:
            return self._bases[0] if self._bases else None
        distances = (np.abs(points - point) / (1 + np.abs(points) + np.abs(point))).sum(axis=1)
        last = (self._saved - 1) % len(self._points)
        return self._bases[
            distances.argmin() if distances.min() < _NEARER * distances[last] else last
        ]

    def save(self, point: Floats, basis: Any) -> None:
        """Remember `basis`, in place of the oldest if there is no room."""
        slot = self._saved % len(self._points)
        self._points[slot], self._bases[slot : slot + 1] = point, [basis]
        self._saved += 1

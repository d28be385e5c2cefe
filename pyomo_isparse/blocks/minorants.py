"""Stores the planes that a block's oracle has given. Their maximum is a cheap lower bound on Q."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.kernels.pooled import Planes

#: When a block has this many planes, the half that was useful longest ago is dropped.
_MOST = 256


class Minorants:
    """Sparse planes over the linking variables. The arrays have room beyond `count` planes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.count = 0
        self.starts = np.zeros(9, np.int64)
        self.indices = np.empty(32, np.int32)
        self.slopes = np.empty(32)
        self.constants = np.empty(8)
        #: The `tick` at which each plane was last found or used.
        self.used = np.empty(8, np.int64)
        self.tick = 0
        self._places: dict[int, int] = {}

    def add(self, constant: float, indices: Ints, slopes: Floats) -> None:
        """Add a plane, unless an equal one is stored."""
        self.tick += 1
        key = hash((np.float32(constant), indices.tobytes(), slopes.astype(np.float32).tobytes()))
        if key in self._places:
            self.used[self._places[key]] = self.tick
            return
        if self.count == _MOST:
            self._halve()
        at, start = self.count, int(self.starts[self.count])
        end = start + len(indices)
        if at == len(self.constants):
            self.starts = np.resize(self.starts, 2 * at + 1)
            self.constants = np.resize(self.constants, 2 * at)
            self.used = np.resize(self.used, 2 * at)
        if end > len(self.indices):
            self.indices = np.resize(self.indices, 2 * end)
            self.slopes = np.resize(self.slopes, 2 * end)
        self.indices[start:end], self.slopes[start:end] = indices, slopes
        self.starts[at + 1], self.constants[at], self.used[at] = end, constant, self.tick
        self._places[key] = at
        self.count += 1

    def arrays(self) -> Planes:
        """Starts, indices, slopes and constants, as the kernels take them."""
        return self.starts, self.indices, self.slopes, self.constants[: self.count]  # type: ignore[return-value]

    def dense(self) -> tuple[Floats, Floats]:
        """The constants, and the slopes with a row for each plane."""
        end = self.starts[self.count]
        slopes = np.zeros((self.count, self.width))
        rows = np.repeat(np.arange(self.count), np.diff(self.starts[: self.count + 1]))
        slopes[rows, self.indices[:end]] = self.slopes[:end]
        return self.constants[: self.count].copy(), slopes

    def _halve(self) -> None:
        kept = np.zeros(self.count, bool)
        kept[np.argsort(self.used[: self.count], kind="stable")[self.count // 2 :]] = True
        lengths = np.diff(self.starts[: self.count + 1])
        entries = np.flatnonzero(np.repeat(kept, lengths))
        places = np.cumsum(kept) - 1
        self._places = {key: int(places[at]) for key, at in self._places.items() if kept[at]}
        self.indices[: len(entries)] = self.indices[entries]
        self.slopes[: len(entries)] = self.slopes[entries]
        old = np.flatnonzero(kept)
        self.count = len(old)
        self.starts[1 : self.count + 1] = np.cumsum(lengths[old])
        self.constants[: self.count], self.used[: self.count] = self.constants[old], self.used[old]

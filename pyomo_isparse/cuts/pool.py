"""The store of cuts for every method. An LP holds only those of them that matter at the time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Cut, Cuts, Flags, Floats, Ints
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.kernels.pool import strongest


def _appended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`old` followed by `new`, as the start of a longer array, so that it is seldom copied."""
    room, size = old.base, len(old) + len(new)
    if room is None or len(room) < size:
        room = np.empty(size + size // 2, old.dtype)
        room[: len(old)] = old
    room[len(old) : size] = new
    return room[:size]


class CutPool:
    """Cuts by owner: block k owns its optimality cuts, and `blocks + k` its feasibility cuts."""

    def __init__(self, blocks: int) -> None:
        self.blocks = blocks
        #: A lower bound on each block, at all points.
        self.floors = np.full(blocks, -np.inf)
        self.rows: Rows = np.zeros(1, np.int32), np.empty(0, np.int32), np.empty(0)
        self.constants = np.empty(0)
        self.owners = np.empty(0, np.int64)
        #: A random name for each cut. The sum of several names the row that adds them up.
        self.keys = np.empty(0, np.int64)
        #: The `tick`, which counts scans, at which each cut was last its owner's highest.
        self.used = np.empty(0, np.int64)
        self.tick = 0
        #: Cuts received, and the blocks that have sent a feasibility cut.
        self.received = 0
        self.infeasible = np.zeros(blocks, bool)
        self._random = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def feasibility(self) -> Flags:
        """Which cuts are feasibility cuts."""
        return self.owners >= self.blocks

    def matrix(self, width: int) -> csr_array:
        """The slopes, with a row for each cut. It shares the pool's arrays."""
        return csr_array(self.rows[::-1], (len(self), width))

    def slopes(self, places: Ints, width: int) -> Floats:
        """The slopes of the cuts at `places`, as dense rows."""
        rows, at = self._entries(places)
        dense = np.zeros((len(places), width))
        dense[rows, self.rows[1][at]] = self.rows[2][at]
        return dense

    def summed_slope(self, places: Ints, width: int) -> Floats:
        """The slope of the sum of the cuts at `places`."""
        _, at = self._entries(places)
        return np.bincount(self.rows[1][at], self.rows[2][at], width).astype(float)

    def _entries(self, places: Ints) -> tuple[Ints, Ints]:
        """For each entry of the cuts at `places`: which of them has it, and where it is stored."""
        starts = self.rows[0]
        lengths = starts[places + 1] - starts[places]
        rows = np.repeat(np.arange(len(places)), lengths)
        return rows, np.arange(len(rows)) + (starts[places + 1] - np.cumsum(lengths))[rows]

    def add(self, cuts: Sequence[Cut]) -> None:
        if cuts:
            self.extend(
                Cuts(
                    np.array([cut.block + self.blocks * cut.feasibility for cut in cuts]),
                    np.array([cut.constant for cut in cuts]),
                    np.array([len(cut.indices) for cut in cuts]),
                    np.concatenate([cut.indices for cut in cuts], dtype=np.int32),
                    np.concatenate([cut.coefficients for cut in cuts]),
                )
            )

    def extend(self, cuts: Cuts) -> None:
        (starts, indices, slopes), owners = self.rows, cuts.owners
        if not len(owners):
            return
        self.rows = (
            _appended(starts, starts[-1] + np.cumsum(cuts.lengths)),
            _appended(indices, cuts.indices),
            _appended(slopes, cuts.coefficients),
        )
        self.infeasible[owners[owners >= self.blocks] - self.blocks] = True
        self.constants = _appended(self.constants, cuts.constants)
        self.owners = _appended(self.owners, owners)
        self.keys = _appended(self.keys, self._random.integers(1, 2**62, len(owners)))
        self.used = _appended(self.used, np.full(len(owners), self.tick))
        self.received += len(owners)

    def strongest(self, point: Floats) -> tuple[Floats, Ints]:
        """Each owner's greatest height, and the cut that has it; -1 where none beats the floor."""
        heights = np.concatenate([self.floors, np.zeros(self.blocks)])
        chosen = np.full(2 * self.blocks, -1)
        strongest(self.rows, self.constants, self.owners, point, heights, chosen)
        self.tick += 1
        self.used[chosen[chosen >= 0]] = self.tick
        return heights, chosen

    def estimates(self, point: Floats) -> Floats:
        """The lower bound that the cuts and floors give each block at `point`."""
        return self.strongest(point)[0][: self.blocks]

    def shrink(self, most: int) -> None:
        """With more than `most` cuts, drop the third that has gone longest without use."""
        if len(self) <= most:
            return
        kept = self.used >= np.quantile(self.used, 1 / 3)
        starts, indices, slopes = self.rows
        lengths = np.diff(starts)
        entries = np.repeat(kept, lengths)
        starts = np.concatenate([[0], np.cumsum(lengths[kept])], dtype=np.int32)
        self.rows = starts, indices[entries], slopes[entries]
        self.constants, self.owners = self.constants[kept], self.owners[kept]
        self.keys, self.used = self.keys[kept], self.used[kept]

    def cuts(self, places: Iterable[int]) -> list[Cut]:
        starts, indices, slopes = self.rows
        return [
            Cut(
                int(self.owners[c] % self.blocks),
                indices[starts[c] : starts[c + 1]].astype(np.int64),
                slopes[starts[c] : starts[c + 1]].copy(),
                float(self.constants[c]),
                bool(self.owners[c] >= self.blocks),
            )
            for c in places
        ]

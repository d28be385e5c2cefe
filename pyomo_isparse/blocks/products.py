"""The table of a block whose columns are linearised products of one column with binaries.

Modellers write z = x y, for a binary x, as rows that leave z no choice at either value of x. If all
columns but y are so, the block at a vertex is an LP in y alone, whose data is affine in x. A ratio
of two sums of binaries has this form.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.dense import Dense, dense_form
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import CANCELLATION, CLEARLY_INFEASIBLE
from pyomo_isparse.kernels import products as kernel
from pyomo_isparse.reductions.implied import Recourse

#: The kernel works on runs of vertices that differ in so many bits.
_LOW_BITS = 9


class OneColumn(NamedTuple):
    """Minimise `unit` (rooms[0] + rates[0] y), subject to rates[i] y <= rooms[i] for i > 0.

    Each row of `rates` and `rooms` is affine in the binaries: the slopes, and then the constant.
    """

    rates: Floats
    rooms: Floats
    #: The most by which rounding may have changed each of `rates`. `rooms` allow for their own.
    doubts: Floats
    unit: float

    @property
    def wide_sides(self) -> int:
        """How many sides are evaluated at every vertex."""
        return int(np.count_nonzero(self._kinds()[1:] == kernel.BOTH))

    def table(self) -> Floats:
        """A close lower bound at each vertex. NaN where it is unbounded, or barely infeasible."""
        table = self._filled(0.0)
        if table.max() == math.inf:
            table[(table == math.inf) & (self._filled(CLEARLY_INFEASIBLE) < math.inf)] = math.nan
        if not table.min() > -math.sqrt(kernel.ABSENT):
            table[table <= -math.sqrt(kernel.ABSENT)] = math.nan
        return table

    def _filled(self, slack: float) -> Floats:
        size, rates, rooms = self.rates.shape[1] - 1, self.rates.copy(), self.rooms.copy()
        rooms[1:, -1] += slack * (1 + np.abs(rooms[1:]).sum(axis=1))
        table, doubts = np.empty(1 << size), self.doubts.copy()
        for part in rates, rooms, doubts:
            part[0] *= self.unit
        kernel.fill(rates, rooms, doubts, self._kinds(), min(size, _LOW_BITS), table)
        return table

    def _kinds(self) -> np.ndarray:
        used = ((self.rates != 0) | (self.rooms != 0))[:, :-1]
        low, high = used[:, :_LOW_BITS].any(axis=1), used[:, _LOW_BITS:].any(axis=1)
        return np.where(high, np.where(low, kernel.BOTH, kernel.HIGH), kernel.LOW).astype(np.int64)


def one_column(recourse: Recourse) -> OneColumn | None:
    """The block at its vertices as an LP in one column, or None if it is not of this form."""
    matrix, width = recourse.program.matrix, len(recourse.program.cost)
    pairs = matrix.indptr[:-1][np.diff(matrix.indptr) == 2]
    counts = np.bincount(matrix.indices[np.append(pairs, pairs + 1)], minlength=width)
    if width < 2 or not counts.all() or counts.max() < len(pairs) / 2:
        return None
    dense = dense_form(recourse)
    for factor in np.argsort(-counts, kind="stable")[: 2 if width == 2 else 1].tolist():
        if (columns := _in_terms_of(dense, factor)) is not None:
            return _substituted(dense, *columns)
    return None


def _in_terms_of(dense: Dense, factor: int) -> tuple[Floats, Floats] | None:
    """Affine functions `levels` and `rates` of the binaries, by column, if there are such.

    At every vertex, every solution has columns = levels + rates y, where y is column `factor`.
    """
    width, size = len(dense.cost), dense.lower.shape[1] - 1
    rows = np.vstack([np.eye(width), dense.matrix])
    others = (rows != 0) & (np.arange(width) != factor)
    moved = (dense.lower[:, :-1] != 0) | (dense.upper[:, :-1] != 0)
    ranged = np.isfinite(dense.lower[:, -1]) & np.isfinite(dense.upper[:, -1])
    usable = np.flatnonzero(ranged & (others.sum(axis=1) == 1) & (moved.sum(axis=1) <= 1))
    # By column, binary and that one's value: the level and the rate at which the column is held.
    held = np.full((width, size, 2, 2), np.nan)
    held[factor] = 0.0, 1.0
    for v in usable.tolist():
        column = int(others[v].argmax())
        bits = np.flatnonzero(moved[v]) if moved[v].any() else np.arange(size)
        for value in 0, 1:
            lower, upper = (s[v, -1] + value * s[v, bits[0]] for s in (dense.lower, dense.upper))
            if lower == upper:
                held[column, bits, value] = np.array([lower, -rows[v, factor]]) / rows[v, column]
    known = ~np.isnan(held.sum(axis=(2, 3)))
    if not known.any(axis=1).all():
        return None
    columns, bits = np.arange(width), known.argmax(axis=1)
    affine, chosen = np.zeros((2, width, size + 1)), held[columns, bits].T
    affine[:, :, -1] = chosen[:, 0]
    affine[:, columns, bits] = chosen[:, 1] - chosen[:, 0]
    return affine[0], affine[1]


def _substituted(dense: Dense, levels: Floats, rates: Floats) -> OneColumn:
    """The cost and every finite side, with the columns replaced by these functions."""
    rows = np.vstack([np.eye(len(dense.cost)), dense.matrix])
    sides = np.vstack([dense.upper, -dense.lower])
    finite = np.isfinite(sides[:, -1])
    rows = np.vstack([dense.cost, np.vstack([rows, -rows])[finite]])
    sides = np.vstack([np.zeros(sides.shape[1]), sides[finite]])
    errors = np.abs(rows) @ np.abs(levels).sum(axis=1) + np.abs(sides).sum(axis=1)
    rooms = sides - rows @ levels
    rooms[:, -1] += CANCELLATION * errors
    rooms[0] *= -1
    doubts = CANCELLATION * (np.abs(rows) @ np.abs(rates).sum(axis=1))
    return OneColumn(rows @ rates, rooms, doubts, dense.unit)

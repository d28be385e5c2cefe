"""The integer points of a box, and the cut-generating LP on values given at them."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import NUDGE, PRECISION, ROUNDING, ZERO
from pyomo_isparse.kernels.envelope import envelope, scratch


class Facet(NamedTuple):
    """A plane under the values, the vertices that it rests on, and their weights at the point."""

    plane: Minorant
    vertices: Ints
    weights: Floats


def count_vertices(lower: Floats, upper: Floats) -> int:
    return math.prod(int(width) + 1 for width in upper - lower)


class Grid:
    """The integer points of a box, numbered with the first coordinate running fastest."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.count = count_vertices(lower, upper)
        self._shape = (upper - lower + 1).astype(np.int64)
        self._strides = np.cumprod(self._shape) // self._shape
        self._fast, self._slow = _halves(tuple(self._shape.tolist()))

    def point(self, vertex: int) -> Floats:
        return self.lower + vertex // self._strides % self._shape

    def gray_code(self) -> Ints:
        """All vertices, in an order in which each is one step from the last."""
        counter, order = np.arange(self.count), np.zeros(self.count, np.int64)
        for length, stride in zip(self._shape, self._strides, strict=True):
            laps, digit = np.divmod(counter // stride, length)
            order += stride * np.where(laps % 2, length - 1 - digit, digit)
        return order

    def affine(self, constant: float, slope: Floats) -> Floats:
        """constant + slope @ x at every vertex."""
        split = self._fast.shape[1]
        slow = self._slow @ slope[split:] + (constant + slope @ self.lower)
        return (slow[:, None] + self._fast @ slope[:split]).ravel()

    def facet(self, values: Floats, point: Floats) -> Facet:
        """The highest plane at `point` under the finite `values`. Each side needs two points."""
        inside = (point - self.lower).clip(0, self._shape - 1)
        if self.count == 1 << len(inside):
            plane, vertices, weights = envelope(values, 1e300, inside, *scratch(len(inside)))
        else:
            plane, vertices, weights = self._simplex(values, inside)
        constant = float(plane[-1] - plane[:-1] @ self.lower)
        return Facet(Minorant(constant, plane[:-1]), vertices, weights)

    def _simplex(self, values: Floats, point: Floats) -> tuple[Floats, Ints, Floats]:
        """As the kernel `envelope`, for general integers. It starts in the point's own cell."""
        size = len(point)
        middle = np.random.default_rng(0).uniform(0.4, 0.6, size)
        point = point + NUDGE * (middle - point / (self._shape - 1))
        cell = np.floor(point).astype(np.int64)
        steps = self._strides[np.argsort(cell - point)]
        basis = cell @ self._strides + np.concatenate([[0], np.cumsum(steps)])
        rows = np.ones((size + 1, size + 1))
        for pivots_left in range(200 * (size + 1), -1, -1):
            rows[:, :size] = basis[:, None] // self._strides % self._shape
            inverse = np.linalg.inv(rows)
            plane, weights = inverse @ values[basis], np.append(point, 1.0) @ inverse
            slack = values - self.affine(plane[-1] - plane[:-1] @ self.lower, plane[:-1])
            entering = int(slack.argmin())
            if slack[entering] >= -PRECISION * np.abs(values[basis]).max() or not pivots_left:
                break
            column = np.append(self.point(entering) - self.lower, 1.0) @ inverse
            rising = np.flatnonzero(column > ZERO)
            basis[rising[(weights[rising] / column[rising]).argmin()]] = entering
        plane[-1] += min(slack[entering], 0.0) - ROUNDING * np.abs(values[basis]).max()
        return plane, basis, weights


@lru_cache(maxsize=32)
def _halves(shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The points of two small grids whose product is the grid of this shape."""

    def points(sides: tuple[int, ...]) -> Floats:
        listed = np.indices(sides[::-1], float).reshape(len(sides), math.prod(sides))
        return np.ascontiguousarray(listed[::-1].T)

    split = min(range(len(shape) + 1), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
    return points(shape[:split]), points(shape[split:])

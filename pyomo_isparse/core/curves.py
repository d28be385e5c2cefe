"""Convex constraints of one argument each, which is all that is nonlinear in a program's rows.

A *curve* says of two columns t and e that

    e >= weight * f(slope * t + shift),

where f is one of the convex functions of `function`. With a third column d >= 0, its *scale*, it is
a perspective:

    e >= weight * (d * f(shift + (slope * t - offset) / d) + (1 - d) * rest).

Every tangent of a curve is a valid row. At every feasible point the argument of f lies between
`low` and `high`, so beyond those f is taken to go on straight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.tolerances import FLATTEST, PRECISION, ROUNDING, STEEPNESS, ZERO

if TYPE_CHECKING:
    from pyomo_isparse.core.problem import Flags, Floats, Ints

#: A curve's line in `Curves.columns`, and in `Curves.numbers`.
ARGUMENT, VALUE, SCALE = range(3)
EXPONENT, WEIGHT, SLOPE, SHIFT, OFFSET, REST, LOW, HIGH = range(8)
#: In place of a scale: it is 1.
NO_SCALE = -1
#: The exponents that stand for -log(u) and exp(u).
LOG, EXP = 0.0, np.inf
#: The depth to which a price is passed from a curve to those in its argument.
_NESTING = 8


@np.errstate(all="ignore")
def function(exponent: Any, u: Any) -> Floats:
    """|u|**p for p > 1, -u**p for 0 < p < 1 and u**p for p < 0; or else LOG or EXP."""
    power = np.abs(u) ** exponent * np.where((exponent > 0) & (exponent < 1), -1.0, 1.0)
    return np.where(exponent == EXP, np.exp(u), np.where(exponent == LOG, -np.log(u), power))


@np.errstate(all="ignore")
def derivative(exponent: Any, u: Any) -> Floats:
    size = np.where(exponent == LOG, 1.0, np.abs(exponent)) * np.abs(u) ** (exponent - 1)
    return np.where(exponent == EXP, np.exp(u), size * np.where(exponent > 1, np.sign(u), -1.0))


@np.errstate(all="ignore")
def with_derivative(exponent: Any, slope: Any) -> Floats:
    """The argument at which the function has this slope. It is infinite if there is none."""
    size = np.where(exponent > 1, np.abs(slope), np.maximum(-slope, 0.0) + 0.0)
    size = (size / np.where(exponent == LOG, 1.0, np.abs(exponent))) ** (1 / (exponent - 1))
    power = size * np.where(exponent > 1, np.sign(slope), 1.0)
    return np.where(exponent == EXP, np.log(np.maximum(slope, 0.0)), power)


@dataclass(frozen=True, eq=False)
class Curves:
    """A line for each curve. A *point* of a curve is an argument of its function."""

    columns: Ints
    numbers: Floats

    @staticmethod
    def joined(parts: Sequence[Curves | None]) -> Curves | None:
        if not (given := [part for part in parts if part is not None and len(part)]):
            return None
        return Curves(np.vstack([c.columns for c in given]), np.vstack([c.numbers for c in given]))

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, chosen: Ints | Flags) -> Curves:
        return Curves(self.columns[chosen], self.numbers[chosen])

    @property
    def has_scale(self) -> Flags:
        return self.columns[:, SCALE] != NO_SCALE

    @property
    def used_columns(self) -> Ints:
        return np.unique(self.columns[self.columns != NO_SCALE])

    def pattern(self, width: int) -> csr_array:
        """A row for each curve, with a 1 in each of its columns."""
        rows, places = np.nonzero(self.columns != NO_SCALE)
        ends = rows, self.columns[rows, places]
        return csr_array((np.ones(len(rows)), ends), (len(self), width))

    def moved(self, places: Ints) -> Curves:
        """The same curves where column j has become `places[j]`."""
        columns = np.where(self.columns == NO_SCALE, NO_SCALE, places[self.columns])
        return Curves(columns, self.numbers)

    def in_units(self, units: Floats) -> Curves:
        """The same curves on columns that are divided by `units`. None may have a `rest` yet."""
        argument, value, scale = np.append(units, 1.0)[self.columns].T
        numbers = self.numbers.copy()
        numbers[:, WEIGHT] *= scale / value
        numbers[:, SLOPE] *= argument / scale
        return Curves(self.columns, numbers)

    def points(self, values: Floats) -> Floats:
        """The point of each curve at these values of the columns.

        A scale of 0 counts as a tiny one. A root needs a tinier one to come near its limit.
        """
        exponent, _, slope, shift, offset, _, low, high = self.numbers.T
        argument, scale = self._inputs(values)
        scale = np.maximum(scale, np.where((exponent > 0) & (exponent < 1), ZERO**2, ZERO))
        return np.clip(shift + (slope * argument - offset) / scale, low, high)

    @np.errstate(all="ignore")
    def heights(self, values: Floats) -> Floats:
        """The least that each curve allows its value's column. It may be infinite."""
        exponent, weight, slope, shift, offset, rest, _, _ = self.numbers.T
        (argument, scale), points = self._inputs(values), self.points(values)
        rate = derivative(exponent, points)
        beyond = rate * (slope * argument - offset - scale * (points - shift))
        height = scale * function(exponent, points) + np.where(np.isfinite(rate), beyond, 0.0)
        height = weight * (height + (1 - scale) * rest)
        # Where the scale and the argument both vanish, so does the perspective.
        vanishes = (scale == 0) & (exponent <= 0)
        return np.where(np.isnan(height), np.where(vanishes, weight * rest, np.inf), height)

    def lifted(self, values: Floats) -> Floats:
        """`values`, with each curve's value raised to its height if that is finite."""
        values, own = values.copy(), self.columns[:, VALUE]
        heights = self.heights(values)
        values[own] = np.where(heights < np.inf, np.maximum(values[own], heights), values[own])
        return values

    def violation(self, values: Floats) -> float:
        own = values[self.columns[:, VALUE]]
        return float((self.heights(values) - own - PRECISION * np.abs(own)).max(initial=0.0))

    @np.errstate(all="ignore")
    def tangents(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """For each curve a, b and c of its tangent e >= a t + b d + c. Without a scale, b is 0."""
        exponent, weight, slope, shift, offset, rest, _, _ = self.numbers.T
        height, rate = function(exponent, points), derivative(exponent, points)
        error = ROUNDING * (np.abs(height) + np.abs(rate) * (np.abs(shift) + np.abs(points)))
        on_scale = weight * (height + rate * (shift - points) - rest - error)
        constant = weight * (rest - rate * offset) + np.where(self.has_scale, 0.0, on_scale)
        return weight * rate * slope, np.where(self.has_scale, on_scale, 0.0), constant

    @np.errstate(all="ignore")
    def curvatures(self, points: Floats) -> Floats:
        """Each curve's second derivative in its argument's column, at a scale of 1."""
        exponent, weight, slope = self.numbers[:, [EXPONENT, WEIGHT, SLOPE]].T
        factor = np.where(exponent == LOG, 1.0, np.abs(exponent * (exponent - 1)))
        power = factor * np.abs(points) ** (exponent - 2)
        return weight * slope**2 * np.where(exponent == EXP, np.exp(points), power)

    @np.errstate(all="ignore")
    def excess(self, points: Floats, values: Floats) -> Floats:
        """By how much `values` miss the tangents at `points`."""
        (a, b, c), (argument, scale) = self.tangents(points), self._inputs(values)
        return np.nan_to_num(a * argument + b * scale + c - values[self.columns[:, VALUE]])

    def tamed(self, points: Floats, steepness: float, flatness: float = FLATTEST) -> Floats:
        """The nearest points whose tangents are neither steeper nor flatter than this."""
        exponent, weight, slope, _, _, _, low, high = self.numbers.T
        steep, flat = (limit / np.abs(weight * slope) for limit in (steepness, flatness))
        least = with_derivative(exponent, np.where(exponent == EXP, flat, -steep))
        most = with_derivative(exponent, np.where(exponent > 1, steep, -flat))
        return np.clip(np.clip(points, least, most), low, high)

    def separating(self, values: Floats) -> tuple[Floats, Floats]:
        """Points whose tangents remove `values`, and by how much. Mild ones go first."""
        wanted = self.points(values)
        points = self.tamed(wanted, STEEPNESS[0])
        excess = self.excess(points, values)
        for steepness in STEEPNESS[1:] if (points != wanted).any() else ():
            enough = excess > 10 * ZERO * (1 + np.abs(values[self.columns[:, VALUE]]))
            points = np.where(enough, points, self.tamed(wanted, steepness))
            excess = self.excess(points, values)
        return points, excess

    def spread(self, count: int) -> Floats:
        """For each curve, `count` points over its range, or over a unit where that has no end."""
        exponent, _, slope, shift, _, _, low, high = self.numbers.T
        step = np.abs(slope)
        centre = np.where(exponent == EXP, shift, np.where(exponent > 1, 0.0, step)).clip(low, high)
        least = self.tamed(np.where(low > -np.inf, low, centre - step), STEEPNESS[0])
        most = self.tamed(np.where(high < np.inf, high, centre + step), STEEPNESS[0])
        return np.linspace(least, most, count, axis=1)

    def slopes(self, values: Floats, reduced: Floats) -> Floats:
        """What the curves add to the reduced costs that the linear rows leave, at an optimum."""
        a, b, _ = self.tangents(self.tamed(self.points(values), STEEPNESS[-1]))
        added = np.zeros(len(values) + 1)
        for own in range(len(self) - 1, -1, -1):  # a curve follows those in its argument
            argument, value, scale = self.columns[own]
            price = reduced[value] + added[value]
            added[argument] += price * a[own]
            added[scale] += price * b[own]
            added[value] -= price
        return added[:-1]

    @np.errstate(all="ignore")
    def cancelling(self, points: Floats, reduced: Floats) -> tuple[Floats, Floats]:
        """Points near these, and multipliers of their tangents, that best cancel the reduced costs
        which the linear rows leave. No curve may have a scale."""
        (argument, value, _), rates = self.columns.T, self.tangents(points)[0]
        prices, left = np.zeros(len(self)), reduced
        for _ in range(_NESTING if np.isin(argument, value).any() else 1):
            prices = left[value].clip(0.0)
            left = reduced + np.bincount(argument, prices * rates, len(reduced))
        exponent, weight, slope = self.numbers[:, [EXPONENT, WEIGHT, SLOPE]].T
        wanted = with_derivative(exponent, (rates - left[argument] / prices) / (weight * slope))
        moving = np.zeros(len(self), bool)
        moving[np.unique(argument, return_index=True)[1]] = True  # one curve for each argument
        moving &= (prices > 0) & ~np.isin(argument, value)
        return self.tamed(np.where(moving, wanted, points), STEEPNESS[-1]), prices

    def _inputs(self, values: Floats) -> tuple[Floats, Floats]:
        scale = np.where(self.has_scale, np.maximum(values[self.columns[:, SCALE]], 0.0), 1.0)
        return values[self.columns[:, ARGUMENT]], scale

"""Nonlinear terms as small trees over columns, and their evaluation at many points at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats

#: Points evaluated together: few enough for the temporaries to stay in the cache.
CHUNK = 8192
#: In place of a row: the objective.
OBJECTIVE = -1


class Call(NamedTuple):
    """A function of arrays, applied to its arguments."""

    function: Callable[..., Any]
    arguments: tuple[Formula, ...]


@dataclass
class Formula:
    """constant + the sum of coefficient * column + the sum of factor * call."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    calls: list[tuple[float, Call]] = field(default_factory=list)

    def parts(self) -> Iterator[Formula]:
        """This formula and all those nested in it."""
        yield self
        for _, call in self.calls:
            for argument in call.arguments:
                yield from argument.parts()

    def columns(self) -> set[int]:
        return {column for part in self.parts() for column in part.linear}

    def is_finite(self) -> bool:
        return all(
            math.isfinite(number)
            for part in self.parts()
            for number in (part.constant, *part.linear.values(), *(f for f, _ in part.calls))
        )

    def at(self, values: Sequence[float]) -> float:
        """The value at one point. Call it with NumPy's errors off: NaN means undefined."""
        total = self.constant + sum(a * values[j] for j, a in self.linear.items())
        for factor, (function, arguments) in self.calls:
            total += factor * np.ravel(function(*(np.float64(a.at(values)) for a in arguments)))[0]
        return float(total)

    def form(self) -> tuple[Any, ...]:
        """The affine part, as a key."""
        return self.constant, *sorted(self.linear.items())

    def add_affine(self, factor: float, other: Formula) -> None:
        self.constant += factor * other.constant
        for column, coefficient in other.linear.items():
            self.linear[column] = self.linear.get(column, 0.0) + factor * coefficient


class Term(NamedTuple):
    """`factor * call` in a row, or in an objective that is minimised. Messages show its `label`."""

    factor: float
    call: Call
    columns: set[int]
    label: Any
    row: int = OBJECTIVE


def fold(operation: np.ufunc, *values: Any) -> Any:
    """An operation of two arguments on any number of them. With one bound, it suits a `Call`."""
    return functools.reduce(operation, values)


class Product(NamedTuple):
    """The label of a product of two columns, made of their labels."""

    one: Any
    other: Any

    def __str__(self) -> str:
        return f"{self.one}*{self.other}"


def product_term(factor: float, one: int, other: int, labels: Sequence[Any]) -> Term:
    """The term `factor * x[one] * x[other]`. `labels` are those of all columns."""
    call = Call(np.multiply, (Formula(0.0, {one: 1.0}), Formula(0.0, {other: 1.0})))
    return Term(factor, call, {one, other}, Product(labels[one], labels[other]))


class Evaluator:
    """A formula as a function of an array of points, with NaN or inf where it is undefined.

    `positions` maps the formula's columns to those of the points.
    """

    def __init__(self, formula: Formula, positions: Mapping[int, int]) -> None:
        self._formula = with_common_denominators(formula)
        self._positions = positions
        forms: dict[tuple[Any, ...], int] = {}
        parts = [part for part in self._formula.parts() if part.linear]
        self._slots = {id(part): forms.setdefault(part.form(), len(forms)) for part in parts}
        self._constants = np.array([form[0] for form in forms]).reshape(-1, 1)
        self._matrix = np.zeros((len(forms), max(positions.values()) + 1))
        for slot, form in enumerate(forms):
            for column, coefficient in form[1:]:
                self._matrix[slot, positions[column]] += coefficient

    def __reduce__(self) -> tuple[Any, ...]:
        # The slots are keyed by identity, so a copy must work out its own.
        return Evaluator, (self._formula, self._positions)

    def __call__(self, points: Floats) -> Floats:
        values = np.empty(len(points))
        with np.errstate(all="ignore"):
            for start in range(0, len(points), CHUNK):
                affine = self._matrix @ points[start : start + CHUNK].T
                affine += self._constants
                values[start : start + CHUNK] = self._sum(self._formula, affine)
        return values

    def _sum(self, formula: Formula, affine: Floats) -> Any:
        total = affine[self._slots[id(formula)]] if formula.linear else formula.constant
        for factor, call in formula.calls:
            total = total + factor * self._call(call, affine)
        return total

    def _call(self, call: Call, affine: Floats) -> Any:
        values = [self._sum(argument, affine) for argument in call.arguments]
        result = call.function(*values)
        # An undefined argument must not vanish, as it would in exp(-1 / 0). A choice needs only
        # its condition and the branch that it takes.
        needed = call.arguments[:1] if call.function is np.where else call.arguments
        for argument, computed in zip(needed, values, strict=False):
            if argument.calls:
                result = np.where(np.isfinite(computed), result, np.nan)
        return result


def with_common_denominators(formula: Formula) -> Formula:
    """The same formula, with ratios of affine forms over one denominator made into one ratio."""
    numerators: dict[tuple[Any, ...], Formula] = {}
    calls = []
    for factor, call in formula.calls:
        if call.function is not np.divide or any(part.calls for part in call.arguments):
            calls.append((factor, call))
            continue
        numerator, denominator = call.arguments
        key = denominator.form()
        if key not in numerators:
            numerators[key] = Formula()
            calls.append((1.0, Call(np.divide, (numerators[key], denominator))))
        numerators[key].add_affine(factor, numerator)
    return Formula(formula.constant, formula.linear, calls)

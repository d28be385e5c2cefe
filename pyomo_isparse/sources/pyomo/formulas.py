"""Nonlinear terms as small trees over columns, and their evaluation at many points at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.walker import Walker, constant, excerpt, is_fixed

#: Points evaluated together: few enough for the temporaries to stay in the cache.
CHUNK = 8192

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = {
    name: getattr(np, name)
    for name in ("exp", "log", "log10", "sqrt", "abs", "ceil", "floor", *_TRIGONOMETRIC)
} | {f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC}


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

    def form(self) -> tuple[Any, ...]:
        """The affine part, as a key."""
        return self.constant, *sorted(self.linear.items())

    def add_affine(self, factor: float, other: Formula) -> None:
        self.constant += factor * other.constant
        for column, coefficient in other.linear.items():
            self.linear[column] = self.linear.get(column, 0.0) + factor * coefficient


class Parser:
    """Turns Pyomo expressions into formulas. `seen` gathers the columns of all their variables."""

    def __init__(self, columns: Columns) -> None:
        self.seen: set[int] = set()
        self._columns = columns

    def call(self, node: Any) -> Call:
        function = _vectorised(node)
        if function is not None:
            return Call(function, tuple(map(self._formula, node.args)))
        free = [not is_fixed(argument) for argument in node.args]
        arguments = [self._formula(a) for a, moves in zip(node.args, free, strict=True) if moves]
        return Call(_Pointwise(node, free), tuple(arguments))

    def _formula(self, node: Any) -> Formula:
        walker = Walker()
        total = walker.add(node, 1.0)
        columns = self._columns.of(walker.variables)
        self.seen.update(columns)
        linear: dict[int, float] = {}
        for variable, column, coefficient in zip(
            walker.variables, columns, walker.coefficients, strict=True
        ):
            if variable.fixed:
                total += coefficient * constant(variable)
            else:
                linear[column] = linear.get(column, 0.0) + coefficient
        calls = [(term.factor, self.call(term.expression)) for term in walker.nonlinear]
        return Formula(total, {j: a for j, a in linear.items() if a != 0}, calls)


class Evaluator:
    """A formula as a function of an array of points, with NaN or inf where it is undefined.

    `positions` maps the formula's columns to those of the points.
    """

    def __init__(self, formula: Formula, positions: Mapping[int, int]) -> None:
        self._formula = _with_common_denominators(formula)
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


def _with_common_denominators(formula: Formula) -> Formula:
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


def _vectorised(node: Any) -> Callable[..., Any] | None:
    """The NumPy counterpart of a node's operation, if there is one."""
    if isinstance(node, numeric_expr.UnaryFunctionExpression):
        return _UNARY.get(node.getname())
    if isinstance(node, relational_expr.InequalityExpression):
        return _less(node.strict)
    if isinstance(node, relational_expr.RangedExpression):
        return functools.partial(_between, *map(_less, node.strict))
    return _OPERATIONS.get(type(node))


def _less(strict: bool) -> np.ufunc:
    return np.less if strict else np.less_equal


def _between(above: np.ufunc, below: np.ufunc, lower: Any, body: Any, upper: Any) -> Any:
    return above(lower, body) & below(body, upper)


def _fold(operation: np.ufunc, *values: Any) -> Any:
    return functools.reduce(operation, values)


_OPERATIONS: dict[type, Callable[..., Any]] = {
    numeric_expr.ProductExpression: np.multiply,
    numeric_expr.DivisionExpression: np.divide,
    numeric_expr.PowExpression: np.power,
    numeric_expr.Expr_ifExpression: np.where,
    numeric_expr.MaxExpression: functools.partial(_fold, np.maximum),
    numeric_expr.MinExpression: functools.partial(_fold, np.minimum),
    relational_expr.EqualityExpression: np.equal,
}


class _Pointwise:
    """Applies a node's own operation, such as a user's Python function, one point at a time."""

    def __init__(self, node: Any, free: list[bool]) -> None:
        self._node = node
        self._free = [position for position, moves in enumerate(free) if moves]
        # Fixed arguments keep their types: a user's function may take a string or an index.
        self._arguments = [None if m else value(a) for a, m in zip(node.args, free, strict=True)]

    def __call__(self, *values: Any) -> Floats:
        points = zip(*(np.ravel(v).tolist() for v in np.broadcast_arrays(*values)), strict=True)
        return np.array(list(map(functools.cache(self._at), points)))

    def _at(self, point: tuple[float, ...]) -> float:
        if not all(map(math.isfinite, point)):
            return math.nan
        arguments = list(self._arguments)
        for position, number in zip(self._free, point, strict=True):
            arguments[position] = number
        try:
            result = self._node._apply_operation(arguments)
            return math.nan if isinstance(result, complex) else float(result)
        except (ArithmeticError, ValueError):
            return math.nan
        except Exception as error:
            raise ModelError(
                f"The objective's term {excerpt(self._node)} failed at {point} with {error!r}. "
                "Make the function return a number at every 0/1 point."
            ) from error

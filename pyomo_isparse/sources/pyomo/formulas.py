"""Turns the nonlinear parts of Pyomo expressions into formulas over columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_isparse.core.formulas import Call, Formula, Term, fold
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.walker import NonlinearPart, Walker, constant, excerpt, is_fixed

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = {
    name: getattr(np, name)
    for name in ("exp", "log", "log10", "sqrt", "abs", "ceil", "floor", *_TRIGONOMETRIC)
} | {f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC}


class Excerpt(NamedTuple):
    """The label of a nonlinear term: its expression, and the named Expression that holds it."""

    expression: Any
    source: Any

    def __str__(self) -> str:
        text = excerpt(self.expression)
        return text if self.source is None else f"{text} in '{self.source.name}'"


class FormulaParser:
    """Turns Pyomo expressions into formulas. `seen` gathers the columns of all their variables."""

    def __init__(self, columns: Columns) -> None:
        self.seen: set[int] = set()
        self._columns = columns

    def term(self, found: NonlinearPart, owner: str) -> Term:
        """The term for a part of the row or objective that messages call `owner`."""
        try:
            call = self.call(found.expression)
        except RecursionError:
            raise ModelError(
                f"{owner} has a term that is nested too deeply: {excerpt(found.expression)}. "
                "Write it as a sum of smaller terms, or linearise it."
            ) from None
        formula = Formula(calls=[(found.factor, call)])
        term = Term(found.factor, call, formula.columns(), Excerpt(found.expression, found.source))
        if not formula.is_finite():
            raise ModelError(f"{owner} has NaN or infinite data in {term.label}. Correct its data.")
        return term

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
        columns = self._columns.of(walker.variables).tolist()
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


_OPERATIONS: dict[type, Callable[..., Any]] = {
    numeric_expr.ProductExpression: np.multiply,
    numeric_expr.DivisionExpression: np.divide,
    numeric_expr.PowExpression: np.power,
    numeric_expr.Expr_ifExpression: np.where,
    numeric_expr.MaxExpression: functools.partial(fold, np.maximum),
    numeric_expr.MinExpression: functools.partial(fold, np.minimum),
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

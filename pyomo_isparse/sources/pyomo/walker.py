"""Splits a Pyomo expression into a constant, linear terms and nonlinear terms.

This runs once for each side of each row, so the commonest shapes are tested first and inline.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    Expr_ifExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_isparse.errors import ModelError

#: What evaluating bad data can raise.
DATA_ERRORS = (ValueError, TypeError, ArithmeticError, PyomoException)


class NonlinearPart(NamedTuple):
    """`factor * expression`, found under the named Expression `source` (or None)."""

    factor: float
    expression: Any
    source: Any


class Walker:
    """Collects the terms of the expressions given to `add`.

    A variable may be listed many times. A fixed one is listed like any other, unless it
    multiplies a variable or sits inside a function.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.coefficients: list[float] = []
        self.nonlinear: list[NonlinearPart] = []

    def add(self, node: Any, factor: float) -> float:
        """Collect `factor * node`, and return its constant."""
        kind = node.__class__
        if kind is LinearExpression:
            terms = node.args
        elif kind in native_numeric_types:
            return factor * float(node)
        elif kind is MonomialTermExpression or kind is VarData or kind is ScalarVar:
            terms = (node,)
        else:
            return self._add_tree(node, factor)
        total, variables, coefficients = 0.0, self.variables, self.coefficients
        for term in terms:
            kind = term.__class__
            if kind is MonomialTermExpression:
                coefficient, variable = term.args
                if coefficient.__class__ is not float and coefficient.__class__ is not int:
                    coefficient = constant(coefficient)
                variables.append(variable)
                coefficients.append(factor * coefficient)
            elif kind is VarData or kind is ScalarVar:
                variables.append(term)
                coefficients.append(factor)
            elif kind in native_numeric_types:
                total += factor * float(term)
            else:
                total += self._add_tree(term, factor)
        return total

    def mention(self, node: Any) -> None:
        """List the variables of `node` at no cost, so that they get values."""
        for variable in identify_variables(node):
            self.variables.append(variable)
            self.coefficients.append(0.0)

    def _add_tree(self, root: Any, factor: float) -> float:
        total = 0.0
        # An explicit stack, since expressions built in a loop can be thousands of levels deep.
        stack = [(root, factor, None)]
        while stack:
            node, factor, source = stack.pop()
            kind = node.__class__
            if kind is LinearExpression or kind is MonomialTermExpression:
                total += self.add(node, factor)
            elif _is_data(node):
                total += factor * constant(node)
            elif isinstance(node, VarData):
                self.variables.append(node)
                self.coefficients.append(factor)
            elif isinstance(node, SumExpression):
                stack.extend([(term, factor, source) for term in reversed(node.args)])
            elif node.is_named_expression_type():
                if node.expr is None:
                    raise ValueError(f"Expression '{node.name}' is empty")
                stack.append((node.expr, factor, node))
            elif not node.is_expression_type():
                raise ValueError(f"'{node}' is not a numeric variable")
            elif (scaled := _as_multiple(node)) is not None:
                stack.append((scaled[1], factor * scaled[0], source))
            elif is_fixed(node):
                total += factor * constant(node)
            elif factor == 0:
                self.mention(node)
            else:
                self.nonlinear.append(NonlinearPart(factor, node, source))
        return total


def constant(node: Any) -> float:
    """The value of an expression that no free variable affects."""
    if node.__class__ in native_numeric_types:
        return float(node)
    if _is_data(node):
        return float(node() if callable(node) else value(node))
    if node.is_variable_type():
        return float(node.value)
    with suppress(*DATA_ERRORS):
        return float(value(node, exception=False))
    # That also needs values where they do not matter: beside a zero, or in a branch not taken.
    if node.is_named_expression_type():
        return constant(node.expr)
    if isinstance(node, Expr_ifExpression):
        return constant(node.args[1 if constant(node.args[0]) else 2])
    return float(node._apply_operation([constant(a) if is_fixed(a) else 1.0 for a in node.args]))


def is_fixed(node: Any) -> bool:
    """Whether no free variable affects `node`."""
    if _is_data(node):
        return True
    if node.is_variable_type():
        return bool(node.fixed)
    # A glance settles most cases, and spares a walk through the whole tree.
    terms = node.args if node.__class__ is LinearExpression else (node,)
    return not any(map(_is_plainly_free, terms)) and bool(node.is_fixed())


def _is_plainly_free(term: Any) -> bool:
    """Whether `term` is a free variable, or a nonzero multiple or power of one."""
    if term.__class__ is MonomialTermExpression and _is_nonzero(term.args[0]):
        term = term.args[1]
    elif term.__class__ is PowExpression and _is_nonzero(term.args[1]):
        term = term.args[0]
    return term.__class__ is VarData and not term.fixed


def _is_nonzero(node: Any) -> bool:
    return node.__class__ in native_numeric_types and node != 0


def _is_data(node: Any) -> bool:
    return not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable()


def _as_multiple(node: Any) -> tuple[float, Any] | None:
    """`node` as a number times a smaller expression, if it is one."""
    if isinstance(node, NegationExpression):
        return -1.0, node.args[0]
    if isinstance(node, ProductExpression):
        left, right = node.args
        for is_constant in (_is_data, is_fixed):
            if is_constant(left):
                return constant(left), right
            if is_constant(right):
                return constant(right), left
    elif isinstance(node, DivisionExpression) and is_fixed(node.args[1]):
        return 1.0 / constant(node.args[1]), node.args[0]
    elif isinstance(node, PowExpression) and is_fixed(node.args[1]):
        if constant(node.args[1]) == 1:
            return 1.0, node.args[0]
    elif isinstance(node, Expr_ifExpression) and is_fixed(node.args[0]):
        return 1.0, node.args[1 if constant(node.args[0]) else 2]
    return None


def data_error(owner: str, node: Any, error: Exception) -> ModelError:
    """The error for an expression that could not be evaluated, naming unset data if it can."""
    if hasattr(node, "is_expression_type"):
        for parameter in identify_mutable_parameters(node):
            if parameter(exception=False) is None:
                return ModelError(
                    f"{owner} uses Param '{parameter.name}', which has no value. Set its value."
                )
        for variable in identify_variables(node):
            if variable.fixed and variable.value is None:
                return unset_error(variable)
    return ModelError(f"{owner} cannot be evaluated ({error}). Correct its data.")


def unset_error(variable: Any) -> ModelError:
    return ModelError(
        f"Variable '{variable.name}' is fixed at {variable.value}. "
        "Fix it at a finite number, or unfix it."
    )


@contextmanager
def evaluating(owner: str, node: Any) -> Iterator[None]:
    """Turn a failure to evaluate the data in `node` into an error that names `owner`."""
    try:
        yield
    except ModelError:
        raise
    except DATA_ERRORS as error:
        raise data_error(owner, node, error) from error


def excerpt(node: Any, length: int = 80) -> str:
    """The start of an expression's text."""
    text = str(node)
    return text if len(text) <= length else text[: length - 3] + "..."

"""A linear relaxation of a model's rows, in which a column stands for each nonlinear term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.tolerances import ROUNDING, SOLVER_PRIMAL, ZERO
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.outline import Shortcut
from pyomo_isparse.sources.pyomo.reading import read_constraints
from pyomo_isparse.sources.pyomo.walker import DATA_ERRORS, Walker, constant, evaluating


class _QuadraticForm(NamedTuple):
    """constant + linear z + z square z. `curvature` is 1 if that is convex, and -1 if concave."""

    constant: float
    linear: Floats
    square: Floats
    curvature: int


class NonlinearColumn:
    """A nonlinear term, as a `column` that equals a function of the columns `arguments`."""

    def __init__(self, expression: Any, column: int, arguments: Ints, variables: list[Any]) -> None:
        self.column = column
        self.arguments = arguments
        # Intervals are computed on stand-ins, so that the model's bounds are never touched.
        self._scratch = pyo.ConcreteModel()
        self._scratch.z = pyo.Var(range(len(variables)))
        swaps = {id(old): new for old, new in zip(variables, self._scratch.z.values(), strict=True)}
        self._expression = replace_expressions(expression, swaps)
        self._quadratic = _quadratic(self._expression, len(variables))

    def interval(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        """Bounds on the term, given bounds on all columns."""
        lower, upper = lower[self.arguments], upper[self.arguments]
        for z, least, most in zip(self._scratch.z.values(), lower, upper, strict=True):
            z.bounds = float(least), float(most)
            z.set_value(float(least) if least == most else None, skip_validation=True)
        try:
            if (lower == upper).all():
                low = high = float(pyo.value(self._expression, exception=False))
            else:
                low, high = compute_bounds_on_expr(self._expression)
        except (*DATA_ERRORS, NotImplementedError):
            return -math.inf, math.inf
        return (
            low if low is not None and math.isfinite(low) else -math.inf,
            high if high is not None and math.isfinite(high) else math.inf,
        )

    def tangent(self, columns: Floats) -> tuple[Floats, float] | None:
        """A valid row `entries @ x[[column, *arguments]] >= side` that `columns` violate."""
        if self._quadratic is None:
            return None
        offset, linear, square, curvature = self._quadratic
        z = columns[self.arguments]
        bend = square @ z
        value = offset + (linear + bend) @ z
        if curvature * (value - columns[self.column]) <= SOLVER_PRIMAL + ZERO * abs(value):
            return None
        return curvature * np.append(1.0, -linear - 2 * bend), curvature * float(offset - bend @ z)


class RelaxedRows(NamedTuple):
    program: Program
    variables: list[Any]
    terms: list[NonlinearColumn]


def relax(model: Any, extra_variables: Sequence[Any]) -> RelaxedRows:
    """Relax the active rows of `model`, leaving out SOS, logical and disjunctive constraints."""
    try:
        return RelaxedRows(*read_constraints(model, extra_variables), [])
    except ModelError:
        pass  # A fault in the data shows again below.
    linear = pyo.ConcreteModel()
    linear.terms = pyo.VarList()
    linear.rows = pyo.Constraint(pyo.Any)
    found = []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if isinstance(constraint.parent_block(), Shortcut):
            continue
        with evaluating(f"Constraint '{constraint.name}'", constraint.expr):
            lower, body, upper = constraint.to_bounded_expression()
            walker = Walker()
            offset = walker.add(body, 1.0)
            pairs = zip(walker.coefficients, walker.variables, strict=True)
            row = pyo.quicksum(coefficient * variable for coefficient, variable in pairs)
            for term in walker.nonlinear:
                found.append((term.expression, stand_in := linear.terms.add()))
                row += term.factor * stand_in
            sides = [None if side is None else constant(side) - offset for side in (lower, upper)]
            if walker.variables or walker.nonlinear:
                linear.rows[constraint.name] = sides[0], row, sides[1]
    arguments = [list(identify_variables(term, include_fixed=False)) for term, _ in found]
    needed = [*extra_variables, *(variable for group in arguments for variable in group)]
    program, variables = read_constraints(linear, needed)
    column = {id(variable): j for j, variable in enumerate(variables)}
    terms = [
        NonlinearColumn(term, column[id(stand_in)], np.array([column[id(v)] for v in group]), group)
        for (term, stand_in), group in zip(found, arguments, strict=True)
    ]
    return RelaxedRows(program, variables, terms)


def _quadratic(expression: Any, size: int) -> _QuadraticForm | None:
    """The term's coefficients, if it is a quadratic that is convex or concave."""
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        return None
    linear, square = np.zeros(size), np.zeros((size, size))
    for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
        linear[variable.index()] += coefficient
    for (one, other), coefficient in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        square[one.index(), other.index()] += coefficient / 2
        square[other.index(), one.index()] += coefficient / 2
    eigenvalues = np.linalg.eigvalsh(square)
    for curvature in (1, -1):
        if (curvature * eigenvalues).min() >= -10 * ROUNDING * np.abs(eigenvalues).max():
            return _QuadraticForm(float(form.constant), linear, square, curvature)
    return None

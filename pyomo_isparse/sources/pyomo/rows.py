"""Reads all active constraints into one sparse matrix."""

from __future__ import annotations

import math
from array import array
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Term
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import BATCH, Columns
from pyomo_isparse.sources.pyomo.formulas import FormulaParser
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.walker import DATA_ERRORS, Walker, constant, data_error


class Rows(NamedTuple):
    """The active constraints as arrays. `homes` holds the position of each one's block.

    `matrix` is as written: it may hold zeros, and a column more than once in a row.
    """

    constraints: list[Any]
    homes: Ints
    matrix: csr_array
    lower: Floats
    upper: Floats
    #: Their nonlinear parts, whose variables `matrix` lists with a zero.
    terms: list[Term]


def read_rows(outline: Outline, columns: Columns, clock: Clock) -> Rows:
    reader = RowReader(columns, clock)
    constraints: list[Any] = []
    homes = array("q")
    for home, active in outline.constraints():
        clock.check()
        constraints += active
        homes += array("q", [home]) * len(active)
    reader.read(constraints)
    matrix = csr_array(
        (np.asarray(reader.coefficients), np.asarray(reader.indices), np.asarray(reader.ends)),
        shape=(len(constraints), len(columns)),
    )
    sides = np.asarray(reader.lower), np.asarray(reader.upper)
    return Rows(constraints, np.asarray(homes), matrix, *sides, reader.terms)


def is_turned(constraint: Any) -> bool:
    """Whether the row read for `constraint` is the negative of the body that Pyomo gives it."""
    relation = constraint.expr
    if relation.__class__ not in (InequalityExpression, EqualityExpression):
        return False
    left, right = relation.args
    return left.__class__ not in native_numeric_types and constraint.body is right


class RowReader:
    """Walks rows in batches, and moves each batch from Python objects to typed arrays."""

    def __init__(self, columns: Columns, clock: Clock) -> None:
        self.coefficients = array("d")
        self.indices = array("i")
        self.ends = array("i", [0])
        self.lower = array("d")
        self.upper = array("d")
        self.terms: list[Term] = []
        self._columns = columns
        self._clock = clock

    def read(self, constraints: list[Any]) -> None:
        position = 0
        while position < len(constraints):
            self._clock.check()
            position += self._read_batch(constraints[position : position + BATCH])

    def _read_batch(self, constraints: list[Any]) -> int:
        """Read the rows, or the first few if they are long. Returns how many were read."""
        walker = Walker()
        add, variables, nonlinear = walker.add, walker.variables, walker.nonlinear
        lowers, uppers, ends = [], [], list[int]()
        start, most, infinity = len(self.indices), 16 * BATCH, math.inf
        for constraint in constraints:
            relation = constraint.expr
            kind = relation.__class__
            try:
                if kind is InequalityExpression or kind is EqualityExpression:
                    left, right = relation.args
                    equal = kind is EqualityExpression
                    # A number on the left is a bound, so that the signs stay as written.
                    if left.__class__ in native_numeric_types:
                        lower = float(left) - add(right, 1.0)
                        upper = lower if equal else infinity
                    else:
                        upper = 0.0 - add(left, 1.0)
                        is_number = right.__class__ in native_numeric_types
                        upper -= -float(right) if is_number else add(right, -1.0)
                        lower = upper if equal else -infinity
                else:
                    lower, upper = _add_range(walker, constraint)
                if nonlinear:
                    shift = self._add_terms(walker, constraint, len(self.lower) + len(ends))
                    lower, upper = lower - shift, upper - shift
            except ModelError:
                raise
            except DATA_ERRORS as error:
                raise data_error(f"Constraint '{constraint.name}'", relation, error) from error
            lowers.append(lower)
            uppers.append(upper)
            ends.append(count := len(variables))
            if count > most:
                break
        self.coefficients.fromlist(walker.coefficients)
        self.indices.frombytes(self._columns.of(variables).astype(np.intc).tobytes())
        self.ends.frombytes((np.array(ends, dtype=np.intc) + start).tobytes())
        self.lower.fromlist(lowers)
        self.upper.fromlist(uppers)
        return len(ends)

    def _add_terms(self, walker: Walker, constraint: Any, row: int) -> float:
        """Take the walker's nonlinear parts. If they only look so, returns their constant."""
        parts = list(walker.nonlinear)
        walker.nonlinear.clear()
        total = sum(part.factor * part.expression for part in parts)
        form = None
        with suppress(ValueError):  # Pyomo has no such form for a maximum. The parser judges it.
            form = generate_standard_repn(total, quadratic=True)
        walker.mention(total)
        if form is None or form.nonlinear_expr is not None or any(form.quadratic_coefs):
            parser, owner = FormulaParser(self._columns), f"Constraint '{constraint.name}'"
            self.terms += [parser.term(part, owner)._replace(row=row) for part in parts]
            return 0.0
        walker.variables.extend(form.linear_vars)
        walker.coefficients.extend(map(float, form.linear_coefs))
        return float(form.constant)


def _add_range(walker: Walker, constraint: Any) -> tuple[float, float]:
    lower, body, upper = constraint.to_bounded_expression()
    shift = walker.add(body, 1.0)
    return (
        -math.inf if lower is None else constant(lower) - shift,
        math.inf if upper is None else constant(upper) - shift,
    )

"""Takes a solution from the curves back to the user's own nonlinear expressions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.formulas import Formula
from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import AGREEMENT, CANCELLATION, HOLDS
from pyomo_isparse.reductions.widening import only_rows
from pyomo_isparse.structure.convex_terms import ConvexTerms


class Exact(NamedTuple):
    """The values of the extensive form's columns, and what the user's expressions make of them."""

    values: Floats
    #: What the terms of the objective, and the moves of defined variables, add to the linear cost.
    cost: float
    #: The label of a nonlinear row that the values miss, or None.
    missed: Any
    #: Whether the values meet the rows even without the room that large terms get.
    is_sharp: bool


class Expressions:
    """The user's nonlinear rows and costs. `program` is the extensive form without them."""

    def __init__(self, terms: ConvexTerms, program: Program) -> None:
        self._terms, self._height = terms, terms.height
        rows = {owner.number for owner in terms.owners if owner.number < self._height}
        rows |= {definition.row for definition in terms.definitions}
        #: The number of the extensive form's columns, and the rows that are written as cones.
        self.width = len(program.cost)
        self.cones = [owner.number for owner in terms.owners if owner.divisor is not None]
        self._places = {row: place for place, row in enumerate(sorted(rows))}
        self._rows = only_rows(program, np.array(sorted(rows), np.int64))

    def defined(self, values: Floats) -> Floats:
        """`values`, with each variable that an equation defines at its exact value."""
        return self.exact(values).values if self._terms.definitions else values

    @np.errstate(all="ignore")
    def exact(self, given: Floats) -> Exact:
        terms, rows, values = self._terms, self._rows, given.copy()
        point, total = np.append(given, 0.0)[terms.column_of].tolist(), 0.0
        closure: list[float] = []
        nonlinear, sizes = np.zeros((2, len(self._places)))
        for owner in terms.owners:
            parts = [Formula(calls=[call]).at(point) for call in owner.formula.calls]
            if not math.isfinite(sum(parts)):  # as x**2 / z is at 0, which counts as its limit
                closure = closure or terms.completed(np.array(point)).tolist()
                parts = [owner.form.at(closure)]
            if (place := self._places.get(owner.number)) is None or owner.number >= self._height:
                total += sum(parts)
            else:
                nonlinear[place], sizes[place] = sum(parts), sum(map(abs, parts))
        for row, column, _ in terms.definitions:
            place = self._places[row]
            run = slice(*rows.matrix.indptr[place : place + 2])
            columns, entries = rows.matrix.indices[run], rows.matrix.data[run]
            rest = (
                entries[columns != column] @ values[columns[columns != column]] + nonlinear[place]
            )
            value = (rows.row_lower[place] - rest) / entries[columns == column][0]
            values[column] = min(max(value, rows.lower[column]), rows.upper[column])
        activity = rows.matrix @ values + nonlinear
        miss = np.maximum(rows.row_lower - activity, activity - rows.row_upper)
        sizes += abs(rows.matrix) @ np.abs(values)
        holds = (miss <= HOLDS + AGREEMENT * sizes) & np.isfinite(activity)
        is_sharp = bool((holds & (miss <= HOLDS / 2 + CANCELLATION * sizes)).all())
        owners = (owner for owner in terms.owners if owner.number < self._height)
        missed = next((o.label for o in owners if not holds[self._places[o.number]]), None)
        return Exact(values, total + float(rows.cost @ (values - given)), missed, is_sharp)

"""A Pyomo model that follows a `Program` as it changes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Integers, Objective, Reals, Var, VarList
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Floats, Ints, Program

#: The forms of a constraint. A solver may sign the duals of each in its own way.
AT_LEAST, AT_MOST, EQUAL = range(3)


@dataclass
class _MirroredRow:
    body: list[Any]
    bounds: tuple[float, float] | None = None
    #: None for a row that is empty, or has never had a bound.
    constraint: Any = None
    form: int = EQUAL
    #: The row is `body == slack` if it has one, and its bounds are those of the slack.
    slack: Any = None


class Mirror:
    """Holds `model`, and tells `listener` (a persistent solver, or None) of every change to it.

    Pyomo's interfaces disagree about ranged rows, and few can change a row's bounds in place. All
    handle an equality with a bounded slack. So ranged rows take that form, and if `incremental`,
    so do rows whose bounds have moved.
    """

    def __init__(self, program: Program, incremental: bool, listener: Any = None) -> None:
        self.model = model = ConcreteModel()
        self._incremental = incremental
        self._listener = None
        self._keys = itertools.count()
        model.x = Var(range(len(program.cost)))
        model.slack = VarList()
        model.rows = Constraint(Integers)
        # Several interfaces fail on a model without rows, or with a constant objective.
        model.anchor = Var(bounds=(0, None))
        model.anchor_row = Constraint(expr=model.anchor <= 1)
        model.objective = Objective(expr=model.anchor)
        self.columns = list(model.x.values())
        self._rows: list[_MirroredRow] = []
        self._cost = np.full(len(program.cost), np.nan)
        self._domains = np.full((3, len(program.cost)), np.nan)
        self.add_rows(program.matrix)
        self.update(program)
        if listener is not None:
            listener.set_instance(model)
            self._listener = listener

    def add_rows(self, matrix: csr_array) -> None:
        """Append rows, which the next `update` gives their bounds."""
        matrix = matrix.copy()
        matrix.sum_duplicates()
        for start, stop in itertools.pairwise(matrix.indptr):
            self._rows.append(
                _MirroredRow(self._terms(matrix.indices[start:stop], matrix.data[start:stop]))
            )

    def delete_rows(self, rows: Ints) -> None:
        for row in reversed(rows):
            self._remove(self._rows.pop(row))

    def update(self, program: Program) -> None:
        """Give the model the costs, bounds and integrality of `program`, which has its rows."""
        domains = np.array([program.lower, program.upper, program.integer])
        for column in np.flatnonzero((domains != self._domains).any(axis=0)):
            lower, upper, integer = domains[:, column].tolist()
            self.columns[column].domain = Integers if integer else Reals
            self._bound(self.columns[column], lower, upper)
        self._domains = domains
        row_bounds = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
        for row, bounds in zip(self._rows, row_bounds, strict=True):
            if row.body and bounds != row.bounds:
                self._move(row, *bounds)
        if not np.array_equal(program.cost, self._cost):
            self._set_objective(program)

    def duals(self, reported: Any) -> tuple[Floats, Ints]:
        """Each row's entry in a mapping from constraints to duals, and each row's form."""
        duals = [0.0 if r.constraint is None else reported.get(r.constraint, 0) for r in self._rows]
        return np.array(duals, float), np.array([row.form for row in self._rows], np.int64)

    def _terms(self, columns: Any, coefficients: Floats) -> list[Any]:
        pairs = zip(columns.tolist(), coefficients.tolist(), strict=True)
        return [MonomialTermExpression((a, self.columns[j])) for j, a in pairs if a]

    def _tell(self, change: str, component: Any) -> None:
        if self._listener is not None:
            getattr(self._listener, change)(component)

    def _bound(self, var: Any, lower: float, upper: float) -> None:
        var.bounds = (None if lower == -math.inf else lower, None if upper == math.inf else upper)
        self._tell("update_var", var)

    def _move(self, row: _MirroredRow, lower: float, upper: float) -> None:
        """Give a row new bounds, through its slack or as a new constraint."""
        row.bounds = lower, upper
        if row.slack is not None:
            self._bound(row.slack, lower, upper)
            return
        moving = self._incremental and row.constraint is not None
        self._remove(row)
        body = LinearExpression(list(row.body))
        if moving or -math.inf < lower < upper < math.inf:
            row.slack = self.model.slack.add()
            self._tell("add_var", row.slack)
            self._bound(row.slack, lower, upper)
            row.form, relation = EQUAL, body - row.slack == 0
        elif lower == upper:
            row.form, relation = EQUAL, body == lower
        elif lower > -math.inf:
            row.form, relation = AT_LEAST, body >= lower
        elif upper < math.inf:
            row.form, relation = AT_MOST, body <= upper
        else:
            return
        row.constraint = self.model.rows.add(next(self._keys), relation)
        self._tell("add_constraint", row.constraint)

    def _remove(self, row: _MirroredRow) -> None:
        if row.constraint is not None:
            self._tell("remove_constraint", row.constraint)
            del self.model.rows[row.constraint.index()]
            row.constraint = None

    def _set_objective(self, program: Program) -> None:
        self._cost = program.cost
        terms = self._terms(np.arange(len(program.cost)), program.cost)
        total = LinearExpression([*terms, self.model.anchor])
        self.model.objective.expr = total
        self._tell("set_objective", self.model.objective)

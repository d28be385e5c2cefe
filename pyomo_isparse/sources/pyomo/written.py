"""A model as it is written, for comparing one scenario with another.

A reading for a solve drops what has no effect, and that differs from scenario to scenario. Here
every row stays, a fixed variable is a column with equal bounds, and an unused one keeps its bounds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Program
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.nonlinear import Nonlinear, sort_terms
from pyomo_isparse.sources.pyomo.objective import Objective, read_objective
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.rows import Rows, read_rows
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive, assemble


class Written(NamedTuple):
    """`program` minimises, and has a column for each variable and a row for each constraint.

    Formulas in binaries are not part of its cost.
    """

    program: Program
    offset: float
    variables: list[Any]
    constraints: list[Any]


def read_written(model: Any, clock: Clock) -> Written:
    """The model is not changed."""
    outline = Outline(model)
    columns = Columns(outline, clock)
    objective = read_objective(outline.objective(), columns, clock)
    rows = read_rows(outline, columns, clock)
    copy = rows._replace(matrix=rows.matrix.copy())
    extensive = assemble(outline, columns, copy, objective, clock, merge_copies=False)
    nonlinear = sort_terms(objective.terms, extensive, clock)
    return as_written(columns, rows, objective, extensive, nonlinear, clock)


def as_written(
    columns: Columns,
    rows: Rows,
    objective: Objective,
    extensive: Extensive,
    nonlinear: Nonlinear,
    clock: Clock,
) -> Written:
    """`extensive` has no copies merged. It reuses its rows' arrays, so it must have had others."""
    count, kept = len(columns), np.arange(len(columns))
    try:
        domains = columns.domains(kept, clock)
    except ModelError:  # a variable that the model does not use need not make sense
        kept = np.union1d(rows.matrix.indices, objective.columns)
        domains = columns.domains(kept, clock)
    free = np.flatnonzero(extensive.column_of != NO_COLUMN)
    places = free, extensive.column_of[free]
    spread = csr_array((np.ones(len(free)), places), (count, len(extensive.variables)))
    cost = np.bincount(objective.columns, objective.coefficients, count) + spread @ nonlinear.cost
    hessian = None
    if len(nonlinear.quadratic.values):
        hessian = csr_array(spread @ nonlinear.quadratic.hessian() @ spread.T)[kept][:, kept]
    # `Constraint.Feasible` stands for a row whose sides are not known.
    stated = np.flatnonzero([row.expr is not Constraint.Feasible for row in rows.constraints])
    matrix = rows.matrix[stated][:, kept]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = Program(
        cost[kept],
        domains.lower[kept],
        domains.upper[kept],
        domains.integer[kept],
        matrix,
        rows.lower[stated],
        rows.upper[stated],
        hessian,
    )
    return Written(
        program,
        objective.offset + nonlinear.constant,
        [columns.variables[j] for j in kept.tolist()],
        [rows.constraints[i] for i in stated.tolist()],
    )

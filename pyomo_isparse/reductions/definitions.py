"""A variable that only names a cost or a total is replaced by what it names.

Such a variable is in one row. If that row is an equation, or the variable's cost presses it against
a side, then the row gives its value. Its cost moves to the row's other variables, and its bounds
become the row's sides. Where those variables' own bounds imply both, the row goes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Flags, Floats, Ints, Problem, Program, Solution, entry_rows
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.core.tolerances import CANCELLATION, TAME
from pyomo_isparse.reductions.base import Reduction


@dataclass(frozen=True, eq=False)
class Substituted(Reduction):
    #: The given columns and rows that remain.
    kept_columns: Ints
    kept_rows: Ints
    #: The given column `columns[i]` equals `constants[i] + terms[i] @ values`, in given columns.
    columns: Ints
    constants: Floats
    terms: csr_array
    #: For each given row, the part of its dual that has moved into the costs.
    moved_duals: Floats

    def restore(self, solution: Solution) -> Solution:
        values = np.zeros(self.terms.shape[1])
        values[self.kept_columns] = solution.first
        values[self.columns] = self.constants + self.terms @ values
        if solution.duals is None:
            return Solution(values, [])
        duals = self.moved_duals.copy()
        duals[self.kept_rows] += solution.duals.first
        return Solution(values, [], Solution(duals, []))

    def carry(self, start: Solution) -> Floats:
        return start.first[self.kept_columns]


def substitute(problem: Problem) -> Substituted | None:
    """Reduce a problem without blocks or a Hessian, by at most one variable for each row."""
    program, matrix = problem.first, problem.first.matrix
    places = _candidates(program)
    rows, columns, entries = entry_rows(matrix)[places], matrix.indices[places], matrix.data[places]
    others = matrix.copy()
    others.data[places] = 0.0
    others = others[rows]
    others.eliminate_zeros()
    cost, lower, upper = program.cost[columns], program.lower[columns], program.upper[columns]
    sides = np.where(cost * entries > 0, program.row_lower[rows], program.row_upper[rows])
    terms, constants = csr_array(others.multiply(-1 / entries[:, None])), sides / entries
    harmless = _keeps_digits(program, columns, constants, terms)
    least, most = activity_range(terms, program.lower, program.upper)
    with np.errstate(invalid="ignore"):  # where the side is infinite
        lower = np.where(constants + least >= lower, -np.inf, lower)
        upper = np.where(constants + most <= upper, np.inf, upper)
        ends = sides - entries * lower, sides - entries * upper
    pressed = ((cost > 0) & np.isinf(lower)) | ((cost < 0) & np.isinf(upper))
    defined = np.isfinite(sides) & (pressed | (program.row_lower == program.row_upper)[rows])
    free = np.isinf(lower) & np.isinf(upper)
    # A short row that must stay would gain nothing.
    long = np.diff(others.indptr) > math.sqrt(matrix.shape[1])
    chosen = np.flatnonzero(defined & harmless & (free | long))
    if not len(chosen):
        return None

    moved = np.zeros(matrix.shape[0])
    moved[rows[chosen]] = (cost / entries)[chosen]
    costs = program.cost - moved @ matrix
    costs[np.abs(costs) <= CANCELLATION * (np.abs(moved) @ abs(matrix))] = 0.0
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    row_lower[rows[chosen]], row_upper[rows[chosen]] = np.sort(np.array(ends)[:, chosen], axis=0)
    kept_columns = np.delete(np.arange(matrix.shape[1]), columns[chosen])
    kept_rows = np.delete(np.arange(matrix.shape[0]), rows[chosen][free[chosen]])
    changed = replace(program, cost=costs, row_lower=row_lower, row_upper=row_upper)
    reduced = changed.part(kept_columns, kept_rows, matrix[kept_rows][:, kept_columns])
    if program.curves is not None:
        places = np.searchsorted(kept_columns, np.arange(matrix.shape[1]))
        reduced = replace(reduced, curves=program.curves.moved(places))
    offset = problem.offset + float(cost[chosen] @ constants[chosen])
    definitions = columns[chosen], constants[chosen], terms[chosen]
    return Substituted(
        Problem(reduced, [], offset, problem.sense), kept_columns, kept_rows, *definitions, moved
    )


def _keeps_digits(program: Program, columns: Ints, constants: Floats, terms: csr_array) -> Flags:
    """Which columns' costs can move without large terms that cancel in the objective.

    A dear shortfall is a difference of large terms, and its small value would be lost in theirs.
    Terms of both signs are therefore taken only for a free column whose cost is no penalty.
    """
    least, most = activity_range(terms, program.lower.clip(max=0), program.upper.clip(min=0))
    one_sign = ((least == 0) & (constants >= 0)) | ((most == 0) & (constants <= 0))
    costs = np.abs(program.cost)
    plain = costs <= TAME * costs[costs > 0].min(initial=np.inf)
    plain &= np.isinf(program.lower) & np.isinf(program.upper)
    return one_sign | (plain | (costs == 0))[columns]


def _candidates(program: Program) -> Ints:
    """For each row that has continuous columns to itself, the entry of the likeliest total.

    That is the column with the fewest bounds, and then the one whose sign is rarest in the row.
    """
    matrix, rows = program.matrix, entry_rows(program.matrix)
    alone = np.bincount(matrix.indices, minlength=matrix.shape[1]) == 1
    alone &= ~program.integer & ~program.curved & (program.lower < program.upper)
    uncrossed = program.row_lower <= program.row_upper
    places = np.flatnonzero(alone[matrix.indices] & uncrossed[rows])
    signs = 2 * rows + (matrix.data > 0)
    bounds = np.isfinite([program.lower, program.upper]).sum(axis=0)[matrix.indices[places]]
    places = places[np.lexsort((np.bincount(signs)[signs[places]], bounds))]
    return places[np.unique(rows[places], return_index=True)[1]]

"""A row that sums over several pieces becomes a budget for each piece, and a row that adds them.

Proof. A solution of the given rows meets the new ones if each budget is what its piece uses. A
piece stays on the safe side of its budget, so a solution of the new rows meets the given ones. The
row that adds the budgets has the given row's dual, since their bounds are implied by the columns'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_isparse.core.problem import Floats, Ints, Problem, Solution, entry_rows
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.widening import with_columns


@dataclass(frozen=True, eq=False)
class Budgeted(Reduction):
    """The budgets are the last columns, and the pieces' rows on them are the last rows."""

    #: A row for each budget: what its piece uses, in the given columns.
    uses: csr_array

    def restore(self, solution: Solution) -> Solution:
        count, duals = self.uses.shape[0], solution.duals
        return Solution(solution.first[:-count], [], duals and Solution(duals.first[:-count], []))

    def carry(self, start: Solution) -> Floats:
        return np.append(start.first, self.uses @ start.first)


def with_budgets(problem: Problem, pieces: Ints) -> Budgeted | None:
    """Reduce a problem without blocks. `pieces` labels each column, with -1 for the first stage."""
    program, matrix = problem.first, problem.first.matrix
    (height, width), rows, labels = matrix.shape, entry_rows(matrix), pieces[matrix.indices]
    inside, some = labels >= 0, np.full(height, -1)
    some[rows[inside]] = labels[inside]
    shared = np.bincount(rows, inside & (labels != some[rows]), height) > 0
    moving = inside & shared[rows]
    if not moving.any():
        return None
    pairs, budgets = np.unique(rows[moving] * width + labels[moving], return_inverse=True)
    sums, count = pairs // width, len(pairs)
    uses = csr_array((matrix.data[moving], (budgets, matrix.indices[moving])), (count, width))
    rest = csr_array(
        (matrix.data * ~moving, matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    rest.eliminate_zeros()
    ones, numbers = np.ones(count), np.arange(count)
    adding = csr_array(hstack([rest, csr_array((ones, (sums, numbers)), (height, count))], "csr"))
    limiting = csr_array(hstack([uses, csr_array((-ones, (numbers, numbers)))], "csr"))
    least, most = activity_range(uses, program.lower, program.upper)
    wider = replace(with_columns(program, np.zeros(count), least, most, False), matrix=adding)
    sides = (np.where(np.isinf(s[sums]), s[sums], 0.0) for s in (wider.row_lower, wider.row_upper))
    reduced = wider.with_rows(limiting, *sides)
    return Budgeted(Problem(reduced, [], problem.offset, problem.sense), uses)

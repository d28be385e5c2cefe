"""A row in one continuous variable becomes a bound. Frameworks write most bounds as such rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints, Problem, Program, Solution
from pyomo_isparse.core.tolerances import NO_LIMIT
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.widening import only_rows


class BoundRows:
    """Some rows of a program that have one entry each, as bounds on their columns."""

    def __init__(self, program: Program, rows: Ints) -> None:
        starts, self._program = program.matrix.indptr[rows], program
        self.rows, self.columns = rows, program.matrix.indices[starts]
        self._entries = program.matrix.data[starts]

    def limits(self, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The lower and the upper bound that each row sets, with `shift` added to all rows."""
        sides = self._program.row_lower - shift, self._program.row_upper - shift
        one, other = (side[self.rows] / self._entries for side in sides)
        rising = self._entries > 0
        return np.where(rising, one, other), np.where(rising, other, one)

    def box(self, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The program's bounds, tightened by the rows. They may cross."""
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        least, most = self.limits(shift)
        np.maximum.at(lower, self.columns, least)
        np.minimum.at(upper, self.columns, most)
        return lower, upper

    def completed(self, duals: Floats, shift: Floats | float = 0.0) -> Floats:
        """Fill in these rows' `duals`, which are 0: a reduced cost goes to the tightest row."""
        reduced = (self._program.cost - duals @ self._program.matrix)[self.columns]
        (least, most), (lower, upper) = self.limits(shift), self.box(shift)
        at_lower = (reduced > 0) & (least == lower[self.columns]) & np.isfinite(least)
        at_upper = (reduced < 0) & (most == upper[self.columns]) & np.isfinite(most)
        binding, chosen = np.flatnonzero(at_lower | at_upper), np.full(len(lower), -1)
        chosen[self.columns[binding]] = binding
        chosen = chosen[chosen >= 0]
        duals[self.rows[chosen]] = reduced[chosen] / self._entries[chosen]
        return duals


@dataclass(frozen=True, eq=False)
class Bounded(Reduction):
    #: The rows that have become bounds, and the others.
    bounds: BoundRows
    kept: Ints

    def restore(self, solution: Solution) -> Solution:
        if solution.duals is None:
            return solution
        duals = np.zeros(len(self.kept) + len(self.bounds.rows))
        duals[self.kept] = solution.duals.first
        return solution._replace(duals=Solution(self.bounds.completed(duals), []))


def rows_as_bounds(problem: Problem) -> Bounded | None:
    """Reduce a problem without blocks. Rows that cross, or give a bound beyond all limits, stay."""
    program = problem.first
    single = BoundRows(program, np.flatnonzero(np.diff(program.matrix.indptr) == 1))
    lower, upper = single.box()
    sizes = np.abs(single.limits())
    sound = ((sizes < NO_LIMIT) | (sizes == np.inf)).all(axis=0)
    plain = ~program.integer & ~program.curved & (lower <= upper)
    bounds = BoundRows(program, single.rows[sound & plain[single.columns]])
    if not len(bounds.rows):
        return None
    lower, upper = bounds.box()
    kept = np.delete(np.arange(len(program.row_lower)), bounds.rows)
    reduced = replace(only_rows(program, kept), lower=lower, upper=upper)
    return Bounded(Problem(reduced, [], problem.offset, problem.sense), bounds, kept)

"""Blocks that are taken into the first stage. With all of them, that is the extensive form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import block_diag, csr_array

from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import (
    Block,
    Floats,
    Problem,
    Program,
    Solution,
    origin_of,
    program_blocks,
)
from pyomo_isparse.reductions.base import Reduction


@dataclass(frozen=True, eq=False)
class Absorbed(Reduction):
    """A problem whose first stage has taken in the columns and rows of some blocks."""

    #: The given indices of the blocks that remain, and of the others with their columns and rows.
    kept: list[int]
    widths: dict[int, int]
    heights: dict[int, int] = field(default_factory=dict)

    def restore(self, solution: Solution) -> Solution:
        duals = solution.duals and self._apart(solution.duals, self.heights)
        return self._apart(solution, self.widths)._replace(duals=duals)

    def carry(self, start: Solution) -> Floats:
        if len(start.recourse):
            return np.concatenate([start.first, *(start.recourse[index] for index in self.widths)])
        return np.append(start.first, np.full(sum(self.widths.values()), np.nan))

    def restore_scaled(self, values: Floats, duals: Floats | None = None) -> Solution:
        """Return the given problem's solution, from scaled values and duals of `problem.first`.

        Blocks that remain get no values.
        """
        problem, none = self.problem, [np.empty(0)] * len(self.kept)
        prices = None
        if duals is not None:
            prices = Solution(duals * problem.units.objective / problem.row_units, none)
        return self.restore(Solution(values * problem.units.columns, none, prices))

    def _apart(self, values: Solution, sizes: dict[int, int]) -> Solution:
        own = len(values.first) - sum(sizes.values())
        first, *parts, _ = np.split(values.first, np.cumsum([own, *sizes.values()]))
        recourse = dict(zip([*sizes, *self.kept], [*parts, *values.recourse], strict=True))
        return Solution(first, [recourse[index] for index in sorted(recourse)])


def absorb(problem: Problem, blocks: Sequence[int] | None = None) -> Absorbed:
    """Append the columns and rows of `blocks` to the first stage: by default, of all with rows."""
    taken = program_blocks(problem.blocks)
    if blocks is not None:
        taken = {index: taken[index] for index in blocks if index in taken}
    kept = [index for index in range(len(problem.blocks)) if index not in taken]
    widths = {index: block.width for index, block in taken.items()}
    heights = {index: len(block.program.row_lower) for index, block in taken.items()}
    first = joined(problem.first, list(taken.values())) if taken else problem.first
    origins = [origin_of(block) for block in taken.values()]
    columns = np.concatenate([problem.units.columns, *(own.units.columns for own in origins)])
    rows = [np.full(len(problem.first.row_lower), problem.row_units)]
    rows += map(np.full, heights.values(), (own.rows for own in origins))
    remaining = [problem.blocks[index] for index in kept]
    units = problem.units._replace(columns=columns)
    whole = Problem(first, remaining, problem.offset, problem.sense, units, np.concatenate(rows))
    return Absorbed(whole, kept, widths, heights)


def joined(first: Program, blocks: Sequence[Block]) -> Program:
    """The columns and rows of `first`, and then those of each block."""
    programs = [first, *(block.program for block in blocks)]

    def gathered(field: str) -> np.ndarray:
        return np.concatenate([getattr(program, field) for program in programs])

    def stacked(parts: list[tuple[csr_array, np.ndarray]]) -> csr_array:
        lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix, _ in parts)])
        entries = np.concatenate([matrix.data for matrix, _ in parts])
        columns = np.concatenate([columns for _, columns in parts])
        return csr_array((entries, columns, lengths.cumsum()), (len(lengths) - 1, starts[-1]))

    starts = np.cumsum([0, *(len(program.cost) for program in programs)])
    own = [(p.matrix, p.matrix.indices + start) for p, start in zip(programs, starts, strict=False)]
    links = [(block.technology, block.linking[block.technology.indices]) for block in blocks]
    unlinked = csr_array(first.matrix.shape), np.empty(0, np.int64)
    curves = [
        p.curves.moved(start + np.arange(len(p.cost)))
        for p, start in zip(programs, starts, strict=False)
        if p.curves is not None
    ]
    hessian = None
    if any(program.hessian is not None for program in programs):
        squares = [
            csr_array((len(p.cost), len(p.cost))) if p.hessian is None else p.hessian
            for p in programs
        ]
        hessian = csr_array(block_diag(squares, format="csr"))
    return Program(
        gathered("cost"),
        gathered("lower"),
        gathered("upper"),
        gathered("integer"),
        stacked(own) + stacked([unlinked, *links]),
        gathered("row_lower"),
        gathered("row_upper"),
        hessian,
        Curves.joined(curves),
    )

"""Blocks that are taken into the first stage. With all of them, that is the extensive form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from pyomo_isparse.core.problem import Block, Problem, Program, Solution, origin_of


class Absorbed(NamedTuple):
    """A problem whose first stage has taken in the columns and rows of some blocks."""

    problem: Problem
    #: The original indices of the blocks that remain, and of those taken in with their widths.
    kept: list[int]
    widths: dict[int, int]

    def restore(self, solution: Solution) -> Solution:
        """The solution of the original problem."""
        own = len(solution.first) - sum(self.widths.values())
        first, *parts, _ = np.split(solution.first, np.cumsum([own, *self.widths.values()]))
        recourse = dict(zip([*self.widths, *self.kept], [*parts, *solution.recourse], strict=True))
        return Solution(first, [recourse[index] for index in sorted(recourse)])


def absorb(problem: Problem, blocks: Sequence[int]) -> Absorbed:
    """Append these blocks' columns and rows to the first stage, in order."""
    taken = {index: block for index in blocks if isinstance(block := problem.blocks[index], Block)}
    kept = [index for index in range(len(problem.blocks)) if index not in taken]
    widths = {index: len(block.program.cost) for index, block in taken.items()}
    first = joined(problem.first, list(taken.values())) if taken else problem.first
    remaining = [problem.blocks[index] for index in kept]
    own = (origin_of(block).units.columns for block in taken.values())
    units = problem.units._replace(columns=np.concatenate([problem.units.columns, *own]))
    return Absorbed(Problem(first, remaining, problem.offset, problem.sense, units), kept, widths)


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
    )

"""A scenario as one program with named columns and rows, and the way to and from its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Ints, Problem, Program
from pyomo_isparse.structure.incidence import FIRST
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.structure.rounding import FixedTerms, without_rounding
from pyomo_isparse.structure.slicing import DROPPED, Slicer


class NamedProgram(NamedTuple):
    """A scenario's first and second stage together. It minimises, and has no constant."""

    program: Program
    columns: tuple[str, ...]
    rows: tuple[str, ...]
    #: Whether each row is known to point the same way in all scenarios, as in an SMPS file.
    oriented: bool = False
    #: Why no mean scenario can be made from it, if its source knows a reason.
    obstacle: str = ""

    def stored(self, store: Store) -> NamedProgram:
        """The same table, whose arrays and names are shared with equal ones in `store`."""
        return NamedProgram(store(self.program), store(self.columns), store(self.rows), *self[3:])


def selected(program: Program, columns: Ints | Sequence[int], rows: Ints) -> Program:
    """The part of `program` that has these columns and rows, in this order."""
    columns = np.asarray(columns, np.int64)
    part = program.part(columns, rows, program.matrix[rows][:, columns].sorted_indices())
    if program.hessian is None:
        return part
    hessian = program.hessian[columns][:, columns]
    return replace(part, hessian=hessian if hessian.nnz else None)


def curved_columns(program: Program) -> Flags:
    """Which columns have a quadratic cost."""
    if program.hessian is None:
        return np.zeros(len(program.cost), bool)
    return np.diff(program.hessian.indptr) > 0


def as_problem(program: Program, width: int, name: str) -> Problem:
    """Split `program` into a first stage of `width` columns, and one block for any others.

    A block is not both quadratic and integer, so then its integers join the first stage.
    """
    curved = curved_columns(program)
    early = (np.arange(len(curved)) < width) | (program.integer & curved.any())
    settled = ~early & ~curved & (program.lower == program.upper)
    offset, free = float(program.cost[settled] @ program.lower[settled]), np.flatnonzero(~settled)
    program, early, curved = _on_free(program, settled), early[free], curved[free]
    sizes = abs(program.matrix)
    needed = (np.diff(sizes.indptr) > 0) | (program.row_lower > 0) | (program.row_upper < 0)
    rows = np.where(sizes @ ~early > 0, 0, np.where(needed, FIRST, DROPPED))
    slicer = Slicer(program, np.where(early, FIRST, 0), rows, 1)
    if early.all() and not curved.any():
        return Problem(slicer.first(), [], offset)
    piece = slicer.piece(0, name)
    if program.hessian is not None:
        entries = program.hessian.tocoo()
        piece = slicer.with_nonlinear(piece, entries.row, entries.col, entries.data / 2)
    return Problem(slicer.first(), [piece.block], offset)


def _on_free(program: Program, settled: Flags) -> Program:
    """`program` without the `settled` columns, whose values go into the rows' sides."""
    values = np.where(settled, program.lower, 0.0)
    shift, fixed = program.matrix @ values, FixedTerms.of(program.matrix, values, values)
    rest = selected(program, np.flatnonzero(~settled), np.arange(len(shift)))
    rest = replace(rest, row_lower=rest.row_lower - shift, row_upper=rest.row_upper - shift)
    return without_rounding(rest, fixed)

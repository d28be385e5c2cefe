"""A scenario as one program with named columns and rows, and the way to and from its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, eye, vstack

from pyomo_isparse.core.problem import Block, Flags, Ints, Problem, Program
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.structure.rounding import FixedTerms, without_rounding


class Table(NamedTuple):
    """A scenario's first and second stage together. It minimises, and has no constant."""

    program: Program
    columns: tuple[str, ...]
    rows: tuple[str, ...]
    #: Whether each row is known to point the same way in all scenarios, as in an SMPS file.
    oriented: bool = False
    #: Why no mean scenario can be made from it, if its source knows a reason.
    obstacle: str = ""

    def stored(self, store: Store) -> Table:
        """The same, sharing its equal parts with other tables."""
        return Table(store(self.program), store(self.columns), store(self.rows), *self[3:])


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
    """The first `width` columns as a first stage, and the rest as one block, if there is a rest.

    A block is not both quadratic and integer, so then its integers follow those first columns.
    """
    curved = curved_columns(program)
    early = (np.arange(len(curved)) < width) | (program.integer & curved.any())
    settled = ~early & ~curved & (program.lower == program.upper)
    offset, free = float(program.cost[settled] @ program.lower[settled]), np.flatnonzero(~settled)
    program, early, curved = _on_free(program, settled), early[free], curved[free]
    sizes = abs(program.matrix)
    needed = (np.diff(sizes.indptr) > 0) | (program.row_lower > 0) | (program.row_upper < 0)
    late, outer, own = sizes @ ~early > 0, np.flatnonzero(early), np.flatnonzero(~early)
    first = selected(replace(program, hessian=None), outer, np.flatnonzero(needed & ~late))
    if not len(own) and not curved.any():
        return Problem(first, [], offset)

    # The first stage is linear, so the block gets copies of those with a quadratic cost.
    rows, copied = np.flatnonzero(late), np.flatnonzero(curved[outer])
    inner = selected(program, np.append(own, outer[copied]), rows)
    technology = program.matrix[rows][:, outer]
    if len(copied):
        mine, zeros = np.arange(len(inner.cost)) < len(own), np.zeros(len(copied))
        entries = block_diag([inner.matrix[:, : len(own)], eye(len(copied))], "csr")
        technology = vstack([technology, -eye(len(outer), format="csr")[copied]], format="csr")
        inner = replace(
            inner,
            cost=inner.cost * mine,
            integer=inner.integer & mine,
            matrix=csr_array(entries),
            row_lower=np.append(inner.row_lower, zeros),
            row_upper=np.append(inner.row_upper, zeros),
        )
    linking = np.unique(technology.indices).astype(np.int64)
    links = csr_array(technology[:, linking]).sorted_indices()
    return Problem(first, [Block(name, linking, inner, links)], offset)


def _on_free(program: Program, settled: Flags) -> Program:
    """Without the `settled` columns, whose values go into the sides as in reading a model."""
    values = np.where(settled, program.lower, 0.0)
    shift, fixed = program.matrix @ values, FixedTerms.of(program.matrix, values, values)
    rest = selected(program, np.flatnonzero(~settled), np.arange(len(shift)))
    rest = replace(rest, row_lower=rest.row_lower - shift, row_upper=rest.row_upper - shift)
    return without_rounding(rest, fixed)

"""Brings a block into one standard form, so that the other rewrites need to know no second one.

A row in one column and no link is that column's bound. A continuous column without a cost, in one
row alone, only widens that row. A column that a row holds at zero is left out. None of these
changes which values the remaining columns can take.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.core.reach import implied_bounds
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.sides import Links, one_sided, spare_room


def plain(block: Block, links: Links) -> Rewrite:
    """Rewrite a linear block without its bound rows, its free slacks and its idle columns."""
    bounded = _with_bounds(block)
    program, sides = bounded.program, one_sided(bounded, links)
    spare, _ = spare_room(sides.room, sides, program.lower, program.upper)
    idle = np.zeros(len(program.cost), bool)
    idle[sides.column[(sides.value > 0) & (spare[sides.row] <= 0)]] = True
    idle = (idle | (program.upper == 0)) & (program.lower == 0) & (program.upper >= 0)

    matrix = program.matrix
    free = ~idle & ~program.integer & (program.cost == 0) & (program.lower < program.upper)
    free &= np.bincount(matrix.indices, minlength=len(free)) == 1
    at = np.flatnonzero(free[matrix.indices] & (matrix.data != 0))
    rows, firsts = np.unique(entry_rows(matrix)[at], return_index=True)
    slacks, entries = matrix.indices[at[firsts]], matrix.data[at[firsts]]
    kept = ~idle
    kept[slacks] = False
    if kept.all():
        return Rewrite(bounded, same_columns)
    ends = entries * program.lower[slacks], entries * program.upper[slacks]
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    row_lower[rows] -= np.maximum(*ends)
    row_upper[rows] -= np.minimum(*ends)
    narrow = replace(
        program.part(kept, slice(None), matrix[:, kept]), row_lower=row_lower, row_upper=row_upper
    )
    back = partial(_with_slacks, bounded, kept, rows, at[firsts])
    return Rewrite(replace(bounded, program=narrow), back)


def same_columns(columns: Floats, _: Floats) -> Floats:
    """The way back from a rewrite that keeps the block's columns."""
    return columns


def _with_slacks(
    block: Block, kept: Flags, rows: Ints, at: Ints, columns: Floats, point: Floats
) -> Floats:
    """All columns of `block` from those `kept`. The slacks, whose entries are `at`, fill `rows`."""
    program, values = block.program, np.zeros(len(kept))
    values[kept], slacks, entries = columns, program.matrix.indices[at], program.matrix.data[at]
    if len(rows):
        rest = (program.matrix @ values + block.technology @ point)[rows]
        wanted = np.clip(0.0, program.row_lower[rows] - rest, program.row_upper[rows] - rest)
        values[slacks] = np.clip(wanted / entries, program.lower[slacks], program.upper[slacks])
    return values


def _with_bounds(block: Block) -> Block:
    """The block with its rows in one column, and in no link, turned into bounds."""
    program, matrix = block.program, block.program.matrix
    single = (np.diff(matrix.indptr) == 1) & (np.diff(block.technology.indptr) == 0)
    single[single] = matrix.data[matrix.indptr[:-1][single]] != 0
    if not single.any():
        return block
    lower, upper = row_bounds(program, single)
    if (lower > upper).any():  # perhaps by rounding alone, which the rows forgive
        return block
    rest = program.row_lower[~single], program.row_upper[~single]
    bounded = Program(program.cost, lower, upper, program.integer, matrix[~single], *rest)
    return replace(block, program=bounded, technology=block.technology[~single])


def row_bounds(program: Program, single: Flags) -> tuple[Floats, Floats]:
    """The columns' bounds, tightened by the rows in a `single` column. Integers' are whole."""
    lower, upper = implied_bounds(program, single)
    lower = np.where(program.integer, np.ceil(lower - ZERO), lower)
    return lower, np.where(program.integer, np.floor(upper + ZERO), upper)

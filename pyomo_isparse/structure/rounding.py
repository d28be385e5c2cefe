"""Makes the rows hold that only a solver's rounding in the model's data breaks.

A level that is carried over from an earlier solve, as a fixed variable or as a number, may lie a
hair beyond what the model's bounds allow. A side is moved only if its row cannot reach it, at all
or with whole numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.holding import allowance
from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.core.reach import activity_range, implied_bounds
from pyomo_isparse.core.tolerances import (
    CANCELLATION,
    HOLDS,
    LOOSEST,
    LOOSEST_INTEGRALITY,
    SMALL_LIMIT,
    SOLVER_PRIMAL,
)
from pyomo_isparse.reductions.absorbing import joined

#: Stands for infinity where a zero may multiply it.
_HUGE = 1e150
#: A smaller number may be a rounded zero. `HOLDS` itself is a common unit, and is taken as meant.
_ROUNDED_ZERO = HOLDS - SOLVER_PRIMAL


class FixedTerms(NamedTuple):
    """For each row, the summed sizes of the terms in fixed variables that its sides took in."""

    #: Those with fractional values. Whole values are exact, so a big-M gives a row no room.
    inexact: Floats
    #: How far the terms may be from those written, by cancellation and by snapping.
    error: Floats

    @staticmethod
    def of(matrix: csr_array, values: Floats, written: Floats) -> FixedTerms:
        """Sum the terms. `values` are the `written` ones after snapping, and 0 for free columns."""
        if not (values.any() or written.any()):
            return FixedTerms(*np.zeros((2, matrix.shape[0])))
        sizes = np.abs(values)
        errors = CANCELLATION * sizes + np.abs(values - written)
        return FixedTerms(*(abs(matrix) @ np.column_stack([sizes * (sizes % 1 > 0), errors])).T)


def without_rounding(program: Program, fixed: FixedTerms | None = None) -> Program:
    """`program`, with each side that its row misses by rounding moved to where the row gets.

    Its matrix stores no zeros.
    """
    fixed = fixed or FixedTerms(*np.zeros((2, len(program.row_lower))))
    program = _with_whole_sides(program)
    box = _implied_box(program)
    if not any(len(rows) for _, _, rows in _missed(program, box)):
        return program  # and the wider box of the bounds alone has no miss either
    moved = _within_reach(program, fixed, np.column_stack([program.lower, program.upper]))
    return _within_reach(moved, fixed, box if moved is program else _implied_box(moved))


def blocks_without_rounding(first: Program, blocks: Sequence[Block]) -> list[Block]:
    """`blocks`, with their sides moved as they would be in the extensive form with `first`."""
    whole = without_rounding(joined(first, blocks))
    starts = np.cumsum([len(first.row_lower), *(len(b.program.row_lower) for b in blocks)])
    lowers, uppers = (np.split(side, starts)[1:-1] for side in (whole.row_lower, whole.row_upper))
    return [
        replace(block, program=replace(block.program, row_lower=lower, row_upper=upper))
        for block, lower, upper in zip(blocks, lowers, uppers, strict=True)
    ]


def _within_reach(program: Program, fixed: FixedTerms, box: Floats) -> Program:
    """Move the sides that rows miss by rounding, with each column between its two ends in `box`."""
    missed, box = _missed(program, box), box.clip(-_HUGE, _HUGE)
    if not any(len(rows) for _, _, rows in missed):
        return program
    near_zero = [
        at[np.abs([side[at], reach[at]]).max(0) < _ROUNDED_ZERO] for side, reach, at in missed
    ]
    magnitudes = _magnitudes(program, np.concatenate(near_zero))
    for side, reach, rows in missed:
        near = _within_rounding(program, fixed, box, magnitudes, rows, side[rows], reach[rows])
        side[rows[near]] = reach[rows[near]]
    return replace(program, row_lower=missed[0][0], row_upper=missed[1][0])


def _missed(program: Program, box: Floats) -> list[tuple[Floats, Floats, Ints]]:
    """For lower and upper sides: a copy, how far the rows get in `box`, and which fall short."""
    least, most = activity_range(program.matrix, *box.clip(-_HUGE, _HUGE).T)
    return [
        (side.copy(), reach, np.flatnonzero(sign * (side - reach) > CANCELLATION * np.abs(reach)))
        for side, reach, sign in ((program.row_lower, most, 1), (program.row_upper, least, -1))
    ]


def _with_whole_sides(program: Program) -> Program:
    """Round the sides of rows in integers alone, so that `n >= 2.0000001` asks for 2.

    A side moves to the nearest multiple of its row's smallest coefficient, if it all but is one.
    """
    if not program.integer.any():
        return program
    free = program.lower < program.upper
    # Most rows end with a continuous column, and need no closer look.
    rows = np.flatnonzero(np.diff(program.matrix.indptr))
    lasts = program.matrix.indices[program.matrix.indptr[rows + 1] - 1]
    rows = rows[(~free | program.integer)[lasts]]
    kinds = np.column_stack([free & ~program.integer, free])
    continuous, any_free = (abs(program.matrix[rows]) @ kinds).T
    rows = rows[(continuous == 0) & (any_free > 0)]
    if not len(rows):
        return program
    part = program.matrix[rows]
    shift = part @ np.where(free, 0.0, program.lower)
    sizes = np.where(free[part.indices], np.abs(part.data), np.inf)
    steps = np.minimum.reduceat(sizes, part.indptr[:-1])
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    for side, sign in (lower, 1), (upper, -1):
        given = side[rows].clip(-_HUGE, _HUGE) - shift
        whole = steps * np.round(given / steps)
        misses = sign * (given - whole)
        room = np.minimum(allowance(whole), LOOSEST_INTEGRALITY * steps)
        moved = (misses > CANCELLATION * (np.abs(whole) + np.abs(shift))) & (misses <= room)
        side[rows[moved]] = (whole + shift)[moved]
    return replace(program, row_lower=lower, row_upper=upper)


def _implied_box(program: Program) -> Floats:
    """Each column's two bounds, tightened by rows in one or two columns as far as those allow."""
    lengths = np.diff(program.matrix.indptr)
    lower, upper = implied_bounds(program, (lengths == 1) | (lengths == 2))
    return np.column_stack([np.minimum(lower, program.upper), np.maximum(upper, program.lower)])


def _within_rounding(
    program: Program,
    fixed: FixedTerms,
    box: Floats,
    magnitudes: Floats,
    rows: Ints,
    sides: Floats,
    reach: Floats,
) -> Flags:
    """Which of `rows`, that get as far as `reach`, miss their `sides` by a solver's rounding.

    A miss in the last digits of the free terms needs no help, and an equation stays one.
    """
    part, count, misses = program.matrix[rows], len(rows), np.abs(sides - reach)
    owners, columns, sizes = entry_rows(part), part.indices, np.abs(part.data)
    at_upper = (sides > reach)[owners] == (part.data > 0)
    ends = box[columns, at_upper.astype(int)]
    terms = sizes * np.abs(ends)
    inexact = np.bincount(owners, terms * ~program.integer[columns], count) + fixed.inexact[rows]
    limits = np.minimum(np.abs(sides), np.abs(reach))
    limits[limits <= HOLDS] = 0.0  # both may be the rounding of a zero
    # A row whose coefficients are all tiny is in small units, and so is the rounding in it.
    steepest = np.where(np.diff(part.indptr) > 0, 0.0, 1.0)
    np.maximum.at(steepest, owners, sizes)
    room = allowance(limits, inexact) * np.minimum(steepest / SMALL_LIMIT, 1.0)
    # Plain numbers may be in units in which the whole allowance is a large amount. Values from a
    # solver show as fixed variables, here or in a neighbouring row, or as columns of one value.
    free = ends != np.where(at_upper, program.lower[columns], program.upper[columns])
    # The row `x <= 0` meets a declared bound as another bound would.
    declared = ends == np.where(at_upper, program.upper[columns], program.lower[columns])
    free &= ~(declared & ((sides == 0) & (np.diff(part.indptr) == 1))[owners])
    beside = (abs(program.matrix).T @ fixed.inexact > 0)[columns]
    plain = (fixed.inexact[rows] == 0) & (np.bincount(owners, beside, count) == 0)
    plain &= np.bincount(owners, free, count) > 0
    spans = np.bincount(owners, sizes * magnitudes[columns], count)
    room[plain] = np.minimum(room, LOOSEST * spans)[plain]
    room += fixed.error[rows]
    return (misses <= room) & (misses > CANCELLATION * np.bincount(owners, terms, count))


def _magnitudes(program: Program, missed: Ints) -> Floats:
    """How large each column gets, to judge by all that cannot be the rounding of a zero.

    Otherwise `x <= -1e-8` against `x >= 0` would itself be the evidence that x is in tiny units.
    A column of which nothing is known is taken to be like the other continuous ones, for which
    only the `missed` rows are left out. Without any, it may miss by what every solver accepts.
    """
    sides = np.abs([program.row_lower, program.row_upper])
    tiny = np.flatnonzero(((sides > 0) & (sides < _ROUNDED_ZERO)).any(axis=0))
    own, known = _sizes_without(program, np.append(missed, tiny)), _sizes_without(program, missed)
    known = np.sort(known[(known > 0) & ~program.integer])
    usual = known[(len(known) - 1) // 2] if len(known) else SOLVER_PRIMAL / LOOSEST
    return np.where(own > 0, own, usual)


def _sizes_without(program: Program, rows: Ints) -> Floats:
    """The largest value that each column's bounds, or a side of any but these `rows`, suggest."""
    lower, upper, matrix = program.row_lower.copy(), program.row_upper.copy(), program.matrix
    lower[rows], upper[rows] = -np.inf, np.inf
    box = np.abs(_implied_box(replace(program, row_lower=lower, row_upper=upper)))
    largest, sides = (
        np.where(ends < _HUGE, ends, 0.0).max(axis=0) for ends in (box.T, np.abs([lower, upper]))
    )
    np.maximum.at(largest, matrix.indices, sides[entry_rows(matrix)] / np.abs(matrix.data))
    return largest

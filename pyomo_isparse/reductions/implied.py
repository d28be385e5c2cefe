"""Column bounds that move with a binary.

Q may be any function that is right at integer points. Where a binary switches a column off, and
the column never needs more than u, the bound `y <= u x` leaves those values alone and raises Q
in between. A row may also lower that bound to v while a second binary is off, as a ramp does in
the hour of a start. Then `y <= v x + (u - v) x'`, which holds at each of the four vertices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import FRACTIONAL, INTEGRALITY
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.sides import Links, Sides, needed, one_sided, spare_room


@dataclass(frozen=True, eq=False)
class Recourse:
    """A block whose column j has the upper bound `program.upper[j] + step[j] * x[switch[j]]`.

    `switch[j]` is a position in the block's linking variables, or -1 for a bound that stays.
    """

    program: Program
    technology: csr_array
    switch: Ints
    step: Floats
    #: The rewrites that led here from the block, in order.
    rewrites: tuple[Rewrite, ...] = ()
    #: Whether rows have been added that move a column's bound with binaries.
    has_bound_rows: bool = False

    @property
    def is_tightened(self) -> bool:
        return self.has_bound_rows or bool((self.switch >= 0).any())

    def at(self, point: Floats) -> Program:
        """The program with the bounds and sides that it has at the linking `point`."""
        program, shift = self.program, self.technology @ point
        moves = self.step * np.append(point, 0.0)[self.switch]
        sides = {"row_lower": program.row_lower - shift, "row_upper": program.row_upper - shift}
        return replace(program, upper=np.maximum(program.upper + moves, program.lower), **sides)

    def restored(self, columns: Floats, point: Floats) -> Floats:
        """The block's own columns, for a solution at `point`."""
        for rewrite in reversed(self.rewrites):
            columns = rewrite.back(columns, point)
        return columns


def unchanged(block: Block) -> Recourse:
    """The block as its author wrote it."""
    return Recourse(block.program, block.technology, *_resting(len(block.program.cost)))


@lru_cache(maxsize=8)
def _resting(width: int) -> tuple[Ints, Floats]:
    """The switches and steps of bounds that stay. Many blocks share them."""
    return np.full(width, -1), np.zeros(width)


def tighten(block: Block, lower: Floats, upper: Floats, binary: Flags) -> Recourse:
    """The block with its implied bounds, given the bounds and kinds of its linking variables."""
    program = block.program
    entries = one_sided(block, Links(lower, upper, binary & (upper > lower)))
    row, column, value = entries.row, entries.column, entries.value
    rising = value > 0
    # What a side leaves for its columns above their lower bounds, when its binary is off.
    spare, error = spare_room(entries.off, entries, program.lower, program.upper)
    switched = rising & ((entries.binary >= 0) & (np.abs(spare) <= error) & np.isfinite(spare))[row]
    if not switched.any():
        return unchanged(block)

    most = needed(program, entries)
    needs = np.maximum(most - program.lower, 0.0, where=most > -np.inf, out=np.zeros(len(most)))
    row, column = row[switched], column[switched]
    allowed = np.abs(entries.weight[row]) / value[switched]
    share = needs[column] / allowed
    gains = share < 1 - INTEGRALITY
    further, by = _switched_in_turn(block, entries, row, column, allowed, needs)
    paired = _paired_bounds(block, entries, row, column, np.minimum(allowed, needs[column]))
    program = _without(program, _superseded(entries, row[gains], share[gains]))
    row, column = np.append(row[gains], by), np.append(column[gains], further)
    switch, on_at_one, reach = entries.binary[row], entries.weight[row] < 0, needs[column]
    at_zero = program.lower[column] + np.where(on_at_one, 0.0, reach)
    step = np.where(on_at_one, reach, -reach)

    # A column has room for one moving bound. Further ones become rows.
    _, leading = np.unique(column, return_index=True)
    own, width = replace(program, upper=program.upper.copy()), len(program.cost)
    moving = Recourse(own, block.technology, np.full(width, -1), np.zeros(width))
    moving.switch[column[leading]] = switch[leading]
    moving.step[column[leading]] = step[leading]
    moving.program.upper[column[leading]] = at_zero[leading]
    rest = np.flatnonzero((switch != moving.switch[column]) | (step != moving.step[column]))
    if len(rest):
        terms = step[rest][:, None], switch[rest][:, None]
        moving = _with_bound_rows(moving, _BoundRows(column[rest], at_zero[rest], *terms))
    return _with_bound_rows(moving, paired) if len(paired.columns) else moving


class _BoundRows(NamedTuple):
    """The rows `y[column] <= constant + steps @ x[switches]`, one for each entry of `columns`."""

    columns: Ints
    constants: Floats
    steps: Floats
    switches: Ints


def _with_bound_rows(recourse: Recourse, bounds: _BoundRows) -> Recourse:
    (count, each), technology = bounds.steps.shape, recourse.technology
    starts, width = np.arange(count + 1), len(recourse.step)
    rows = csr_array((np.ones(count), bounds.columns, starts), (count, width))
    entries = -bounds.steps.ravel(), bounds.switches.ravel(), each * starts
    links = csr_array(entries, (count, technology.shape[1]))
    links.eliminate_zeros()
    links.sort_indices()
    program = recourse.program.with_rows(rows, np.full(count, -np.inf), bounds.constants)
    technology = vstack([technology, links], "csr")
    return replace(recourse, program=program, technology=technology, has_bound_rows=True)


@np.errstate(invalid="ignore")
def _paired_bounds(
    block: Block, entries: Sides, sides: Ints, columns: Ints, reaches: Floats
) -> _BoundRows:
    """The bounds on switched columns that fall when another binary switches another column off.

    `sides` switch `columns` off, and else let them reach so far above their lower bounds.
    """
    lower, count = block.program.lower, len(entries.room)
    by, most = np.full(len(lower), -1), np.zeros(len(lower))
    by[columns], most[columns] = sides, reaches
    falling, source = entries.value < 0, np.full(count, -1)
    source[entries.row[falling]] = by[entries.column[falling]]
    source[np.bincount(entries.row[falling], minlength=count) != 1] = -1
    spare, error = spare_room(entries.room, entries, lower, lower)
    at = np.flatnonzero(~falling & (source[entries.row] >= 0) & (by[entries.column] >= 0))
    row, column = entries.row[at], entries.column[at]
    lowered = np.where(np.abs(spare) <= error, 0.0, spare + error)[row] / entries.value[at]
    pair = np.column_stack([by[column], source[row]])
    kept = (lowered >= 0) & (lowered < (1 - FRACTIONAL) * most[column])
    kept &= np.isfinite(spare)[row]
    kept &= entries.binary[pair[:, 0]] != entries.binary[pair[:, 1]]
    column, pair = column[kept], pair[kept]
    rises = np.column_stack([lowered[kept], most[column] - lowered[kept]])
    on_at_one = entries.weight[pair] < 0
    constants = lower[column] + (rises * ~on_at_one).sum(axis=1)
    return _BoundRows(column, constants, np.where(on_at_one, rises, -rises), entries.binary[pair])


@np.errstate(invalid="ignore")
def _switched_in_turn(
    block: Block, entries: Sides, sides: Ints, columns: Ints, allowed: Floats, needs: Floats
) -> tuple[Ints, Ints]:
    """The columns that go off with a switched one, as flows do with their capacity.

    `sides` switch `columns` off, and else allow them so much above their lower bounds. Returns
    each further column that `needs` less than it is allowed, and the side that switches it.
    """
    program, count = block.program, len(entries.room)
    by, most = np.full(len(needs), -1), np.zeros(len(needs))
    by[columns], most[columns] = sides, np.minimum(allowed, needs[columns])
    falling = entries.value < 0
    row, column, value = entries.row[falling], entries.column[falling], entries.value[falling]
    source, room = np.full(count, -1), np.zeros(count)
    source[row], room[row] = by[column], -value * most[column]
    spare, error = spare_room(entries.room, entries, program.lower, program.lower)
    shut = (np.bincount(row, minlength=count) == 1) & (source >= 0) & np.isfinite(spare)
    shut &= (np.abs(spare) <= error) & np.tile(np.diff(block.technology.indptr) == 0, 2)
    at = np.flatnonzero(~falling & shut[entries.row] & (by[entries.column] < 0))
    at = at[
        needs[entries.column[at]] * entries.value[at] < (1 - INTEGRALITY) * room[entries.row[at]]
    ]
    return entries.column[at], source[entries.row[at]]


def _superseded(entries: Sides, bounded: Ints, shares: Floats) -> Flags:
    """The sides that say no more than their columns' new bounds. That rids the block of big-Ms."""
    count = len(entries.room)
    columns = np.bincount(entries.row, minlength=count)
    whole = (np.bincount(bounded, minlength=count) == columns) & (columns > 0)
    return whole & (np.bincount(bounded, shares, count) <= 1) & (entries.off == entries.tightest)


def _without(program: Program, sides: Flags) -> Program:
    """`program` without these sides, of which the upper ones are listed first."""
    if not sides.any():
        return program
    upper, lower = np.split(sides, 2)
    return replace(
        program,
        row_lower=np.where(lower, -np.inf, program.row_lower),
        row_upper=np.where(upper, np.inf, program.row_upper),
    )

"""Column bounds that move with a binary.

Q may be any function that is right at integer points. Where a binary switches a column off, and
the column never needs more than u, the bound `y <= u x` leaves those values alone and raises Q
in between.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.problem import Block, Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.tolerances import CANCELLATION, INTEGRALITY


@dataclass(frozen=True, eq=False)
class Recourse:
    """A block whose column j has the upper bound `program.upper[j] + step[j] * x[switch[j]]`.

    `switch[j]` is a position in the block's linking variables, or -1 for a bound that stays.
    """

    program: Program
    technology: csr_array
    switch: Ints
    step: Floats


class _Entries(NamedTuple):
    """The entries of the finite sides of all rows, each side written as `a y + t x <= b`."""

    row: Ints
    column: Ints
    value: Floats
    #: For each side: b less the least that `t x` can be, and b less the most.
    room: Floats
    tightest: Floats
    #: For each side with exactly one binary: its position (else -1), and its coefficient.
    binary: Ints
    weight: Floats
    #: `room` with that binary at the value that tightens the side.
    off: Floats


def unchanged(block: Block) -> Recourse:
    """The block as its author wrote it."""
    width = len(block.program.cost)
    return Recourse(block.program, block.technology, np.full(width, -1), np.zeros(width))


def tighten(block: Block, lower: Floats, upper: Floats, binary: Flags) -> Recourse:
    """The block with its implied bounds, given the bounds and kinds of its linking variables."""
    program = block.program
    entries = _one_sided(block, lower, upper, binary & (upper > lower))
    row, column, value = entries.row, entries.column, entries.value
    rising = value > 0
    # What a side leaves for its columns above their lower bounds, when its binary is off.
    spare, error = _spare(entries.off, entries, program.lower, program.upper)
    switched = rising & ((entries.binary >= 0) & (np.abs(spare) <= error) & np.isfinite(spare))[row]
    if not switched.any():
        return unchanged(block)

    needed = _needed(program, entries)
    row, column = row[switched], column[switched]
    reach = needed[column] - program.lower[column]
    share = np.maximum(reach, 0.0) * value[switched] / np.abs(entries.weight[row])
    gains = share < 1 - INTEGRALITY
    row, column, reach = row[gains], column[gains], np.maximum(reach[gains], 0.0)
    program = _without(program, _superseded(entries, row, share[gains]))
    switch, on_at_one = entries.binary[row], entries.weight[row] < 0
    at_zero = program.lower[column] + np.where(on_at_one, 0.0, reach)
    step = np.where(on_at_one, reach, -reach)

    # A column has room for one moving bound. Further ones become rows.
    _, leading = np.unique(column, return_index=True)
    moving = replace(unchanged(block), program=replace(program, upper=program.upper.copy()))
    moving.switch[column[leading]] = switch[leading]
    moving.step[column[leading]] = step[leading]
    moving.program.upper[column[leading]] = at_zero[leading]
    rest = np.flatnonzero((switch != moving.switch[column]) | (step != moving.step[column]))
    if not len(rest):
        return moving
    starts = np.arange(len(rest) + 1)
    rows = csr_array((np.ones(len(rest)), column[rest], starts), (len(rest), len(program.cost)))
    links = csr_array((-step[rest], switch[rest], starts), (len(rest), len(lower)))
    extended = replace(
        moving.program,
        matrix=vstack([program.matrix, rows], format="csr"),
        row_lower=np.concatenate([program.row_lower, np.full(len(rest), -np.inf)]),
        row_upper=np.concatenate([program.row_upper, at_zero[rest]]),
    )
    return replace(moving, program=extended, technology=vstack([block.technology, links], "csr"))


def _superseded(entries: _Entries, bounded: Ints, shares: Floats) -> Flags:
    """The sides that say no more than their columns' new bounds. That rids the block of big-Ms."""
    count = len(entries.room)
    columns = np.bincount(entries.row, minlength=count)
    whole = (np.bincount(bounded, minlength=count) == columns) & (columns > 0)
    return whole & (np.bincount(bounded, shares, count) <= 1) & (entries.off == entries.tightest)


def _without(program: Program, sides: Flags) -> Program:
    if not sides.any():
        return program
    upper, lower = np.split(sides, 2)
    return replace(
        program,
        row_lower=np.where(lower, -np.inf, program.row_lower),
        row_upper=np.where(upper, np.inf, program.row_upper),
    )


def _one_sided(block: Block, lower: Floats, upper: Floats, binary: Flags) -> _Entries:
    program, count = block.program, len(block.program.row_lower)
    bound = np.concatenate([program.row_upper, -program.row_lower])

    def sides(matrix: csr_array) -> tuple[Ints, Ints, Floats]:
        row = entry_rows(matrix)
        row = np.concatenate([row, row + count])
        value = np.concatenate([matrix.data, -matrix.data])
        kept = np.isfinite(bound[row]) & (value != 0)
        return row[kept], np.tile(matrix.indices, 2)[kept], value[kept]

    own = sides(program.matrix)
    row, link, value = sides(block.technology)
    least = np.bincount(row, value * np.where(value > 0, lower[link], upper[link]), 2 * count)
    most = np.bincount(row, value * np.where(value > 0, upper[link], lower[link]), 2 * count)
    which, weight = np.full(2 * count, -1), np.zeros(2 * count)
    alone = binary[link] & (np.bincount(row[binary[link]], minlength=2 * count)[row] == 1)
    which[row[alone]], weight[row[alone]] = link[alone], value[alone]
    bound = np.where(np.isfinite(bound), bound, 0.0)  # such sides have no entries
    terms = value * np.where(value > 0, lower[link], upper[link])
    terms[alone] = np.maximum(value[alone], 0.0)
    off = bound - np.bincount(row, terms, 2 * count)
    return _Entries(*own, bound - least, bound - most, which, weight, np.asarray(off, float))


def _spare(room: Floats, entries: _Entries, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Each side's room less its least activity, and the rounding error of that difference."""
    terms = entries.value * np.where(
        entries.value > 0, lower[entries.column], upper[entries.column]
    )
    count = len(entries.room)
    mass = np.abs(room) + np.bincount(entries.row, np.abs(terms), count)
    return room - np.bincount(entries.row, terms, count), np.multiply(
        CANCELLATION, mass, dtype=float
    )


def _needed(program: Program, entries: _Entries) -> Floats:
    """Upper bounds that some optimal solution obeys, whatever the first stage is."""
    row, column, value = entries.row, entries.column, entries.value
    rising = value > 0
    upper = program.upper.copy()
    # A column that costs something needs no more than what satisfies, alone, each side that it
    # helps: above that, lowering it breaks no row and raises no cost.
    lowerable = program.cost >= 0
    if program.hessian is not None:
        lowerable &= np.diff(program.hessian.indptr) == 0
    for _ in range(2):
        spare, error = _spare(entries.room, entries, program.lower, upper)
        with np.errstate(invalid="ignore"):
            implied = program.lower[column] + (spare + error)[row] / value
        usable = rising & np.isfinite(implied)
        np.minimum.at(upper, column[usable], implied[usable])
        upper = np.where(program.integer, np.floor(upper + INTEGRALITY), upper)

        terms = value * np.where(rising, upper[column], program.lower[column])
        count = len(entries.room)
        shortfall = np.bincount(row, terms, count) - entries.tightest
        mass = np.bincount(row, np.abs(terms), count) + np.abs(entries.tightest)
        with np.errstate(invalid="ignore"):
            enough = program.lower[column] - (shortfall + CANCELLATION * mass)[row] / value
        asked = program.lower.copy()
        np.maximum.at(
            asked, column[~rising], np.nan_to_num(enough[~rising], nan=np.inf, posinf=np.inf)
        )
        asked = np.where(program.integer, np.ceil(asked), asked)
        upper = np.where(lowerable & np.isfinite(asked), np.minimum(upper, asked), upper)
    return upper

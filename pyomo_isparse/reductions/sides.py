"""A block's rows as one-sided inequalities, and the bounds that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.core.tolerances import CANCELLATION, INTEGRALITY


class Links(NamedTuple):
    """The bounds of a block's linking variables, and which are binaries that are not fixed."""

    lower: Floats
    upper: Floats
    binary: Flags

    @staticmethod
    def of(block: Block, first: Program) -> Links:
        lower, upper = first.lower[block.linking], first.upper[block.linking]
        return Links(lower, upper, first.integer[block.linking] & (lower == 0) & (upper == 1))


class Sides(NamedTuple):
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


def one_sided(block: Block, links: Links) -> Sides:
    """The block's rows as inequalities: first every upper side, and then every lower one."""
    lower, upper, binary = links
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
    terms = value * np.where(value > 0, lower[link], upper[link])
    least = np.bincount(row, terms, 2 * count)
    most = np.bincount(row, value * np.where(value > 0, upper[link], lower[link]), 2 * count)
    which, weight = np.full(2 * count, -1), np.zeros(2 * count)
    alone = binary[link] & (np.bincount(row[binary[link]], minlength=2 * count)[row] == 1)
    which[row[alone]], weight[row[alone]] = link[alone], value[alone]
    bound = np.where(np.isfinite(bound), bound, 0.0)  # such sides have no entries
    terms[alone] = np.maximum(value[alone], 0.0)
    off = bound - np.bincount(row, terms, 2 * count)
    return Sides(*own, bound - least, bound - most, which, weight, np.asarray(off, float))


def spare_room(room: Floats, entries: Sides, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Each side's room less its least activity, and the rounding error of that difference."""
    row, column, value = entries.row, entries.column, entries.value
    terms = value * np.where(value > 0, lower[column], upper[column])
    mass = np.abs(room) + np.bincount(row, np.abs(terms), len(room))
    return room - np.bincount(row, terms, len(room)), (CANCELLATION * mass).astype(float)


def needed(program: Program, entries: Sides) -> Floats:
    """Upper bounds that some optimal solution obeys, whatever the first stage is."""
    row, column, value = entries.row, entries.column, entries.value
    rising = value > 0
    upper = program.upper.copy()
    # A column that costs something needs no more than what satisfies, alone, each side that it
    # helps: above that, lowering it breaks no row and raises no cost.
    lowerable = (program.cost >= 0) & ~program.curved
    for _ in range(2):
        upper = np.minimum(upper, implied_upper(entries, program.lower, upper))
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


def implied_upper(sides: Sides, lower: Floats, upper: Floats) -> Floats:
    """Each column's least upper bound from one side, with the other columns within these bounds."""
    spare, error = spare_room(sides.room, sides, lower, upper)
    with np.errstate(invalid="ignore"):
        implied = lower[sides.column] + (spare + error)[sides.row] / sides.value
    usable, least = (sides.value > 0) & np.isfinite(implied), np.full(len(lower), np.inf)
    np.minimum.at(least, sides.column[usable], implied[usable])
    return least

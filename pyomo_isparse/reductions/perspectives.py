"""Finds the binaries that switch a curve's argument off, and makes the curve a perspective.

If z = 0 holds t at t0, a tangent of f may be tilted in z until it meets f(t0) there. Those tilted
tangents are the perspective cuts, and together they are the curve z f(t0 + (t - t0) / z) +
(1 - z) f(t0). It agrees with f at z = 0 and z = 1, and is higher in between.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import Block, Floats, Ints, Program, entry_rows
from pyomo_isparse.core.tolerances import CANCELLATION, STEEPNESS
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.sides import Links, Sides, implied_upper, one_sided, spare_room
from pyomo_isparse.reductions.squares import with_squares_as_curves
from pyomo_isparse.reductions.widening import stacked, with_columns, with_program

NAME = "perspective tangents"
_NONE = -1


def rewrite(block: Block, links: Links, tilting: bool = True) -> Rewrite:
    """The block with a linear cost, and if `tilting` with perspectives in its binary links.

    Its new columns and rows come last. Each switch has a column, which a row ties to its link.
    """
    own, sides = block.program, one_sided(block, links)
    upper = np.minimum(own.upper, implied_upper(sides, own.lower, own.upper))
    program = with_squares_as_curves(own, np.maximum(upper, own.lower))
    widened, name = with_program(block, program), ""
    if tilting and program.curves is not None and links.binary.any():
        tilted = _tilted(widened, *_switches(widened, sides))
        widened, name = tilted, NAME if tilted is not widened else ""
    return Rewrite(widened, _Truncation(block.width), name)


def with_perspectives(program: Program) -> Program:
    """`program` with a linear cost and perspectives in its own binaries, as in `rewrite`."""
    binaries = np.flatnonzero(program.binary & (program.lower < program.upper))
    matrix, inner = program.matrix.copy(), np.isin(program.matrix.indices, binaries)
    matrix.data[inner] = 0.0
    matrix.eliminate_zeros()
    block = Block("", binaries, replace(program, matrix=matrix), program.matrix[:, binaries])
    ones = np.ones(len(binaries))
    block = rewrite(block, Links(0 * ones, ones, ones > 0)).block
    places = (ones, binaries, np.arange(len(binaries) + 1))
    linked = block.technology @ csr_array(places, (len(binaries), block.width))
    return replace(block.program, matrix=csr_array(block.program.matrix + linked))


class _Truncation:
    """The way back from a rewrite that only appends columns."""

    def __init__(self, width: int) -> None:
        self._width = width

    def __call__(self, columns: Floats, point: Floats) -> Floats:
        return columns[: self._width]


def _switches(block: Block, sides: Sides) -> tuple[Ints, Floats]:
    """For each column a switch that fixes it, or _NONE, and the value at which it does so.

    A switch is twice a link's position, plus 1 if that link fixes the column at 1 and not at 0.
    """
    program, width = block.program, block.width
    spare, error = spare_room(sides.off, sides, program.lower, program.upper)
    switched = sides.binary[sides.row] >= 0
    row, column, value = sides.row[switched], sides.column[switched], sides.value[switched]
    alone = np.bincount(sides.row, minlength=len(spare))[row] == 1
    end = np.where(value > 0, program.lower[column], program.upper[column])
    with np.errstate(invalid="ignore"):
        tight = (np.abs(spare) <= error)[row] & np.isfinite(spare[row])
        limit = np.where(alone, sides.off[row] / value, np.where(tight, end, value * np.inf))
    switch = 2 * sides.binary[row] + (sides.weight[row] > 0)
    pairs, places = np.unique(switch * width + column, return_inverse=True)
    low, high = program.lower[pairs % width], program.upper[pairs % width]
    np.minimum.at(high, places[value > 0], limit[value > 0])
    np.maximum.at(low, places[value < 0], limit[value < 0])
    with np.errstate(invalid="ignore"):
        fixed = np.abs(high - low) <= CANCELLATION * np.minimum(np.abs(low), np.abs(high))
    fixed &= np.isfinite(low)
    switches, values = np.full(width, _NONE), np.zeros(width)
    switches[pairs[fixed] % width], values[pairs[fixed] % width] = pairs[fixed] // width, low[fixed]
    _through_equations(block, switches, values)
    return switches, values


def _through_equations(block: Block, switches: Ints, values: Floats) -> None:
    """Give a switch to each column that an equation makes of others with that one switch."""
    program, matrix = block.program, block.program.matrix
    plain = (program.row_lower == program.row_upper) & (np.diff(block.technology.indptr) == 0)
    rows, own, count = entry_rows(matrix), switches[matrix.indices], len(plain)
    least, most = np.full(count, np.iinfo(np.int64).max), np.full(count, _NONE)
    np.minimum.at(least, rows[own != _NONE], own[own != _NONE])
    np.maximum.at(most, rows, own)
    plain &= (least == most) & (np.bincount(rows, own == _NONE, count) == 1)
    last = np.flatnonzero(plain[rows] & (own == _NONE) & (matrix.data != 0))
    rest = (program.row_lower - matrix @ values)[rows[last]]
    switches[matrix.indices[last]] = most[rows[last]]
    values[matrix.indices[last]] = rest / matrix.data[last]


def _tilted(block: Block, switches: Ints, values: Floats) -> Block:
    """The block with a scale for each curve whose argument has a switch."""
    program, curves = block.program, block.program.curves
    assert curves is not None
    exponent, weight, slope, shift, _, _, low, high = curves.numbers.T
    arguments = curves.columns[:, layout.ARGUMENT]
    offset = slope * values[arguments]
    off = shift + offset
    rest = layout.function(exponent, off)
    chosen = (switches[arguments] != _NONE) & ~curves.has_scale & (low <= off) & (off <= high)
    if not (chosen := chosen & (np.abs(weight * rest) < STEEPNESS[-1])).any():
        return block
    used, places = np.unique(switches[arguments[chosen]], return_inverse=True)
    columns, numbers, count = curves.columns.copy(), curves.numbers.copy(), len(used)
    columns[chosen, layout.SCALE] = block.width + places
    for field, new in (layout.SHIFT, off), (layout.OFFSET, offset), (layout.REST, rest):
        numbers[chosen, field] = new[chosen]
    at_one, ones = (used % 2).astype(float), np.ones(count)
    program = with_columns(program, np.zeros(count), -np.inf, np.inf, False)
    program = replace(
        program,
        matrix=stacked(program.matrix, ones, block.width + np.arange(count), [1] * count),
        row_lower=np.append(program.row_lower, at_one),
        row_upper=np.append(program.row_upper, at_one),
        curves=Curves(columns, numbers),
    )
    technology = stacked(block.technology, 2 * at_one - 1, used // 2, [1] * count)
    return replace(block, program=program, technology=technology)

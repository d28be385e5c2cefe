"""How large each row and each continuous column of a program is, whatever units it is written in.

The matrix ties the sizes of rows and columns to each other: as in Curtis and Reid's scaling, least
squares on logarithms brings its entries near 1. That leaves their common level open, and would let
it drift along a chain such as `stock[t + 1] = 0.9 stock[t]`. So the fit also holds on to the
constants: sides, bounds, and the coefficients of integer columns.

An entry may be tiny because of its units, or because it is noise or the tail of a decaying weight.
It counts only if the fit of the others makes it an ordinary one.

A constant that is far above the others is a big-M or stands for no limit, and is left out. In doubt
the small constants win: too small a unit costs effort, but too large a one hides a constant in a
solver's tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import EXP, LOG, Curves, function, with_derivative
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.core.tolerances import (
    CANCELLATION,
    SETTLED,
    SOLVER_PRIMAL,
    SOLVER_SMALLEST,
    TAME,
)

# Sizes are logarithms to base 2.

#: A constant is noise if it is too small for a solver to see as it is written, and as far under
#: the median of those that force values away from zero.
_NOISE = -np.log2(SOLVER_PRIMAL)
#: The rows' other constants may all be big-Ms. So a constant is what cancellation left of a zero
#: only if it is `_RESIDUE` under their median, and also below `_FAINT` as it is written.
_RESIDUE, _FAINT = -np.log2(CANCELLATION), -10
#: A limit this far above the smallest constant says nothing about sizes. An entry this far under
#: the largest of its row and of its column may say nothing either.
_WINDOW = 12
#: The unit is at most `_ABOVE` the smallest constant. It may be `_AT_MOST_ABOVE` it, if values
#: that the program insists on would otherwise exceed `_LARGEST_VALUE`.
_ABOVE, _AT_MOST_ABOVE, _LARGEST_VALUE = 3, 10, 13
#: No entry of a continuous column comes out larger than `_STEEPEST`, nor any than `_LARGEST_ENTRY`.
#: A row of integers spans at most `_WIDEST_ROW`.
_STEEPEST, _WIDEST_ROW, _LARGEST_ENTRY = round(np.log2(TAME)), round(np.log2(TAME**2)), 45
#: The weight of a constant beside an entry, in each of three fits. The first includes the big-Ms.
_WEIGHTS = 1 / 16, 1 / 2, 1 / 2
#: The weight, in the first fit, of all of a column's entries that are suspected to be noise.
_SUSPECT = 1 / 256
#: As it is written, an entry under `_UNSEEN` is suspect, and one under `_NOTHING` never counts.
_UNSEEN, _NOTHING = np.log2(SOLVER_SMALLEST), -66
#: A cost this far under the largest is lost in its last digit.
_DIGITS = 55
#: A fit ends after so many steps at the latest.
_STEPS = 300


class _Constants(NamedTuple):
    """For each row and then each column: the size of its constant, or NaN."""

    sizes: Floats
    #: Whether the constant keeps the values away from zero, so that they are at least that large.
    forcing: Flags
    in_row: Flags


def magnitudes(program: Program, clock: Clock) -> tuple[Floats, Floats]:
    """The sizes of the rows and of the columns, as whole exponents. Integer columns get 0."""
    matrix, (height, width) = program.matrix, program.matrix.shape
    rows = entry_rows(matrix)[matrix.data != 0]
    columns, entries = matrix.indices[matrix.data != 0], _log(matrix.data[matrix.data != 0])
    free = ~program.integer[columns]
    depths = np.empty(len(entries))
    for kind in free, ~free:
        tops = _most(rows[kind], entries[kind], height), _most(columns[kind], entries[kind], width)
        depths[kind] = np.minimum(tops[0][rows[kind]], tops[1][columns[kind]]) - entries[kind]
    top = _most(rows, entries, height)[rows]
    visible = ~free & (entries > np.minimum(_UNSEEN, top - _RESIDUE))
    counted = visible & (depths <= _WINDOW)
    smallest = _least(rows[counted], entries[counted], height)
    whole = matrix.data[matrix.data != 0][counted], (rows[counted], columns[counted])
    constants = _constants(program, csr_array(whole, matrix.shape), smallest)
    edges = free & (entries > np.minimum(_NOTHING, top - _DIGITS))
    suspect = (depths > _WINDOW) | (entries < np.minimum(_UNSEEN, top - _WINDOW))
    sizing = _SizeFit(
        rows[edges], height + columns[edges], entries[edges], suspect[edges], height + width
    )

    sizes, used = sizing.start, ~np.isnan(constants.sizes)
    for weight in _WEIGHTS:
        sizes = sizing.fit(sizes, np.nan_to_num(constants.sizes), weight * used, clock)
        sizing.reconsider(sizes, ~np.isnan(constants.sizes))
        shift, used = _level(constants, sizes, sizing.parts)
        sizes = sizes + shift[sizing.parts]

    # A column in no row rests at a bound. If that is 0, its other bound says nothing.
    rest = np.where(program.cost < 0, program.upper, program.lower)
    used[height:] &= (sizing.held[height:] > 0) | ((rest != 0) & np.isfinite(rest))
    sizes[height:][program.integer] = 0.0
    if program.curves is not None:
        sizes, used = _with_curves(program, program.curves, sizes, sizing, used)
    sizes = sizes + _by_costs(program, sizes[height:], sizing.parts, used)[sizing.parts]

    # Halves are common, so rounding at one half would depend on the fit's last digits.
    row_sizes, column_sizes = np.split(np.floor(sizes + 0.37), [height])
    held = edges & (sizing.held[rows] > 0)
    steepest = _most(columns[held], entries[held] - row_sizes[rows[held]], width)
    column_sizes = np.fmin(column_sizes, np.floor(_STEEPEST - steepest))
    largest = _most(rows, entries + column_sizes[columns], height)
    # In a row of integers alone, a step of any of them must exceed the tolerance.
    step = _least(rows[visible], entries[visible], height)
    plain = np.floor(np.fmax(step, largest - _WIDEST_ROW))
    row_sizes = np.where((sizing.held[:height] == 0) & ~np.isnan(plain), plain, row_sizes)
    return np.fmax(row_sizes, np.ceil(largest - _LARGEST_ENTRY)), column_sizes


def unit_of(values: Floats) -> float:
    """A power of two near the smaller ones of `values`, by the rule for constants."""
    sizes = _log(values)
    sizes = sizes[sizes > np.nanmax(sizes, initial=-np.inf) - _DIGITS]
    none = np.zeros(len(sizes), bool)
    shift, _ = _level(_Constants(sizes, none, ~none), 0.0, np.zeros(len(sizes), np.int64))
    return float(2.0 ** np.floor(shift[0] + 0.37)) if len(sizes) else 1.0


def _log(values: Floats) -> Floats:
    """The logarithm of each value's size, or NaN for one that is zero or infinite."""
    sizes = np.abs(values)
    return np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan))


def _least(owners: Ints, values: Floats, count: int) -> Floats:
    least = np.full(count, np.inf)
    np.minimum.at(least, owners, values)
    return np.where(least < np.inf, least, np.nan)


def _most(owners: Ints, values: Floats, count: int) -> Floats:
    return -_least(owners, -values, count)


def _constants(program: Program, whole: csr_array, coefficients: Floats) -> _Constants:
    """The smallest constant of each row and column. Integers may cancel a side: `d - M (1 - x)`.

    `whole` has the integer columns' entries that count, and `coefficients` each row's smallest.
    """
    least, most = activity_range(whole, program.lower, program.upper)

    def left(side: Floats, activity: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            rest = side - activity
            return np.where(np.abs(rest) > CANCELLATION * np.abs(side), rest, 0.0)

    rows = coefficients
    for side in program.row_lower, program.row_upper:
        for rest in side, left(side, least), left(side, most):
            rows = np.fmin(rows, _log(rest))
    columns = np.fmin(_log(program.lower), _log(program.upper))
    if program.hessian is not None:  # a quadratic cost is least at about this distance
        columns = np.fmin(columns, _log(program.cost) - _log(program.hessian.diagonal()))
    lower = np.concatenate([left(program.row_lower, most), program.lower])
    upper = np.concatenate([left(program.row_upper, least), program.upper])
    need = _log(np.maximum(np.maximum(lower, -upper), 0.0))
    forcing = ~np.isnan(need)
    return _Constants(
        np.where(forcing, need, np.concatenate([rows, columns])),
        forcing,
        np.arange(len(need)) < len(rows),
    )


def _level(constants: _Constants, sizes: Floats | float, parts: Ints) -> tuple[Floats, Flags]:
    """How far to raise the sizes in each connected part, and which constants count."""
    excess, forcing, in_row = constants.sizes - sizes, constants.forcing, constants.in_row
    count = int(parts.max(initial=-1)) + 1

    def median(chosen: Flags) -> Floats:
        ordered = excess[chosen][np.lexsort((excess[chosen], parts[chosen]))]
        members = np.bincount(parts[chosen], minlength=count)
        middle = np.append(ordered, np.nan)[np.cumsum(members) - members // 2 - 1]
        return np.where(members > 0, middle, np.nan)

    known = ~np.isnan(excess)
    residue = (constants.sizes < _FAINT) & (excess < median(known & in_row)[parts] - _RESIDUE)
    real = known & ~residue
    real &= ~((constants.sizes < -_NOISE) & (excess < median(real & forcing)[parts] - _NOISE))
    lowest = _least(parts[real], excess[real], count)
    forced = _most(parts[real & forcing], excess[real & forcing], count)
    used = real & (forcing | (excess <= lowest[parts] + _WINDOW))
    raised = np.minimum(forced - _LARGEST_VALUE, lowest + _AT_MOST_ABOVE)
    shift = np.fmax(np.fmin(median(used), lowest + _ABOVE), raised)
    return np.nan_to_num(shift), used


def _with_curves(
    program: Program, curves: Curves, sizes: Floats, sizing: _SizeFit, used: Flags
) -> tuple[Floats, Flags]:
    """The sizes and the constants that count, once curves have sized the parts that have none."""
    height, parts, used = len(program.row_lower), sizing.parts, used.copy()
    count = int(parts.max()) + 1
    argument, value, scale = curves.columns.T + height
    exponent, weight, slope, shift, _, _, low, high = curves.numbers.T

    def held() -> Flags:
        integer = np.append(np.zeros(height, bool), program.integer)
        return (np.bincount(parts, used | integer, count) > 0)[parts]

    def size(nodes: Ints, wanted: Floats) -> Floats:
        loose = ~held()[nodes] & np.isfinite(wanted)
        used[nodes[loose]] = True
        moves = _least(parts[nodes[loose]], (wanted - sizes[nodes])[loose], count)
        return sizes + np.nan_to_num(moves)[parts]

    with np.errstate(all="ignore"):
        for _ in range(2):  # curves may be nested
            per_scale = np.where(curves.has_scale, 2.0 ** sizes[scale], 1.0)
            # An argument is as large as its shift, or as its value or its own cost allows.
            rate = np.abs(program.cost[argument - height] / program.cost[value - height] / slope)
            balance = with_derivative(exponent, np.where(exponent > 1, rate, -rate) / weight)
            allowed = (2.0 ** sizes[value] / (weight * per_scale)) ** (1 / exponent)
            reach = np.where(held()[value] & (exponent != LOG), allowed, balance)
            reach = np.where(exponent == EXP, 1.0, np.where(shift != 0, shift, reach))
            sizes = size(argument, _log(reach * per_scale / slope))
            # A value is as large as the curve's rise over one step, but rather too small.
            step = np.abs(slope) * 2.0 ** sizes[argument] / per_scale
            step = np.where(exponent == EXP, np.minimum(step, 1.0), step)
            start = np.where((shift <= 0) & (exponent < 1), step, shift).clip(low, high)
            ends = function(exponent, start), function(exponent, start + step)
            rise = _log(weight * per_scale * (ends[1] - ends[0]))
            rise = np.where(rise < 0, rise, np.maximum(rise - _WINDOW, 0.0))
            sizes = size(value, np.where(held()[argument], rise, np.nan))
    return sizes, used


def _by_costs(program: Program, sizes: Floats, parts: Ints, used: Flags) -> Floats:
    """How far to raise each part that has no constant: until its least cost is an ordinary one.

    Such a part rests at zero or is a ray, and a tiny cost must not hide which.
    """
    count, own = int(parts.max(initial=-1)) + 1, parts[len(parts) - len(sizes) :]
    held = np.bincount(parts, used, count) > 0
    held[own[program.integer]] = True
    costs = _log(program.cost) + sizes
    known, loose = ~np.isnan(costs) & held[own], ~np.isnan(costs) & ~held[own]
    if not known.any():
        return np.zeros(count)
    return np.nan_to_num(np.quantile(costs[known], 0.25) - _least(own[loose], costs[loose], count))


class _SizeFit:
    """The least-squares problem for the sizes, with a node for each row and each column.

    Each entry is an edge, which asks that its row's size less its column's be its own.
    """

    def __init__(
        self, rows: Ints, columns: Ints, entries: Floats, suspect: Flags, count: int
    ) -> None:
        self._ends = rows.astype(np.int32), columns.astype(np.int32)  # as older SciPy wants them
        self._entries, self._count, self._suspect = entries, count, suspect
        self.degrees = np.bincount(rows, minlength=count) + np.bincount(columns, minlength=count)
        share = _SUSPECT / self._sums(self._suspect)[1].clip(min=1)[columns]
        self._weigh(np.where(self._suspect, share, 1.0))
        #: The sizes to start from, which leave the columns as they are written.
        self.start = np.nan_to_num(_most(rows, entries, count))

    def reconsider(self, sizes: Floats, anchored: Flags) -> None:
        """Give each suspect entry its full weight, or none if it is tiny at these `sizes` too."""
        if self._suspect.any():
            scaled = self._entries + sizes[self._ends[1]] - sizes[self._ends[0]]
            # A row's size is sure where a constant and an entry vouch for it. Either one alone
            # may be a big-M or a penalty, beside which the real entries look tiny.
            sure = (anchored & (self._sums(~self._suspect)[0] > 0))[self._ends[0]]
            ordinary = scaled > np.where(sure, -_WINDOW / 2, -_RESIDUE)
            self._weigh((~self._suspect | ordinary).astype(float))

    def _sums(self, values: np.ndarray) -> tuple[Floats, Floats]:
        by_row, by_column = (np.bincount(end, values, self._count) for end in self._ends)
        return by_row.astype(float), by_column.astype(float)

    def _weigh(self, weights: Floats) -> None:
        self._edges = csr_array((weights, self._ends), (self._count, self._count))
        self._edges.eliminate_zeros()
        self._reversed = self._edges.T
        self.parts = connected_components(self._edges, directed=False)[1]
        self.held = np.add(*self._sums(weights))
        self._pulls = np.subtract(*self._sums(weights * self._entries))

    def fit(self, sizes: Floats, targets: Floats, weights: Floats, clock: Clock) -> Floats:
        """Solve by conjugate gradients from `sizes`, with the nodes drawn to their `targets`."""
        diagonal = self.held + weights

        def applied(vector: Floats) -> Floats:
            return diagonal * vector - self._edges @ vector - self._reversed @ vector

        inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)
        residual = self._pulls + weights * targets - applied(sizes)
        direction, last = np.zeros(len(sizes)), 1.0
        for _ in range(_STEPS):
            clock.check()
            move = inverse * residual
            if np.abs(move).max(initial=0.0) <= SETTLED:
                break
            energy = float((residual * move).sum())
            direction, last = move + energy / last * direction, energy
            bent = applied(direction)
            step = energy / float((direction * bent).sum())
            sizes, residual = sizes + step * direction, residual - step * bent
        return sizes

"""How large each row and each continuous column of a program is, whatever units it is written in.

The matrix ties the sizes of rows and columns to each other: as in Curtis and Reid's scaling, least
squares on logarithms brings its entries near 1. That leaves their common level open, and would let
it drift along a chain such as `stock[t + 1] = 0.9 stock[t]`. So the fit also holds on to the
constants: sides, bounds, and the coefficients of integer columns.

A constant that is far above the others is a big-M or stands for no limit, and is left out. In doubt
the small constants win: too small a unit costs effort, but too large a one hides a constant in a
solver's tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_isparse.clock import Clock
from pyomo_isparse.problem import Flags, Floats, Ints, Program
from pyomo_isparse.tolerances import CANCELLATION, SOLVER_PRIMAL

# Sizes are logarithms to base 2.

#: A constant is noise this far under the median of those that force values away from zero.
_NOISE = -np.log2(SOLVER_PRIMAL)
#: The rows' other constants may all be big-Ms, so beside them it must be this far under the median
#: and also, as it is written, below the second size.
_RESIDUE, _FAINT = -np.log2(CANCELLATION), -10
#: A limit this far above the smallest constant says nothing about sizes.
_WINDOW = 12
#: The unit is at most this far above the smallest constant ...
_ABOVE = 3
#: ... unless values that the program insists on would then be larger than this.
_LARGEST_VALUE = 13
#: No entry comes out larger than this, or, in a row of integers, this far above the unit.
_LARGEST_ENTRY, _WIDEST_ROW = 45, 33
#: The weight of a constant beside an entry, in each fit. The first still holds the big-Ms.
_WEIGHTS = 1 / 16, 1 / 2, 1 / 2
#: A fit ends after so many steps, or when no size would move by more than this.
_STEPS, _SETTLED = 300, 0.002


class _Constants(NamedTuple):
    """For each row and then each column: the size of its constant, or NaN."""

    sizes: Floats
    #: Whether the constant keeps the values away from zero, so that they are at least that large.
    forcing: Flags
    in_row: Flags


def magnitudes(program: Program, clock: Clock) -> tuple[Floats, Floats]:
    """The sizes of the rows and of the columns, as whole exponents. Integer columns get 0."""
    matrix, (height, width) = program.matrix, program.matrix.shape
    rows = np.repeat(np.arange(height), np.diff(matrix.indptr))[matrix.data != 0]
    columns, entries = matrix.indices[matrix.data != 0], _log(matrix.data[matrix.data != 0])
    free = ~program.integer[columns]
    smallest = _least(rows[~free], entries[~free], height)
    constants = _constants(program, smallest)
    graph = _Graph(rows[free], height + columns[free], entries[free], height + width)

    sizes, used = graph.start, ~np.isnan(constants.sizes)
    for weight in _WEIGHTS:
        sizes = graph.fit(sizes, np.nan_to_num(constants.sizes), weight * used, clock)
        shift, used = _level(constants, sizes, graph.parts)
        sizes = sizes + shift[graph.parts]

    # Halves are common, so rounding at one half would depend on the fit's last digits.
    row_sizes, column_sizes = np.split(np.floor(sizes + 0.37), [height])
    # A column in no row rests at a bound. If that is 0, its other bound says nothing.
    rest = np.where(program.cost < 0, program.upper, program.lower)
    column_sizes[program.integer | ((graph.degrees[height:] == 0) & (rest == 0))] = 0.0
    largest = -_least(rows, -entries - column_sizes[columns], height)
    plain = np.floor(np.fmax(smallest, largest - _WIDEST_ROW))
    row_sizes = np.where((graph.degrees[:height] == 0) & ~np.isnan(plain), plain, row_sizes)
    return np.fmax(row_sizes, np.ceil(largest - _LARGEST_ENTRY)), column_sizes


def unit_of(values: Floats) -> float:
    """A power of two near the smaller ones of `values`, by the rule for constants."""
    sizes = _log(values)
    none = np.zeros(len(sizes), bool)
    shift, _ = _level(_Constants(sizes, none, ~none), 0.0, np.zeros(len(sizes), np.int64))
    return float(2.0 ** np.floor(shift[0] + 0.37)) if len(sizes) else 1.0


def activity_range(matrix: csr_array, counted: Flags, owner: Program) -> tuple[Floats, Floats]:
    """The least and the most that the `counted` columns of `owner` add to each row."""
    kept = counted[matrix.indices] & (matrix.data != 0)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[kept]
    ends = [matrix.data[kept] * side[matrix.indices[kept]] for side in (owner.lower, owner.upper)]
    least, most = (np.bincount(rows, f(*ends), matrix.shape[0]) for f in (np.minimum, np.maximum))
    return least.astype(float), most.astype(float)


def _log(values: Floats) -> Floats:
    """NaN for what is zero or infinite."""
    sizes = np.abs(values)
    return np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan))


def _least(owners: Ints, values: Floats, count: int) -> Floats:
    least = np.full(count, np.inf)
    np.minimum.at(least, owners, values)
    return np.where(least < np.inf, least, np.nan)


def _constants(program: Program, coefficients: Floats) -> _Constants:
    """A row has its least constant. Integer terms may cancel a side, as in `d - M (1 - x)`."""
    least, most = activity_range(program.matrix, program.integer, program)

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
    """How far to raise each part's sizes, and the constants that count."""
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
    real &= ~(excess < median(real & forcing)[parts] - _NOISE)
    lowest = _least(parts[real], excess[real], count)
    forced = -_least(parts[real & forcing], -excess[real & forcing], count)
    lowest = np.fmax(lowest, forced - _LARGEST_VALUE - _ABOVE)
    used = real & (forcing | (excess <= lowest[parts] + _WINDOW))
    shift = np.fmax(np.fmin(median(used), lowest + _ABOVE), forced - _LARGEST_VALUE)
    return np.nan_to_num(shift), used


class _Graph:
    """Rows and columns are its nodes. An entry asks that row less column be its size."""

    def __init__(self, rows: Ints, columns: Ints, entries: Floats, count: int) -> None:
        ends = rows.astype(np.int32), columns.astype(np.int32)  # older SciPy takes no others
        self._edges = csr_array((np.ones(len(rows)), ends), (count, count))
        self._reversed = self._edges.T
        self.parts = connected_components(self._edges, directed=False)[1]
        self.degrees = np.bincount(rows, minlength=count) + np.bincount(columns, minlength=count)
        by_row = np.bincount(rows, entries, count).astype(float)
        self._pulls = by_row - np.bincount(columns, entries, count)
        #: The columns as they are written.
        self.start = by_row / np.maximum(self.degrees, 1)

    def fit(self, sizes: Floats, targets: Floats, weights: Floats, clock: Clock) -> Floats:
        """Conjugate gradients from `sizes`. Ending early only leaves them nearer to that."""
        diagonal = self.degrees + weights

        def applied(vector: Floats) -> Floats:
            return diagonal * vector - self._edges @ vector - self._reversed @ vector

        inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)
        residual = self._pulls + weights * targets - applied(sizes)
        direction, last = np.zeros(len(sizes)), 1.0
        for _ in range(_STEPS):
            clock.check()
            move = inverse * residual
            if np.abs(move).max(initial=0.0) <= _SETTLED:
                break
            energy = float((residual * move).sum())
            direction, last = move + energy / last * direction, energy
            bent = applied(direction)
            step = energy / float((direction * bent).sum())
            sizes, residual = sizes + step * direction, residual - step * bent
        return sizes

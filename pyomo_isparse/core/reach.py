"""What bounds imply about the rows of a program, and what its rows imply about bounds."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Flags, Floats, Program, entry_rows

#: Rows are taken so many at a time, which keeps their arrays in the processor's cache.
_CHUNK = 8192


def activity_range(matrix: csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each row can be, with the columns within these bounds."""
    infinite = not (np.isfinite(lower).all() and np.isfinite(upper).all())
    rising, falling = (
        csr_array(
            (part(matrix.data, 0), matrix.indices, matrix.indptr), matrix.shape, copy=infinite
        )
        for part in (np.maximum, np.minimum)
    )
    if infinite:  # which zeros must not multiply
        rising.eliminate_zeros()
        falling.eliminate_zeros()
    return rising @ lower + falling @ upper, rising @ upper + falling @ lower


def implied_bounds(program: Program, short: Flags) -> tuple[Floats, Floats]:
    """The columns' bounds, tightened by the `short` rows, such as `x <= 3` or `x <= 5 * on`.

    Each of these rows has one or two entries, and no zero. The bounds may cross.
    """
    matrix, lower, upper = program.matrix, program.lower.copy(), program.upper.copy()
    ends = np.column_stack([program.lower, program.upper]).ravel()
    for sign, sides in (1.0, program.row_upper), (-1.0, program.row_lower):
        finite = np.flatnonzero(short & np.isfinite(sides))
        for start in range(0, len(finite), _CHUNK):
            rows = finite[start : start + _CHUNK]
            places = np.array([matrix.indptr[rows], matrix.indptr[rows + 1] - 1])
            columns, entries = matrix.indices[places], sign * matrix.data[places]
            falling = entries < 0
            others = (entries * ends[2 * columns + falling])[::-1]
            others[:, places[0] == places[1]] = 0.0
            limits, columns = (sign * sides[rows] - others) / entries, columns.ravel()
            np.maximum.at(lower, columns, np.where(falling, limits, -np.inf).ravel())
            np.minimum.at(upper, columns, np.where(falling, np.inf, limits).ravel())
    return lower, upper


def propagated(
    matrix: csr_array, sides: Floats, lower: Floats, upper: Floats, rounding: float
) -> tuple[Floats, Floats]:
    """The bounds after each row of `matrix @ x <= sides` has bounded each column by the others.

    A row gets room for the share `rounding` of its terms. The bounds may cross.
    """
    stored, count = matrix.data != 0, len(sides)
    rows, columns, entries = entry_rows(matrix)[stored], matrix.indices[stored], matrix.data[stored]
    least = entries * np.where(entries > 0, lower[columns], upper[columns])
    open_ended = np.isinf(least)
    least[open_ended] = 0.0
    error = rounding * np.bincount(rows, np.abs(least), count)
    room = (sides + error - np.bincount(rows, least, count))[rows] + least
    known = np.bincount(rows, open_ended, count)[rows] == open_ended
    rising, falling = known & (entries > 0), known & (entries < 0)
    lower, upper = lower.copy(), upper.copy()
    np.minimum.at(upper, columns[rising], room[rising] / entries[rising])
    np.maximum.at(lower, columns[falling], room[falling] / entries[falling])
    return lower, upper

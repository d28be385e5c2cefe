"""What bounds imply about the rows of a program, and what its rows imply about bounds."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Flags, Floats, Program, entry_rows


def activity_range(matrix: csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each row can be, with the columns within these bounds."""
    rising, falling = (
        csr_array((part(matrix.data, 0), matrix.indices, matrix.indptr), matrix.shape, copy=True)
        for part in (np.maximum, np.minimum)
    )
    rising.eliminate_zeros()  # which would multiply infinite bounds
    falling.eliminate_zeros()
    return rising @ lower + falling @ upper, rising @ upper + falling @ lower


def implied_bounds(program: Program, short: Flags) -> tuple[Floats, Floats]:
    """The columns' bounds, tightened by the `short` rows, such as `x <= 3` or `x <= 5 * on`.

    Each of these rows has one or two entries, and no zero. The bounds may cross.
    """
    matrix, lower, upper = program.matrix, program.lower.copy(), program.upper.copy()
    rows = np.flatnonzero(short)
    first, last = matrix.indptr[rows], matrix.indptr[rows + 1] - 1
    pair = first < last
    for chosen, own, other in (~pair, first, None), (pair, first, last), (pair, last, first):
        if not chosen.any():
            continue
        sides = np.array([program.row_lower[rows[chosen]], program.row_upper[rows[chosen]]])
        if other is not None:
            columns = matrix.indices[other[chosen]]
            terms = matrix.data[other[chosen]] * [program.lower[columns], program.upper[columns]]
            sides -= [terms.max(axis=0), terms.min(axis=0)]
        columns, entries = matrix.indices[own[chosen]], matrix.data[own[chosen]]
        least, most = np.where(entries > 0, sides, sides[::-1]) / entries
        np.maximum.at(lower, columns, least)
        np.minimum.at(upper, columns, most)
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

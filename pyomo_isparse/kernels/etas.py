"""The inverse of a sparse basis in product form: each eta is the identity but for one column.

The matrix has n columns, and then a unit column for each of its m rows.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import DROP, PIVOT
from pyomo_isparse.kernels.compiler import helper, lean_helper
from pyomo_isparse.kernels.duality import Rows

#: A pivot may be this much smaller than the largest on offer, for the sake of sparsity.
_THRESHOLD = 0.1


class Etas(NamedTuple):
    #: How many there are, and how many of them the last factorisation made.
    sizes: Ints
    #: For each: its row, its pivot, and the run of its other entries.
    rows: Ints
    pivots: Floats
    starts: Ints
    indices: np.ndarray
    entries: Floats
    #: Each row's basic variable.
    basic: Ints
    #: Room for factoring: four numbers for each row, and one for each column.
    tally: Ints
    depths: Ints


@helper
def allocate(n: int, m: int, updates: int, nonzeros: int) -> Etas:
    most, entries = m + updates + 1, 4 * nonzeros + m * (min(m, 100) + updates + 2)
    return Etas(
        np.zeros(2, np.int64),
        np.empty(most, np.int64),
        np.empty(most),
        np.zeros(most + 1, np.int64),
        np.empty(entries, np.uint32),
        np.empty(entries),
        np.empty(m, np.int64),
        np.empty((4, m + 1), np.int64),
        np.empty(n, np.int64),
    )


@lean_helper
def forward(etas: Etas, first: int, x: Floats) -> None:
    """Multiply by the inverse, or by its factors from `first` on."""
    starts, indices, entries = etas.starts, etas.indices, etas.entries
    for k in range(first, etas.sizes[0]):
        value = x[etas.rows[k]]
        if abs(value) > DROP:
            value = x[etas.rows[k]] = value / etas.pivots[k]
            for at in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                x[indices[at]] -= entries[at] * value
        else:
            x[etas.rows[k]] = 0.0


@lean_helper
def backward(etas: Etas, y: Floats) -> None:
    """Multiply by the inverse's transpose."""
    starts, indices, entries = etas.starts, etas.indices, etas.entries
    for k in range(etas.sizes[0] - 1, -1, -1):
        value = y[etas.rows[k]]
        for at in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            value -= entries[at] * y[indices[at]]
        y[etas.rows[k]] = value / etas.pivots[k] if value != 0 else 0.0


@lean_helper
def is_full(etas: Etas) -> bool:
    k = etas.sizes[0]
    return k == len(etas.rows) or etas.starts[k] + len(etas.basic) > len(etas.entries)


@lean_helper
def exchange(etas: Etas, row: int, v: int, column: Floats) -> None:
    """Make variable v basic in `row`. `column` is its column times the inverse, and is cleared."""
    k = etas.sizes[0]
    at = etas.starts[k]
    etas.rows[k], etas.pivots[k], etas.basic[row] = row, column[row], v
    column[row] = 0.0
    for i in range(len(etas.basic)):
        if abs(column[i]) > DROP:
            etas.indices[at], etas.entries[at] = i, column[i]
            at += 1
        column[i] = 0.0
    etas.starts[k + 1], etas.sizes[0] = at, k + 1


@lean_helper
def _take(etas: Etas, columns: Rows, row: int, j: int) -> bool:
    """As `exchange`, for a column that no eta so far would change. False if it has no pivot."""
    starts, indices, entries = columns
    k, pivot = etas.sizes[0], 0.0
    end = etas.starts[k]
    if end + starts[j + 1] - starts[j] > len(etas.entries):
        return False
    for at in range(starts[j], starts[j + 1]):
        if indices[at] == row:
            pivot = entries[at]
        else:
            etas.indices[end], etas.entries[end] = indices[at], entries[at]
            end += 1
    if abs(pivot) <= PIVOT:
        return False
    etas.rows[k], etas.pivots[k], etas.basic[row] = row, pivot, j
    etas.starts[k + 1], etas.sizes[0] = end, k + 1
    return True


@lean_helper
def _peel_rows(etas: Etas, columns: Rows, m: int) -> None:
    """Pivot in rows that have only one column left. These factors come first."""
    starts, indices, _ = columns
    counts, sums, stack, depths = etas.tally[0], etas.tally[1], etas.tally[2], etas.depths
    top = 0
    for i in range(m):
        if counts[i] == 1:
            stack[top] = i
            top += 1
    while top:
        top -= 1
        row = stack[top]
        j = sums[row]
        if counts[row] == 1 and _take(etas, columns, row, j):
            counts[row], depths[j] = -1, -1
            for at in range(starts[j], starts[j + 1]):
                i = indices[at]
                if counts[i] > 0:
                    counts[i] -= 1
                    sums[i] -= j
                    if counts[i] == 1:
                        stack[top] = i
                        top += 1


@lean_helper
def _peel_columns(etas: Etas, rows: Rows, columns: Rows, waiting: int) -> int:
    """Set aside the columns that have only one row left, with those rows. They come last."""
    counts, chosen, stack, rest = etas.tally[0], etas.tally[1], etas.tally[2], etas.tally[3]
    depths, top, done, kept = etas.depths, 0, 0, 0
    for turn in range(waiting):
        j = rest[turn]
        if depths[j] >= 0:
            depths[j] = 0
            for at in range(columns[0][j], columns[0][j + 1]):
                depths[j] += counts[columns[1][at]] >= 0
            if depths[j] == 1:
                stack[top] = j
                top += 1
    while done < top:
        j, row = stack[done], -1
        done += 1
        for at in range(columns[0][j], columns[0][j + 1]):
            if counts[columns[1][at]] >= 0 and abs(columns[2][at]) > PIVOT:
                row = columns[1][at]
        if row >= 0:
            counts[row], depths[j], stack[kept], chosen[kept] = -1, -1, j, row
            kept += 1
            for at in range(rows[0][row], rows[0][row + 1]):
                other = rows[1][at]
                if depths[other] > 0:
                    depths[other] -= 1
                    if depths[other] == 1:
                        stack[top] = other
                        top += 1
    return kept


@lean_helper
def _eliminate(etas: Etas, columns: Rows, first: int, j: int, column: Floats) -> None:
    """Pivot on column j in a sparse row, unless it nearly depends on the earlier columns."""
    starts, indices, entries = columns
    counts, m = etas.tally[0], len(etas.basic)
    for at in range(starts[j], starts[j + 1]):
        column[indices[at]] = entries[at]
        counts[indices[at]] -= counts[indices[at]] > 0
    forward(etas, first, column)
    largest, row = 0.0, -1
    for i in range(m):
        if counts[i] >= 0:
            largest = max(largest, abs(column[i]))
    least = max(_THRESHOLD * largest, PIVOT)
    for i in range(m):
        if abs(column[i]) >= least and counts[i] >= 0 and (row < 0 or counts[i] < counts[row]):
            row = i
    if row < 0 or is_full(etas):
        for i in range(m):
            column[i] = 0.0
    else:
        counts[row] = -1
        exchange(etas, row, j, column)


@lean_helper
def factor(
    etas: Etas, rows: Rows, columns: Rows, states: np.ndarray, wanted: int, column: Floats
) -> None:
    """Invert the basis of all variables whose state is `wanted`, or its nonsingular part.

    Unit columns fill the rest. `column` is all zero, before and after.
    """
    n, m = len(etas.depths), len(etas.basic)
    counts, sums, stack, rest = etas.tally[0], etas.tally[1], etas.tally[2], etas.tally[3]
    etas.sizes[0] = 0
    waiting = 0
    for i in range(m):
        etas.basic[i], counts[i], sums[i] = n + i, -1 if states[n + i] == wanted else 0, 0
    for j in range(n):
        etas.depths[j] = -1
        if states[j] == wanted and waiting < m:
            rest[waiting], etas.depths[j] = j, 0
            waiting += 1
            for at in range(columns[0][j], columns[0][j + 1]):
                if counts[columns[1][at]] >= 0:
                    counts[columns[1][at]] += 1
                    sums[columns[1][at]] += j
    _peel_rows(etas, columns, m)
    first = etas.sizes[0]
    if first < waiting:
        aside = _peel_columns(etas, rows, columns, waiting)
        for depth in range(1, 6):  # the shortest first
            for turn in range(waiting):
                if min(etas.depths[rest[turn]], 5) == depth:
                    _eliminate(etas, columns, first, rest[turn], column)
        for turn in range(aside - 1, -1, -1):
            _take(etas, columns, sums[turn], stack[turn])
    etas.sizes[1] = etas.sizes[0]

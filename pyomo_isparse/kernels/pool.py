"""Scans of the master's cut pool."""

import numpy as np

from pyomo_isparse.kernels.compiler import kernel
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.problem import Floats, Ints


@kernel
def strongest(
    cuts: Rows, constants: Floats, owners: Ints, point: Floats, heights: Floats, chosen: Ints
) -> None:
    """Raise each owner's height to that of its highest cut at `point`, and choose that cut."""
    starts, indices, slopes = cuts
    for c in range(len(constants)):
        height = constants[c]
        for at in range(starts[c], starts[c + 1]):
            height += slopes[at] * point[indices[at]]
        if height > heights[owners[c]]:
            heights[owners[c]] = height
            chosen[owners[c]] = c


@kernel
def summed(cuts: Rows, members: Ints, member_starts: Ints, thetas: Ints, width: int) -> Rows:
    """For each run of `members`, the row theta - (the sum of those cuts' slopes).

    A member or a theta of -1 is absent.
    """
    starts, indices, slopes = cuts
    room = len(thetas)
    for c in members:
        if c >= 0:
            room += starts[c + 1] - starts[c]
    row_starts = np.zeros(len(thetas) + 1, np.int32)
    columns, entries = np.empty(room, np.int32), np.empty(room)
    place = np.zeros(width, np.int64)  # one past a column's latest entry
    count = 0
    for row in range(len(thetas)):
        for c in members[member_starts[row] : member_starts[row + 1]]:
            if c < 0:
                continue
            for at in range(starts[c], starts[c + 1]):
                if place[indices[at]] <= row_starts[row]:
                    columns[count], entries[count] = indices[at], 0.0
                    count += 1
                    place[indices[at]] = count
                entries[place[indices[at]] - 1] -= slopes[at]
        if thetas[row] >= 0:
            columns[count], entries[count] = thetas[row], 1.0
            count += 1
        row_starts[row + 1] = count
    return row_starts, columns[:count].copy(), entries[:count].copy()

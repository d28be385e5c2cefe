"""Scans of the master's cut pool."""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.kernels.compiler import kernel, vector_kernel
from pyomo_isparse.kernels.duality import Rows


@vector_kernel
def strongest(
    cuts: Rows, constants: Floats, owners: Ints, point: Floats, heights: Floats, chosen: Ints
) -> None:
    """Raise each owner's height to that of its highest cut at `point`, and choose that cut."""
    starts, indices, slopes = cuts
    for c in range(len(constants)):
        height = constants[c]
        for at in range(np.uint32(starts[c]), np.uint32(starts[c + 1])):
            height += slopes[at] * point[np.uint32(indices[at])]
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


@kernel
def as_pieces(rows: Rows, caps: Rows, width: int, count: int) -> tuple[Rows, Rows, Ints, Floats]:
    """Write the master's floors, upper sides `caps` and `rows` as the pieces of `basis.py`.

    Returns their slopes by row and by column, their groups, and each row's factor.
    """
    lead, height = count + len(caps[0]), len(rows[0]) - 1
    starts, groups = np.zeros(lead + height + 1, np.int32), np.full(lead + height, count)
    room = len(caps[1]) + len(rows[1])
    indices, entries, scales = np.empty(room, np.int32), np.empty(room), np.ones(height)
    for group in range(count):
        groups[group] = group
    for row in range(len(caps[0])):
        starts[count + 1 + row] = caps[0][row]
    end = len(caps[1])
    for at in range(end):
        indices[at], entries[at] = caps[1][at], caps[2][at]
    for row in range(height):
        for at in range(np.uint32(rows[0][row]), np.uint32(rows[0][row + 1])):
            if rows[1][at] < width:
                indices[end], entries[end] = rows[1][at], -rows[2][at]
                end += 1
            else:
                groups[lead + row], scales[row] = rows[1][at] - width, 1 / rows[2][at]
        starts[lead + row + 1] = end
        for at in range(starts[lead + row], end if scales[row] != 1 else 0):
            entries[at] *= scales[row]
    heads = np.zeros(width + 2, np.int32)
    for at in range(end):
        heads[np.uint32(indices[at] + 2)] += 1
    for column in range(width):
        heads[column + 2] += heads[column + 1]
    owners, values = np.empty(end, np.int32), np.empty(end)
    for piece in range(lead + height):
        for at in range(np.uint32(starts[piece]), np.uint32(starts[piece + 1])):
            head = np.uint32(indices[at] + 1)
            owners[np.uint32(heads[head])], values[np.uint32(heads[head])] = piece, entries[at]
            heads[head] += 1
    return (starts, indices[:end], entries[:end]), (heads[:-1], owners, values), groups, scales

"""The convex envelope of a table on the cube: the paper's cut-generating LP.

Entry v of a table belongs to the vertex whose coordinate i is bit i of v. A plane is an array of
the slopes, followed by the constant. The LP's dual picks the cheapest convex combination of
vertices that equals the point; a revised simplex with K + 1 rows solves it.
"""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import GOLDEN, NUDGE, PIVOT, PRECISION, ROUNDING, ZERO
from pyomo_isparse.kernels.compiler import kernel, vector_kernel
from pyomo_isparse.kernels.signatures import Matrix

#: Tables are priced in chunks that share all but these low bits.
CHUNK_BITS = 6


@vector_kernel
def spread(constant: float, slope: Floats, first: int, bits: int, out: Floats) -> None:
    """Evaluate an affine function of slope[first : first + bits] on its cube, by doubling."""
    out[0] = constant
    for bit in range(bits):
        half = 1 << bit
        step = slope[first + bit]
        known, new = out[:half], out[half : 2 * half]
        for v in range(half):
            new[v] = known[v] + step


@vector_kernel
def _least(values: Floats, ceiling: float, low: Floats) -> float:
    least = 1e300
    for v in range(len(low)):
        least = min(least, min(values[v], ceiling) - low[v])
    return least


@kernel
def _scan(
    table: Floats,
    ceiling: float,
    plane: Floats,
    tolerance: float,
    slack: Floats,
    scanned: Floats,
    found: Ints,
) -> tuple[float, int]:
    """Price the whole table. Returns the most that `plane` exceeds it, and the count of `found`.

    slack[c] is a lower bound on table - scanned over chunk c, where `scanned` is the plane of the
    last scan. Moved by the difference of the planes, it clears most chunks unread.
    """
    size = len(plane) - 1
    bits = min(size, CHUNK_BITS)
    width = 1 << bits
    low = np.empty(width)
    high = np.empty(len(slack))
    moved = np.empty(len(slack))
    for i in range(size + 1):
        scanned[i] = plane[i] - scanned[i]
    rise = scanned[size]
    for i in range(bits):
        rise += max(scanned[i], 0.0)
    spread(rise, scanned, bits, size - bits, moved)
    spread(0.0, plane, 0, bits, low)
    spread(plane[size], plane, bits, size - bits, high)
    for i in range(size + 1):
        scanned[i] = plane[i]
    depth = np.empty(len(found))
    count = 0
    seen = 0
    excess = 0.0
    for chunk in range(len(slack)):
        slack[chunk] -= moved[chunk]
        if slack[chunk] > tolerance:
            continue
        start = chunk * width
        least = _least(table[start : start + width], ceiling, low)
        slack[chunk] = least - high[chunk]
        excess = max(excess, -slack[chunk])
        if slack[chunk] >= -tolerance:
            continue
        place = seen % len(found)
        seen += 1
        if place == count:
            count += 1
        elif slack[chunk] >= depth[place]:
            continue
        depth[place] = slack[chunk]
        best = np.inf
        for v in range(width):
            here = min(table[start + v], ceiling) - low[v]
            if here < best:
                best = here
                found[place] = start + v
    return excess, count


@kernel
def first_basis(point: Floats) -> tuple[Ints, Floats, Floats]:
    """A starting basis for `point`: a chain of vertices, with their weights and the inverse."""
    size = len(point)
    vertices = np.empty(size + 1, np.int64)
    weights = np.empty(size + 1)
    inverse = np.zeros((size + 1, size + 1))
    inside = np.empty(size)
    order = np.empty(size, np.int64)
    for i in range(size):
        middle = 0.4 + 0.2 * ((i + 1) * GOLDEN % 1.0)
        inside[i] = (1 - NUDGE) * min(max(point[i], 0.0), 1.0) + NUDGE * middle
        at = i
        while at > 0 and inside[order[at - 1]] < inside[i]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = i
    vertices[0] = 0
    weights[0] = 1.0
    inverse[0, size] = 1.0
    for rank in range(size):
        i = order[rank]
        vertices[rank + 1] = vertices[rank] | (1 << i)
        weights[rank] -= inside[i]
        weights[rank + 1] = inside[i]
        inverse[rank, i] = -1.0
        inverse[rank + 1, i] = 1.0
    return vertices, weights, inverse


@kernel
def _pivot(entering: int, vertices: Ints, weights: Floats, inverse: Matrix, column: Floats) -> bool:
    size = len(vertices) - 1
    leaving = -1
    ratio = np.inf
    for r in range(size + 1):
        entry = inverse[r, size]
        for i in range(size):
            entry += inverse[r, i] * ((entering >> i) & 1)
        column[r] = entry
        if entry > PIVOT and weights[r] < ratio * entry:
            ratio = weights[r] / entry
            leaving = r
    if leaving < 0:
        return False
    for i in range(size + 1):
        inverse[leaving, i] /= column[leaving]
    for r in range(size + 1):
        if r != leaving and column[r] != 0:
            weights[r] = max(weights[r] - ratio * column[r], 0.0)
            for i in range(size + 1):
                inverse[r, i] -= column[r] * inverse[leaving, i]
    weights[leaving] = ratio
    vertices[leaving] = entering
    return True


@kernel
def envelope(
    table: Floats, ceiling: float, point: Floats, slack: Floats, scanned: Floats, recent: Ints
) -> tuple[Floats, Ints, Floats]:
    """The highest plane at `point` under min(table, ceiling), with its basis and their weights.

    `slack`, `scanned` (see `_scan`) and `recent` (vertices to price first) carry over between
    calls on one table, as long as none of its entries falls; `scratch` makes new ones. The plane
    is lowered by whatever it exceeds the table, so it is valid even if the simplex gave up.
    """
    vertices, weights, inverse = first_basis(point)
    plane = highest(table, ceiling, vertices, weights, inverse, slack, scanned, recent)
    return plane, vertices, weights


@kernel
def highest(
    table: Floats,
    ceiling: float,
    vertices: Ints,
    weights: Floats,
    inverse: Matrix,
    slack: Floats,
    scanned: Floats,
    recent: Ints,
) -> Floats:
    """Find the plane of `envelope` from any basis for its point. The basis is updated in place."""
    size = len(vertices) - 1
    column = np.empty(size + 1)
    plane = np.empty(size + 1)
    # Candidates are priced by adding two lookups, one for each half of the bits.
    half = size // 2
    low = np.empty(1 << half)
    high = np.empty(1 << (size - half))
    found = np.empty(max(1, min(len(slack), len(recent) // 4)), np.int64)
    listed = np.empty(len(recent))
    for at in range(len(recent)):
        listed[at] = min(table[recent[at]], ceiling)
    cursor = 0
    pivots_left = 200 * (size + 1)
    while True:
        for i in range(size + 1):
            plane[i] = 0.0
        largest = 0.0
        for r in range(size + 1):
            value = min(table[vertices[r]], ceiling)
            largest = max(largest, abs(value))
            for i in range(size + 1):
                plane[i] += value * inverse[r, i]
        tolerance = PRECISION * largest
        spread(0.0, plane, 0, half, low)
        spread(plane[size], plane, half, size - half, high)
        entering = -1
        deepest = -2 * tolerance
        for at in range(len(recent)):
            v = recent[at]
            below = listed[at] - low[v & (len(low) - 1)] - high[v >> half]
            if below < deepest:
                deepest = below
                entering = v
        if entering < 0 and size > 2 * CHUNK_BITS:  # the basis's neighbours, before a long scan
            for r in range(size + 1):
                for i in range(size):
                    v = vertices[r] ^ (1 << i)
                    below = min(table[v], ceiling) - low[v & (len(low) - 1)] - high[v >> half]
                    if below < -2 * tolerance:
                        recent[cursor] = v
                        listed[cursor] = min(table[v], ceiling)
                        cursor = (cursor + 1) % len(recent)
                        if below < deepest:
                            deepest = below
                            entering = v
        pivots_left -= 1
        if entering >= 0 and pivots_left > 0:
            if not _pivot(entering, vertices, weights, inverse, column):
                pivots_left = 0
            continue
        excess, count = _scan(table, ceiling, plane, 4 * tolerance, slack, scanned, found)
        if count == 0 or pivots_left <= 0:
            plane[size] -= excess + ROUNDING * largest
            break
        for at in range(count):
            recent[cursor] = found[at]
            listed[cursor] = min(table[found[at]], ceiling)
            cursor = (cursor + 1) % len(recent)
    for r in range(size + 1):
        recent[len(recent) - 1 - r] = vertices[r]
    return plane


@kernel
def scratch(size: int) -> tuple[Floats, Floats, Ints]:
    """Fresh `slack`, `scanned` and `recent` for a table on `size` binaries."""
    slack = np.full(1 << max(size - CHUNK_BITS, 0), -np.inf)
    listed = 16 + (4 if size <= 2 * CHUNK_BITS else 16) * size
    return slack, np.zeros(size + 1), np.zeros(listed, np.int64)


@kernel
def face_value(table: Floats, ceiling: float, point: Floats, most: int) -> float:
    """The envelope at `point`, to first order in the nudge, from the point's own face alone.

    Infinite if the face has more than `most` dimensions.
    """
    free = np.empty(len(point), np.int64)
    inside = np.empty(len(point))
    size = 0
    corner = 0
    for i in range(len(point)):
        if point[i] >= 1 - ZERO:
            corner |= 1 << i
        elif point[i] > ZERO:
            free[size] = i
            inside[size] = point[i]
            size += 1
    if size == 0:
        return min(table[corner], ceiling)
    if size > most:
        return np.inf
    members = np.empty(1 << size, np.int64)
    members[0] = corner
    for bit in range(size):
        for v in range(1 << bit):
            members[v + (1 << bit)] = members[v] | (1 << free[bit])
    face = np.empty(1 << size)
    for v in range(1 << size):
        face[v] = table[members[v]]
    slack, scanned, recent = scratch(size)
    plane, _, _ = envelope(face, ceiling, inside[:size], slack, scanned, recent)
    value = plane[size]
    for i in range(size):
        value += plane[i] * inside[i]
    return value


@kernel
def vertex_of(point: Floats) -> int:
    """The table entry of the vertex nearest to `point`."""
    vertex = 0
    for i in range(len(point)):
        if point[i] > 0.5:
            vertex |= 1 << i
    return vertex

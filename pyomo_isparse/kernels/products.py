"""Solves an LP in one column at every vertex of a cube. Its data is affine in the vertex.

An affine function is an array of the slopes, followed by the constant, as in `envelope.py`.
"""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.kernels.compiler import kernel, lean_helper
from pyomo_isparse.kernels.envelope import spread
from pyomo_isparse.kernels.signatures import Matrix

#: Which bits a side depends on: only the low ones, only the high ones, or both.
LOW, HIGH, BOTH = range(3)
#: Stands for a missing bound.
ABSENT = 1e150


@lean_helper
def _narrow(
    rates: Floats, rate: float, rooms: Floats, room: float, doubt: float, box: Matrix
) -> None:
    """Cut each interval of `box` by (rates + rate) y <= rooms + room.

    The factor of y may be wrong by `doubt`, and one within twice that counts as zero.
    """
    lower, upper = box[0], box[1]
    for v in range(len(lower)):
        p, q = rates[v] + rate, rooms[v] + room
        inverse = 1.0 / p
        limit = q * inverse
        error = 2 * doubt * abs(limit * inverse)
        low = limit - error if p < -2 * doubt else -ABSENT
        high = limit + error if p > 2 * doubt else ABSENT
        low = 2 * ABSENT if (abs(p) <= 2 * doubt) & (q < 0) else low
        lower[v] = low if low > lower[v] else lower[v]
        upper[v] = high if high < upper[v] else upper[v]


@kernel
def fill(
    rates: Matrix, rooms: Matrix, doubts: Floats, kinds: Ints, bits: int, table: Floats
) -> None:
    """Fill `table` with the least of rooms[0] + rates[0] y where rates[i] y <= rooms[i], i > 0.

    `doubts` holds the most by which each of `rates` may be wrong, and `bits` of the bits are low.
    An entry is inf where there is no such y, and about -ABSENT where it is unbounded.
    """
    size, count = rates.shape[1] - 1, len(rates)
    lows, highs = np.empty((2, count, 1 << bits)), np.empty((2, count, 1 << (size - bits)))
    inner, outer = np.empty((2, lows.shape[2])), np.empty((2, highs.shape[2]))
    for box in inner, outer:
        for v in range(box.shape[1]):
            box[0, v], box[1, v] = -ABSENT, ABSENT
    for i in range(count):
        for part, plane in enumerate((rates[i], rooms[i])):
            spread(0.0, plane, 0, bits, lows[part, i])
            spread(plane[size], plane, bits, size - bits, highs[part, i])
        if i and kinds[i] == LOW:
            _narrow(lows[0, i], rates[i, size], lows[1, i], rooms[i, size], doubts[i], inner)
        elif i and kinds[i] == HIGH:
            _narrow(highs[0, i], 0.0, highs[1, i], 0.0, doubts[i], outer)
    box, slopes, levels = np.empty_like(inner), lows[0, 0], lows[1, 0]
    lower, upper = box[0], box[1]
    for chunk in range(outer.shape[1]):
        low, high, rate, room = outer[0, chunk], outer[1, chunk], highs[0, 0, chunk], 0.0
        for v in range(len(lower)):
            lower[v] = low if low > inner[0, v] else inner[0, v]
            upper[v] = high if high < inner[1, v] else inner[1, v]
        for i in range(1, count):
            if kinds[i] == BOTH:
                room = highs[1, i, chunk]
                _narrow(lows[0, i], highs[0, i, chunk], lows[1, i], room, doubts[i], box)
        own, level, doubt = table[chunk << bits :], highs[1, 0, chunk], doubts[0]
        for v in range(len(lower)):
            slope = slopes[v] + rate
            left = slope * lower[v] - doubt * abs(lower[v])
            right = slope * upper[v] - doubt * abs(upper[v])
            value = levels[v] + level + (left if left < right else right)
            own[v] = value if lower[v] <= upper[v] else np.inf

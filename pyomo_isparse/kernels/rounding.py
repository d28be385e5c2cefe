"""Mixed-integer rounding of rows `a x >= b` in binaries."""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import CANCELLATION, FRACTIONAL, TAME
from pyomo_isparse.kernels.compiler import helper, kernel
from pyomo_isparse.kernels.duality import Rows

#: The side's fraction stays this far from a whole number, so that no tolerance decides a rounding.
_MARGIN = 0.02
#: The most entries of a row that are tried as its divisor.
_DIVISORS = 8


@helper
def _rounded(sizes: Floats, x: Floats, side: float, unit: float, high: float, out: Floats) -> float:
    """Round `sizes x >= side` in `unit`s, with the binaries above `high` complemented.

    `out` gets the new entries. Returns the new side, which is zero if there is no cut.
    """
    for j in range(len(sizes)):
        side -= sizes[j] if x[j] > high else 0.0
    fraction = side / unit - np.floor(side / unit)
    if not _MARGIN < fraction < 1 - _MARGIN or abs(side) > TAME * unit:
        return 0.0
    side = np.ceil(side / unit)
    for j in range(len(sizes)):
        entry = (-sizes[j] if x[j] > high else sizes[j]) / unit
        entry = np.floor(entry) + min((entry - np.floor(entry)) / fraction, 1.0)
        out[j] = -entry if x[j] > high else entry
        side += out[j] if x[j] > high else 0.0
    for j in range(len(sizes)):
        out[j] = min(out[j], side)
    return side


@kernel
def round_rows(
    cuts: Rows, constants: Floats, chosen: Ints, point: Floats, sides: Floats, entries: Floats
) -> Floats:
    """The deepest rounding at `point` of each chosen cut `0 >= constant + slope x`, and its depth.

    The new constants go to `sides`, and the new slopes to the old ones' places in `entries`.
    """
    starts, indices, slopes = cuts
    depths = np.zeros(len(chosen))
    for turn in range(len(chosen)):
        first, count = starts[chosen[turn]], starts[chosen[turn] + 1] - starts[chosen[turn]]
        sizes, x, out = np.empty(count), np.empty(count), np.empty(count)
        side = constants[chosen[turn]]
        mass = abs(side)
        for j in range(count):  # a binary that the row wants low stands as its complement
            slope, value = slopes[first + j], point[indices[first + j]]
            sizes[j], x[j] = abs(slope), value if slope < 0 else 1 - value
            side += max(slope, 0.0)
            mass += max(slope, 0.0)
        side -= CANCELLATION * mass
        if side <= FRACTIONAL * mass:
            continue
        slack, largest = -side, 0.0
        for j in range(count):
            sizes[j] = min(sizes[j], side)
            slack, largest = slack + sizes[j] * x[j], max(largest, sizes[j])
        tried = 0 if slack < largest else _DIVISORS  # no rounding gains a whole unit
        for k in range(count):
            if not FRACTIONAL < x[k] < 1 - FRACTIONAL or tried == _DIVISORS:
                continue
            tried += 1
            for high in (2.0, 1 - FRACTIONAL, 0.5):
                for unit in (sizes[k], 0.5 * sizes[k]):
                    new = _rounded(sizes, x, side, unit, high, out)
                    miss, length = new, 0.0
                    for j in range(count if new > 0 else 0):
                        miss -= out[j] * x[j]
                        length += out[j] ** 2
                    if length == 0 or not miss / np.sqrt(length) > depths[turn]:
                        continue
                    depths[turn], sides[turn] = miss / np.sqrt(length), 1.0
                    for j in range(count):
                        low = slopes[first + j] > 0
                        entries[first + j] = out[j] / new if low else -out[j] / new
                        sides[turn] -= out[j] / new if low else 0.0
    return depths

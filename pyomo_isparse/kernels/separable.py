"""Planes under the greatest of several functions, each a sum of tables on small cubes.

Function k is `constants[k]` plus one table for each piece, and `tables[k]` holds those end to end.
Piece i has the coordinates from `slots[i]` to `slots[i + 1]` of a point, and of a slope.
"""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import ROUNDING
from pyomo_isparse.kernels.compiler import kernel, vector_helper
from pyomo_isparse.kernels.envelope import envelope, face_value, scratch, spread
from pyomo_isparse.kernels.signatures import Matrix

_NO_CEILING = 1e300


@kernel
def add_slope(table: Floats, slots: Ints, slope: Floats) -> None:
    """Add a linear function to the tables of one function."""
    start = 0
    for piece in range(len(slots) - 1):
        size = slots[piece + 1] - slots[piece]
        values = np.empty(1 << size)
        spread(0.0, slope, slots[piece], size, values)
        for v in range(1 << size):
            table[start + v] += values[v]
        start += 1 << size


@kernel
def hull_values(tables: Matrix, slots: Ints, point: Floats) -> Floats:
    """For each function, the sum of its tables' convex envelopes at `point`."""
    values = np.zeros(len(tables))
    for k in range(len(tables)):
        start = 0
        for piece in range(len(slots) - 1):
            own = point[slots[piece] : slots[piece + 1]]
            table = tables[k][start : start + (1 << len(own))]
            values[k] += face_value(table, _NO_CEILING, own, len(own))
            start += len(table)
    return values


@kernel
def summed_plane(
    table: Floats, slots: Ints, point: Floats, slope: Floats, vertices: Ints, weights: Floats
) -> float:
    """The sum of the highest planes at `point` under one function's tables: its constant.

    Piece i gets the vertices that its plane rests on, and their weights, from `slots[i] + i` on.
    """
    constant, mass, start = 0.0, 0.0, 0
    for piece in range(len(slots) - 1):
        first, size = slots[piece], slots[piece + 1] - slots[piece]
        slack, scanned, recent = scratch(size)
        own = table[start : start + (1 << size)]
        plane, basis, shares = envelope(
            own, _NO_CEILING, point[first : first + size], slack, scanned, recent
        )
        for i in range(size):
            slope[first + i] = plane[i]
        for r in range(size + 1):
            vertices[first + piece + r], weights[first + piece + r] = basis[r], shares[r]
        constant, mass, start = constant + plane[size], mass + abs(plane[size]), start + len(own)
    return constant - ROUNDING * mass


@vector_helper
def _least_lead(table: Floats, values: Floats) -> float:
    least = _NO_CEILING
    for v in range(len(table)):
        least = min(least, table[v] - values[v])
    return least


@vector_helper
def _raise_to(table: Floats, other: Floats, shift: float) -> None:
    for v in range(len(table)):
        table[v] = max(table[v], other[v] + shift)


@kernel
def tilt_in_turn(
    tables: Matrix, constants: Floats, slots: Ints, point: Floats, constant: float, slope: Floats
) -> float:
    """Tilt a plane under the greatest function, on each piece in turn. Returns its new constant.

    Hold the other pieces' slopes. Less those, function k is at least its table on this piece plus
    its other tables' least leads over them. So is the greatest function, for every k, and it is at
    least the old plane. Any plane under the highest of these bounds completes a valid one.
    """
    count, pieces = len(tables), len(slots) - 1
    starts = np.zeros(pieces + 1, np.int64)
    for piece in range(pieces):
        starts[piece + 1] = starts[piece] + (1 << (slots[piece + 1] - slots[piece]))
    leads, mass = np.empty((count, pieces)), 0.0
    for step in range(2 * pieces):  # the first sweep only measures the leads
        piece = step % pieces
        first, size = slots[piece], slots[piece + 1] - slots[piece]
        values = np.empty(1 << size)
        if step >= pieces:
            spread(constant, slope, first, size, values)
            for k in range(count):
                shift, terms = constants[k], abs(constants[k])
                for other in range(pieces):
                    shift += leads[k, other] if other != piece else 0.0
                    terms += abs(leads[k, other])
                mass = max(mass, terms)
                _raise_to(values, tables[k][starts[piece] : starts[piece + 1]], shift)
            slack, scanned, recent = scratch(size)
            own = point[first : first + size]
            plane, _, _ = envelope(values, _NO_CEILING, own, slack, scanned, recent)
            for i in range(size):
                slope[first + i] = plane[i]
            constant = plane[size]
        spread(0.0, slope, first, size, values)
        for k in range(count):
            leads[k, piece] = _least_lead(tables[k][starts[piece] : starts[piece + 1]], values)
    for i in range(len(slope)):
        mass += abs(slope[i])
    return constant - 10 * ROUNDING * mass

"""Steepest-edge pricing for the dual simplex. Weights go by piece, and then by column."""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import MASTER_PRIMAL
from pyomo_isparse.kernels.basis import Basis, Pieces
from pyomo_isparse.kernels.compiler import lean_helper
from pyomo_isparse.kernels.inverse import add_multiple, clear, inner

#: A weight that has not been computed. No update brings it anywhere near zero.
UNKNOWN = -1e200
#: A column is read in runs of this length. Unsigned indices spare numba a test of their sign.
_RUN, _ONE = np.uint64(128), np.uint64(1)


class Edges(NamedTuple):
    """The arrays of steepest-edge pricing."""

    #: Each piece's value at the basis's point.
    heights: Floats
    weights: Floats
    #: Each column's place among the basic ones, or -1.
    places: Ints
    #: The rest is scratch space.
    shares: Floats
    key_shares: Floats
    rises: Floats


@lean_helper
def _weight(pieces: Pieces, basis: Basis, inverse: Floats, edges: Edges, piece: int) -> float:
    """The squared length of a piece's row in the inverse of the whole basis."""
    size, group, shares = basis.size[0], pieces.groups[piece], edges.shares
    starts, indices, slopes = pieces.slopes
    for a in range(size):
        shares[a] = 0.0
    for row, sign in ((basis.keys[group], 1.0), (piece, -1.0)):
        for at in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            if edges.places[indices[at]] >= 0:
                add_multiple(shares, sign * slopes[at], inverse[edges.places[indices[at]]], size)
    return 1.0 + _length(pieces, basis, shares, group, edges.key_shares)


@lean_helper
def _length(pieces: Pieces, basis: Basis, shares: Floats, group: int, key_shares: Floats) -> float:
    """The sum of the squares of `shares`, and of those that follow from them for the keys."""
    clear(key_shares)
    key_shares[group] = 1.0
    for a in range(basis.size[0]):
        key_shares[pieces.groups[basis.active[a]]] -= shares[a]
    return inner(shares, shares, basis.size[0]) + inner(key_shares, key_shares, len(key_shares) - 1)


@lean_helper
def steepest(
    pieces: Pieces, basis: Basis, inverse: Floats, edges: Edges, lower: Floats, upper: Floats
) -> int:
    """The violated piece or column with the steepest edge, numbered as the weights are; or -1.

    A weight is computed when its constraint is first violated, and is updated from then on.
    """
    heights, weights, total = edges.heights, edges.weights, len(pieces.groups)
    best, score = -1, 0.0
    for piece in range(total):
        excess = heights[piece] - heights[np.uint64(basis.keys[np.uint64(pieces.groups[piece])])]
        if excess > MASTER_PRIMAL:
            if weights[piece] < 0.5 * UNKNOWN:
                weights[piece] = _weight(pieces, basis, inverse, edges, piece)
            if excess * excess > score * max(weights[piece], 1.0):
                best, score = piece, excess * excess / max(weights[piece], 1.0)
    for i in range(basis.size[0]):
        j = basis.basic[i]
        excess = max(lower[j] - basis.x[j], basis.x[j] - upper[j])
        if excess > 0.1 * MASTER_PRIMAL:
            if weights[total + j] <= 0:
                plain = len(basis.keys) - 1
                weights[total + j] = _length(pieces, basis, inverse[i], plain, edges.key_shares)
            if excess * excess > score * weights[total + j]:
                best, score = total + j, excess * excess / weights[total + j]
    return best


@lean_helper
def advance(
    pieces: Pieces, basis: Basis, edges: Edges, moves: Floats, length: float, weight: float
) -> None:
    """Go `length` along an edge, and update the weights by Forrest and Goldfarb's recurrence.

    Row i of `moves` has two rates for basic column i: along the edge, and in the direction whose
    slacks are the inner products with the entering constraint, which has this `weight`.
    """
    starts, indices, slopes = pieces.columns
    along, across = edges.rises[0], edges.rises[1]
    weights, total = edges.weights, len(pieces.groups)
    for piece in range(total):
        along[piece] = across[piece] = 0.0
    for i in range(basis.size[0]):
        j, rate, overlap = basis.basic[i], moves[i, 0], moves[i, 1]
        basis.x[j] += length * rate
        weights[total + j] += rate * (rate * weight - 2 * overlap)
        start, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        while start < end:
            stop, first = min(start + _RUN, end), np.uint64(indices[start])
            if np.uint64(indices[stop - _ONE]) - first == stop - _ONE - start:
                for k in range(stop - start):  # consecutive rows, which vector instructions take
                    slope = slopes[start + k]
                    along[first + k] += rate * slope
                    across[first + k] += overlap * slope
            else:
                for at in range(start, stop):
                    row, slope = np.uint32(indices[at]), slopes[at]
                    along[row] += rate * slope
                    across[row] += overlap * slope
            start = stop
    for piece in range(total):
        group = np.uint64(pieces.groups[piece])
        key = np.uint64(basis.keys[group])
        rate = along[key] - along[piece]
        overlap = across[key] - across[piece] + edges.key_shares[group]
        weights[piece] += rate * (rate * weight - 2 * overlap)
        edges.heights[piece] += length * along[piece]

"""A dual simplex for the master LP, in which the thetas take no room in the basis.

    minimise  cost @ x + (the sum over groups of the group's highest piece),  lower <= x <= upper

A piece is an affine function of x, and piece g is the floor of group g. The last group holds the
plain rows: none of its pieces may exceed its floor, which is zero.

Each group has a key, the piece that stands in for its theta. Any other piece is the constraint
key - piece >= 0. A basis is the keys, the `active` pieces that tie with their key, and as many
`basic` columns. That leaves a matrix with a row for each fractional variable, small enough for a
dense inverse. As x is boxed, a basis stays dual feasible when bounds change or pieces are added.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.kernels.compiler import helper, kernel
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.kernels.inverse import (
    add_multiple,
    clear,
    grow,
    inner,
    invert,
    replace_row,
    shrink,
)
from pyomo_isparse.problem import Floats, Ints

OPTIMAL, INFEASIBLE, UNFINISHED, BROKEN = range(4)

#: A weight that has not been computed. No update brings it anywhere near zero.
UNKNOWN = -1e200

_PRIMAL = 1e-8
_DUAL = 1e-9
_PIVOT = 1e-8


class Pieces(NamedTuple):
    slopes: Rows
    #: The same slopes, by column.
    columns: Rows
    constants: Floats
    groups: Ints


class Basis(NamedTuple):
    keys: Ints
    #: The first size[0] entries of these two count. Their length is all the room there is.
    active: Ints
    basic: Ints
    size: Ints
    x: Floats


class Work(NamedTuple):
    heights: Floats
    weights: Floats
    #: Each column's place among the basic ones, or -1.
    places: Ints
    shares: Floats
    key_shares: Floats
    rises: Floats


@helper
def _add_row(rows: Rows, row: int, factor: float, target: Floats) -> None:
    starts, indices, entries = rows
    for at in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
        target[np.uint32(indices[at])] += factor * entries[at]


@helper
def _decompose(
    pieces: Pieces, basis: Basis, inverse: Floats, vector: Floats, shares: Floats, kept: Floats
) -> None:
    """Write `vector` as `shares` of the active constraints, plus what is left in it.

    `kept` holds each group's weight on theta. What the active pieces do not take is the key's.
    """
    size = basis.size[0]
    clear(shares)
    for i in range(size):
        if vector[basis.basic[i]] != 0:
            add_multiple(shares, vector[basis.basic[i]], inverse[i], size)
    for a in range(size):
        if abs(shares[a]) > 1e-14:
            group = pieces.groups[basis.active[a]]
            _add_row(pieces.slopes, basis.active[a], shares[a], vector)
            _add_row(pieces.slopes, basis.keys[group], -shares[a], vector)
            kept[group] -= shares[a]
    for i in range(size):
        vector[basis.basic[i]] = 0.0


@helper
def _restore_ties(
    pieces: Pieces, basis: Basis, inverse: Floats, heights: Floats, misses: Floats
) -> None:
    """Move the basic columns so that the active pieces tie with their keys again."""
    size = basis.size[0]
    for a in range(size):
        piece = basis.active[a]
        misses[a] = heights[piece] - heights[basis.keys[pieces.groups[piece]]]
    for i in range(size):
        move = inner(inverse[i], misses, size)
        if abs(move) > 1e-14:
            basis.x[basis.basic[i]] += move
            _add_row(pieces.columns, basis.basic[i], move, heights)


@helper
def _factor(pieces: Pieces, basis: Basis, inverse: Floats, scratch: Floats, swaps: Ints) -> bool:
    clear(scratch)
    for a in range(basis.size[0]):
        _add_row(pieces.slopes, basis.keys[pieces.groups[basis.active[a]]], 1.0, scratch)
        _add_row(pieces.slopes, basis.active[a], -1.0, scratch)
        for i in range(basis.size[0]):
            inverse[a, i] = scratch[basis.basic[i]]
            scratch[basis.basic[i]] = 0.0
    return invert(inverse, basis.size[0], swaps)


@helper
def _ratio_test(
    count: int, names: Ints, rates: Floats, rooms: Floats, spans: Floats, violation: float
) -> tuple[int, int]:
    """Harris's test with bound flips: the candidate that leaves (or -1), and the first to flip.

    Those that flip are moved to the end. A candidate with an infinite span cannot flip.
    """
    while count:
        reach = np.inf
        for c in range(count):
            reach = min(reach, (rooms[c] + _DUAL) / rates[c])
        best, drop = -1, 0.0
        for c in range(count):
            if rooms[c] <= reach * rates[c] * (1 + 1e-15):
                drop += rates[c] * spans[c]
                if best < 0 or rates[c] > rates[best]:
                    best = c
        violation -= drop
        if violation <= _PRIMAL or best < 0:
            return best, count
        for c in range(count - 1, -1, -1):
            if rooms[c] <= reach * rates[c] * (1 + 1e-15):
                count -= 1
                names[c], names[count] = names[count], names[c]
                rates[c], rooms[c], spans[c] = rates[count], rooms[count], spans[count]
    return -1, 0


@helper
def _change_key(pieces: Pieces, basis: Basis, inverse: Floats, group: int) -> int:
    """Let the key trade places with an active piece of its group: that slot, or -1 if none."""
    size, slot = basis.size[0], -1
    for a in range(size):
        if pieces.groups[basis.active[a]] == group:
            if slot < 0:
                slot = a
                for i in range(size):
                    inverse[i, slot] = -inverse[i, slot]
            else:
                for i in range(size):
                    inverse[i, slot] -= inverse[i, a]
    if slot >= 0:
        basis.keys[group], basis.active[slot] = basis.active[slot], basis.keys[group]
    return slot


@helper
def _weight(pieces: Pieces, basis: Basis, inverse: Floats, work: Work, piece: int) -> float:
    """The squared length of a piece's row in the inverse of the whole basis."""
    size, group, shares = basis.size[0], pieces.groups[piece], work.shares
    starts, indices, slopes = pieces.slopes
    for a in range(size):
        shares[a] = 0.0
    for row, sign in ((basis.keys[group], 1.0), (piece, -1.0)):
        for at in range(starts[row], starts[row + 1]):
            if work.places[indices[at]] >= 0:
                add_multiple(shares, sign * slopes[at], inverse[work.places[indices[at]]], size)
    return 1.0 + _length(pieces, basis, shares, group, work.key_shares)


@helper
def _length(pieces: Pieces, basis: Basis, shares: Floats, group: int, key_shares: Floats) -> float:
    """The sum of the squares of `shares`, and of those that follow from them for the keys."""
    clear(key_shares)
    key_shares[group] = 1.0
    for a in range(basis.size[0]):
        key_shares[pieces.groups[basis.active[a]]] -= shares[a]
    return inner(shares, shares, basis.size[0]) + inner(key_shares, key_shares, len(key_shares) - 1)


@helper
def _steepest(
    pieces: Pieces, basis: Basis, inverse: Floats, work: Work, lower: Floats, upper: Floats
) -> int:
    """The name of the violated constraint with the steepest edge, or -1.

    A weight is computed when its constraint is first violated, and is updated from then on.
    """
    heights, weights, total = work.heights, work.weights, len(pieces.groups)
    best, score = -1, 0.0
    for piece in range(total):
        excess = heights[piece] - heights[np.uint64(basis.keys[np.uint64(pieces.groups[piece])])]
        if excess > _PRIMAL:
            if weights[piece] < 0.5 * UNKNOWN:
                weights[piece] = _weight(pieces, basis, inverse, work, piece)
            if excess * excess > score * max(weights[piece], 1.0):
                best, score = piece, excess * excess / max(weights[piece], 1.0)
    for i in range(basis.size[0]):
        j = basis.basic[i]
        excess = max(lower[j] - basis.x[j], basis.x[j] - upper[j])
        if excess > 0.1 * _PRIMAL:
            if weights[total + j] <= 0:
                plain = len(basis.keys) - 1
                weights[total + j] = _length(pieces, basis, inverse[i], plain, work.key_shares)
            if excess * excess > score * weights[total + j]:
                best, score = total + j, excess * excess / weights[total + j]
    return best


@helper
def _advance(
    pieces: Pieces, basis: Basis, work: Work, moves: Floats, length: float, weight: float
) -> None:
    """Go `length` along an edge, and update the weights by Forrest and Goldfarb's recurrence.

    Row i of `moves` has two rates for basic column i: along the edge, and in the direction whose
    slacks are the inner products with the entering constraint, which has this `weight`.
    """
    starts, indices, slopes = pieces.columns
    rises, weights, total = work.rises, work.weights, len(pieces.groups)
    for piece in range(total):
        rises[piece, 0] = rises[piece, 1] = 0.0
    for i in range(basis.size[0]):
        j, rate, overlap = basis.basic[i], moves[i, 0], moves[i, 1]
        basis.x[j] += length * rate
        weights[total + j] += rate * (rate * weight - 2 * overlap)
        for at in range(np.uint32(starts[j]), np.uint32(starts[j + 1])):
            row, slope = np.uint32(indices[at]), slopes[at]
            rises[row, 0] += rate * slope
            rises[row, 1] += overlap * slope
    for piece in range(total):
        group = np.uint64(pieces.groups[piece])
        key = np.uint64(basis.keys[group])
        rate = rises[key, 0] - rises[piece, 0]
        overlap = rises[key, 1] - rises[piece, 1] + work.key_shares[group]
        weights[piece] += rate * (rate * weight - 2 * overlap)
        work.heights[piece] += length * rises[piece, 0]


@kernel
def iterate(
    pieces: Pieces,
    basis: Basis,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    weights: Floats,
    multipliers: Floats,
    most: int,
    cutoff: float,
) -> tuple[int, int]:
    """Factor the basis and make up to `most` pivots. Returns the outcome and the pivots made.

    `multipliers` gets one for each piece: the duals, or a ray if the outcome is INFEASIBLE.
    `weights` are the steepest-edge weights of the pieces and then the columns.
    """
    keys, active, basic, sizes, x = basis
    groups = pieces.groups
    width, total, last, room = len(cost), len(groups), len(keys) - 1, len(active)
    inverse = np.empty((room, room))
    reduced, normal = np.empty(width), np.empty(width)
    duals, shares, scratch = np.empty(room), np.empty(room), np.empty(room)
    key_duals, key_shares = np.empty(last + 1), np.empty(last + 1)
    heights, dense = np.empty(total), np.empty(total)
    names = np.empty(width + room + last, np.int64)
    rates, rooms, spans = np.empty(len(names)), np.empty(len(names)), np.empty(len(names))

    places, moves = np.empty(width, np.int64), np.empty((room, 2))
    work = Work(heights, weights, places, shares, key_shares, np.empty((total, 2)))

    if not _factor(pieces, basis, inverse, normal, names):
        return BROKEN, 0
    for j in range(width):
        reduced[j], places[j] = cost[j], -1
    for i in range(sizes[0]):
        places[basic[i]] = i
    for group in range(last):
        _add_row(pieces.slopes, keys[group], 1.0, reduced)
        key_duals[group] = 1.0
    _decompose(pieces, basis, inverse, reduced, duals, key_duals)
    for piece in range(total):
        heights[piece] = pieces.constants[piece]
    for j in range(width):
        high = reduced[j] < 0 if abs(reduced[j]) > 2 * _DUAL else x[j] - lower[j] > upper[j] - x[j]
        x[j] = upper[j] if high else lower[j]
        if x[j] != 0:
            _add_row(pieces.columns, j, x[j], heights)
    for _ in range(2):
        _restore_ties(pieces, basis, inverse, heights, scratch)

    outcome, pivots = UNFINISHED, 0
    while True:
        entering = _steepest(pieces, basis, inverse, work, lower, upper)
        value = inner(cost, x, width)
        for group in range(last):
            value += heights[keys[group]]
        if entering < 0 or value >= cutoff:
            outcome = OPTIMAL
        if outcome == OPTIMAL or pivots == most:
            break
        pivots += 1
        size = sizes[0]

        # The entering constraint, in terms of those that hold the vertex now.
        clear(normal)
        clear(key_shares)
        column, sign, target = entering - total, 1.0, 0.0
        if column < 0:
            key = keys[groups[entering]]
            _add_row(pieces.slopes, key, 1.0, normal)
            _add_row(pieces.slopes, entering, -1.0, normal)
            key_shares[groups[entering]] = 1.0
            violation = heights[entering] - heights[key]
        else:
            sign, target = (
                (1.0, lower[column]) if x[column] < lower[column] else (-1.0, upper[column])
            )
            normal[column] = sign
            violation = sign * (target - x[column])
        _decompose(pieces, basis, inverse, normal, shares, key_shares)

        # Candidates to leave are named: the columns, then the slots, then the keys.
        count = 0
        for j in range(width):
            side = 1.0 if x[j] == lower[j] else -1.0
            if side * normal[j] > _PIVOT and upper[j] > lower[j]:
                names[count], spans[count] = j, upper[j] - lower[j]
                rates[count], rooms[count] = side * normal[j], max(side * reduced[j], 0.0)
                count += 1
        for a in range(size):
            if shares[a] > _PIVOT:
                names[count], spans[count] = width + a, np.inf
                rates[count], rooms[count] = shares[a], max(duals[a], 0.0)
                count += 1
        for group in range(last):
            if key_shares[group] > _PIVOT:
                names[count], spans[count] = width + room + group, np.inf
                rates[count], rooms[count] = key_shares[group], max(key_duals[group], 0.0)
                count += 1
        best, staying = _ratio_test(count, names, rates, rooms, spans, violation)
        if best < 0:
            clear(multipliers)
            for a in range(size):
                multipliers[active[a]] = max(-shares[a], 0.0)
            if column < 0:
                multipliers[entering] = 1.0
            return INFEASIBLE, pivots
        leaving, step = names[best], rooms[best] / rates[best]
        add_multiple(reduced, -step, normal, width)
        add_multiple(duals, -step, shares, size)
        add_multiple(key_duals, -step, key_shares, last)
        for c in range(staying, count):
            j = names[c]
            other = upper[j] if x[j] == lower[j] else lower[j]
            _add_row(pieces.columns, j, other - x[j], heights)
            x[j] = other
        if staying < count:
            _restore_ties(pieces, basis, inverse, heights, scratch)

        # Whatever leaves is first given a slot.
        weight = (column < 0) + inner(shares, shares, size) + inner(key_shares, key_shares, last)
        slot, key_shares[last] = leaving - width, 0.0
        if leaving < width:
            if size == room:
                return BROKEN, pivots
            clear(dense)
            _add_row(pieces.columns, leaving, 1.0, dense)
            for a in range(size):
                scratch[a] = dense[keys[groups[active[a]]]] - dense[active[a]]
            grow(inverse, size, scratch)
            slot, basic[size], shares[size], places[leaving] = size, leaving, normal[leaving], size
            reduced[leaving] = scratch[size] = 0.0
        elif slot >= room:
            group = slot - room
            slot = _change_key(pieces, basis, inverse, group)
            if slot < 0:  # the group has no ties, so its theta rises and nothing else moves
                keys[group], key_duals[group] = entering, 1.0
                for piece in range(total):
                    if groups[piece] == group:
                        weights[piece] = UNKNOWN
                continue
            shares[slot], key_shares[group] = key_shares[group], shares[slot]
            key_duals[group] = duals[slot]
        released = total + leaving if leaving < width else active[slot]
        for a in range(size):
            scratch[a] = shares[a] - key_shares[groups[active[a]]]
        sizes[0] = size = size + (leaving < width)
        for i in range(size):
            moves[i, 1] = inner(inverse[i], scratch, size)
        replace_row(inverse, size, slot, shares)

        # The slot's column of the inverse now leads to the next vertex.
        if column < 0:
            violation = heights[entering] - heights[keys[groups[entering]]]
        else:
            violation = sign * (target - x[column])
        for i in range(size):
            moves[i, 0] = inverse[i, slot]
        _advance(pieces, basis, work, moves, violation, weight)
        weights[released] = weight / shares[slot] ** 2
        if column < 0:
            active[slot], duals[slot] = entering, step
        else:
            x[column], reduced[column], place = target, sign * step, places[column]
            shrink(inverse, size, slot, place)
            sizes[0] = size = size - 1
            active[slot], duals[slot], basic[place] = active[size], duals[size], basic[size]
            places[basic[size]] = place
            places[column] = -1

    clear(multipliers)
    for group in range(last):
        multipliers[keys[group]] = max(key_duals[group], 0.0)
    for a in range(sizes[0]):
        multipliers[active[a]] = max(duals[a], 0.0)
    return outcome, pivots

"""A dual simplex for the master LP, in the terms of `basis.py`."""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import MASTER_PIVOT, MASTER_PRIMAL, ROUNDING, ZERO
from pyomo_isparse.kernels.basis import (
    Basis,
    Pieces,
    add_row,
    change_key,
    decompose,
    factorise,
    restore_ties,
)
from pyomo_isparse.kernels.compiler import engine, lean_helper
from pyomo_isparse.kernels.inverse import add_multiple, clear, grow, inner, replace_row, shrink
from pyomo_isparse.kernels.steepest import UNKNOWN, Edges, advance, steepest

OPTIMAL, INFEASIBLE, UNFINISHED, BROKEN = range(4)


@lean_helper
def _ratio_test(
    count: int, names: Ints, rates: Floats, rooms: Floats, spans: Floats, violation: float
) -> tuple[int, int]:
    """Harris's test with bound flips: the candidate that leaves (or -1), and the first to flip.

    Those that flip are moved to the end. A candidate with an infinite span cannot flip.
    """
    while count:
        reach = np.inf
        for c in range(count):
            reach = min(reach, (rooms[c] + ZERO) / rates[c])
        best, drop = -1, 0.0
        for c in range(count):
            if rooms[c] <= reach * rates[c] * (1 + ROUNDING):
                drop += rates[c] * spans[c]
                if best < 0 or rates[c] > rates[best]:
                    best = c
        violation -= drop
        if violation <= MASTER_PRIMAL or best < 0:
            return best, count
        for c in range(count - 1, -1, -1):
            if rooms[c] <= reach * rates[c] * (1 + ROUNDING):
                count -= 1
                names[c], names[count] = names[count], names[c]
                rates[c], rooms[c], spans[c] = rates[count], rooms[count], spans[count]
    return -1, 0


@engine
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
    edges = Edges(heights, weights, places, shares, key_shares, np.empty((2, total)))

    if not factorise(pieces, basis, inverse, normal, names):
        return BROKEN, 0
    for j in range(width):
        reduced[j], places[j] = cost[j], -1
    for i in range(sizes[0]):
        places[basic[i]] = i
    for group in range(last):
        add_row(pieces.slopes, keys[group], 1.0, reduced)
        key_duals[group] = 1.0
    decompose(pieces, basis, inverse, reduced, duals, key_duals)
    for piece in range(total):
        heights[piece] = pieces.constants[piece]
    for j in range(width):
        high = reduced[j] < 0 if abs(reduced[j]) > 2 * ZERO else x[j] - lower[j] > upper[j] - x[j]
        x[j] = upper[j] if high else lower[j]
        if x[j] != 0:
            add_row(pieces.columns, j, x[j], heights)
    for _ in range(2):
        restore_ties(pieces, basis, inverse, heights, scratch)

    outcome, pivots = UNFINISHED, 0
    while True:
        entering = steepest(pieces, basis, inverse, edges, lower, upper)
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
            add_row(pieces.slopes, key, 1.0, normal)
            add_row(pieces.slopes, entering, -1.0, normal)
            key_shares[groups[entering]] = 1.0
            violation = heights[entering] - heights[key]
        else:
            sign = 1.0 if x[column] < lower[column] else -1.0
            target = lower[column] if sign > 0 else upper[column]
            normal[column] = sign
            violation = sign * (target - x[column])
        decompose(pieces, basis, inverse, normal, shares, key_shares)

        # Candidates to leave are named: the columns, then the slots, then the keys.
        count = 0
        for j in range(width):
            side = 1.0 if x[j] == lower[j] else -1.0
            if side * normal[j] > MASTER_PIVOT and upper[j] > lower[j]:
                names[count], spans[count] = j, upper[j] - lower[j]
                rates[count], rooms[count] = side * normal[j], max(side * reduced[j], 0.0)
                count += 1
        for a in range(size):
            if shares[a] > MASTER_PIVOT:
                names[count], spans[count] = width + a, np.inf
                rates[count], rooms[count] = shares[a], max(duals[a], 0.0)
                count += 1
        for group in range(last):
            if key_shares[group] > MASTER_PIVOT:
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
            add_row(pieces.columns, j, other - x[j], heights)
            x[j] = other
        if staying < count:
            restore_ties(pieces, basis, inverse, heights, scratch)

        # Whatever leaves is first given a slot.
        weight = (column < 0) + inner(shares, shares, size) + inner(key_shares, key_shares, last)
        slot, key_shares[last] = leaving - width, 0.0
        if leaving < width:
            if size == room:
                return BROKEN, pivots
            clear(dense)
            add_row(pieces.columns, leaving, 1.0, dense)
            for a in range(size):
                scratch[a] = dense[keys[groups[active[a]]]] - dense[active[a]]
            grow(inverse, size, scratch)
            slot, basic[size], shares[size], places[leaving] = size, leaving, normal[leaving], size
            reduced[leaving] = scratch[size] = 0.0
        elif slot >= room:
            group = slot - room
            slot = change_key(pieces, basis, inverse, group)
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
        advance(pieces, basis, edges, moves, violation, weight)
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

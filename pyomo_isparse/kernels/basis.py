"""A basis of the master LP in which the thetas take no room. The LP is written as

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

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import DROP
from pyomo_isparse.kernels.compiler import lean_helper
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.kernels.inverse import add_multiple, clear, inner, invert


class Pieces(NamedTuple):
    """The master's affine pieces, each with its slopes, its constant and its group."""

    slopes: Rows
    #: The same slopes, by column.
    columns: Rows
    constants: Floats
    groups: Ints


class Basis(NamedTuple):
    """The master's basis, and the point `x` that it gives."""

    keys: Ints
    #: The first size[0] entries of these two count. Their length is all the room there is.
    active: Ints
    basic: Ints
    size: Ints
    x: Floats


@lean_helper
def add_row(rows: Rows, row: int, factor: float, target: Floats) -> None:
    """Add `factor` times one sparse row to `target`."""
    starts, indices, entries = rows
    for at in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
        target[np.uint32(indices[at])] += factor * entries[at]


@lean_helper
def decompose(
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
        if abs(shares[a]) > DROP:
            group = pieces.groups[basis.active[a]]
            add_row(pieces.slopes, basis.active[a], shares[a], vector)
            add_row(pieces.slopes, basis.keys[group], -shares[a], vector)
            kept[group] -= shares[a]
    for i in range(size):
        vector[basis.basic[i]] = 0.0


@lean_helper
def restore_ties(
    pieces: Pieces, basis: Basis, inverse: Floats, heights: Floats, misses: Floats
) -> None:
    """Move the basic columns so that the active pieces tie with their keys again."""
    size = basis.size[0]
    for a in range(size):
        piece = basis.active[a]
        misses[a] = heights[piece] - heights[basis.keys[pieces.groups[piece]]]
    for i in range(size):
        move = inner(inverse[i], misses, size)
        if abs(move) > DROP:
            basis.x[basis.basic[i]] += move
            add_row(pieces.columns, basis.basic[i], move, heights)


@lean_helper
def factorise(pieces: Pieces, basis: Basis, inverse: Floats, scratch: Floats, swaps: Ints) -> bool:
    """Invert the basis matrix from scratch. Returns False if it is singular."""
    clear(scratch)
    for a in range(basis.size[0]):
        add_row(pieces.slopes, basis.keys[pieces.groups[basis.active[a]]], 1.0, scratch)
        add_row(pieces.slopes, basis.active[a], -1.0, scratch)
        for i in range(basis.size[0]):
            inverse[a, i] = scratch[basis.basic[i]]
            scratch[basis.basic[i]] = 0.0
    return invert(inverse, basis.size[0], swaps)


@lean_helper
def change_key(pieces: Pieces, basis: Basis, inverse: Floats, group: int) -> int:
    """Swap the group's key with one of its active pieces. Returns that slot, or -1 if none."""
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

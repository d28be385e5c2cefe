"""Bounds each flow in a network by that network's supply.

A network is a connected set of rows without links which, suitably scaled, give each of their
columns one entry, or two that cancel. Its columns are arcs, and those with one entry end at an
extra node, as do the rows' slacks. No arc may have a negative cost, be an integer, or be needed
by a row outside the network.

Proof of the bound. Lowering all arcs of a directed cycle, toward their lower bounds, keeps the
network's rows, breaks no other, and costs nothing. So at any first stage some optimum has no cycle.
It is then a sum of paths from supplies to demands, each of which uses an arc once at most.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_isparse.core.problem import Block, Floats, Ints, entry_rows
from pyomo_isparse.core.tolerances import CANCELLATION, EPSILON, INTEGRALITY
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.plain import same_columns
from pyomo_isparse.reductions.sides import Links

NAME = "flow bounds"


def rewrite(block: Block, links: Links) -> Rewrite | None:
    """The block with these bounds on its arcs, or None if none is tighter than before."""
    program, matrix = block.program, block.program.matrix
    rows, count = entry_rows(matrix), len(program.row_lower)
    live = (matrix.data != 0) & (program.lower < program.upper)[matrix.indices]
    sides = np.where(matrix.data > 0, program.row_lower[rows], program.row_upper[rows])
    needing = live & np.isfinite(sides)
    node = (np.bincount(rows, needing, count) > 0) & (np.diff(block.technology.indptr) == 0)
    inside = live & node[rows]
    arcs = csc_array((matrix.data[inside], (rows[inside], matrix.indices[inside])), matrix.shape)
    degrees = np.diff(arcs.indptr)
    unfit = (degrees > 2) | program.integer | (program.cost < 0) | (program.lower == -np.inf)
    unfit[matrix.indices[needing & ~inside]] = True
    used = np.flatnonzero(degrees)
    if unfit[used].all():
        return None
    network = connected_components(csr_array(abs(arcs) @ abs(arcs).T), directed=False)[1]
    pairs = arcs.indptr[:-1][degrees == 2]
    ends = arcs.indices[pairs], arcs.indices[pairs + 1]
    scale = _scales(*ends, -arcs.data[pairs] / arcs.data[pairs + 1], network)
    scaled = arcs.data * scale[arcs.indices]
    unfit[degrees == 2] |= ~(
        np.abs(scaled[pairs] + scaled[pairs + 1]) <= 50 * EPSILON * np.abs(scaled[pairs])
    )
    owner = network[arcs.indices[arcs.indptr[used]]]
    sound = np.bincount(owner, unfit[used], count)[owner] == 0

    # A slack takes up whatever a row's activity has beyond one of its sides.
    rest = np.where(np.isfinite(program.lower), program.lower, 0.0)
    side = np.where(np.isfinite(program.row_lower), program.row_lower, program.row_upper)
    net = np.where(node, side - matrix @ rest, 0.0) * scale
    mass = np.where(node, np.abs(side) + abs(matrix) @ np.abs(rest), 0.0) * np.abs(scale)
    supply = np.maximum(*(np.bincount(network, np.maximum(d, 0.0)) for d in (net, -net)))
    supply += CANCELLATION * np.bincount(network, mass)
    room = supply[owner] / np.abs(scaled[arcs.indptr[used]])
    gains = sound & (room < (1 - INTEGRALITY) * (program.upper - rest)[used])
    if not gains.any():
        return None
    upper = program.upper.copy()
    upper[used[gains]] = (rest[used] + room)[gains]
    bounded = replace(block, program=replace(program, upper=upper))
    return Rewrite(bounded, same_columns, NAME)


def _scales(tails: Ints, heads: Ints, ratios: Floats, network: Ints) -> Floats:
    """Factors for the rows: along a spanning forest, a head's is the ratio times the tail's."""
    count = len(network)
    roots = np.unique(network, return_index=True)[1]
    ends = np.append(tails, np.full(len(roots), count)), np.append(heads, roots)
    graph = csr_array((np.ones(len(ends[0])), np.array(ends, np.int32)), (count + 1, count + 1))
    order, parents = breadth_first_order(graph, count, directed=False)
    steps = np.ones(count + 1)
    down, up = parents[heads] == tails, parents[tails] == heads
    steps[heads[down]], steps[tails[up]] = ratios[down], 1 / ratios[up]
    scale, above = steps.tolist(), parents.tolist()
    for row in order[1:].tolist():
        scale[row] *= scale[above[row]]
    return np.array(scale[:count])

"""Cuts a model that runs through time into pieces, from its matrix alone.

A plan has a few capacities, which are in very many rows, and a few long rows that sum over the
year. Without them, what is left is long and thin: storage and ramps tie each period to the next.
Each such chain is halved where the fewest columns cross, until its pieces are small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra, maximum_flow

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.incidence import FIRST, compact

#: A piece should have about this many nonzeros, unless that gives too few pieces or too many.
_NONZEROS, _FEWEST, _MOST = 15_000, 4, 64
#: The most first-stage columns that a piece may depend on, and their most for each of its own.
#: Benders needs ever more passes as they grow.
LINKS, _LINKS_SHARE = 150, 1 / 3
#: The most columns in the first stage.
WIDEST = 2000
#: A chain is cut within this share of its nonzeros, on either side of its middle.
_LEEWAY = 0.05


class Uncut(NamedTuple):
    """Why a model has no pieces: the words that go before the names of these columns."""

    reason: str
    columns: Ints
    #: The rows that are to blame, if they are not just those of the columns.
    rows: Ints | None = None


def cut_chains(program: Program, clock: Clock) -> Ints | Uncut:
    """Return each column's piece, or FIRST. Only long rows have columns of several pieces."""
    matrix = program.matrix
    (height, width), rows, columns = matrix.shape, entry_rows(matrix), matrix.indices
    weights = np.bincount(columns, minlength=width)
    first = (weights > math.sqrt(height)) | (weights == 0)
    lengths = np.bincount(rows, ~first[columns], height)
    tying = ((lengths > 1) & (lengths <= math.sqrt(width)))[rows] & ~first[columns]
    size = float(weights[~first].sum()) / np.clip(matrix.nnz / _NONZEROS, _FEWEST, _MOST)
    rows, columns = rows[tying], columns[tying]

    parts = _parts(rows, columns, width)
    first |= _beside_capacities(parts, weights * ~first, program.integer)
    if first.all():
        return Uncut("it has no periods beside", np.flatnonzero(weights))
    if len(integers := np.flatnonzero(program.integer & ~first)):
        return Uncut("its periods have integer variables, such as", integers)
    if first.sum() > WIDEST:
        return Uncut("too many variables concern all periods, such as", np.flatnonzero(first))
    while True:
        clock.check()
        rows, columns = rows[~first[columns]], columns[~first[columns]]
        parts = _parts(rows, columns, width)
        sizes = np.bincount(parts, weights * ~first).astype(float)
        if not (large := (sizes > 1.5 * size)[parts[columns]]).any():
            break
        boundary = _halving(rows[large], columns[large], parts, weights)
        if not len(boundary):
            break
        first[boundary] = True
        if np.bincount(parts[boundary]).max() > LINKS or first.sum() > WIDEST:
            return Uncut("its narrowest boundary is wide, with", boundary)
    pieces = compact(np.where(first, FIRST, _packed(sizes, size)[parts]))
    return _too_many_links(matrix, pieces) or pieces


def _parts(rows: Ints, columns: Ints, width: int) -> Ints:
    """Label the sets of columns that these entries connect. They are sorted by row."""
    neighbours = rows[1:] == rows[:-1]
    return connect(columns[:-1][neighbours], columns[1:][neighbours], width)


def _beside_capacities(parts: Ints, weights: Ints, integer: Flags) -> Flags:
    """The columns of small parts that belong to no period, such as an investment and its charge.

    Where small parts are many, they are periods that nothing ties together.
    """
    small = (np.bincount(parts, weights) <= math.sqrt(weights.sum()))[parts] & (weights > 0)
    for chosen in small, small & (np.bincount(parts, integer) > 0)[parts]:
        if chosen.sum() <= math.sqrt(len(parts)):
            return chosen
    return np.zeros(len(parts), bool)


def _halving(rows: Ints, columns: Ints, parts: Ints, weights: Ints) -> Ints:
    """The fewest columns whose removal cuts each part of these entries near its middle."""
    used, columns = np.unique(columns, return_inverse=True)
    rows = np.unique(rows, return_inverse=True)[1]
    owners = np.empty(rows[-1] + 1, np.int64)
    owners[rows] = parts[used[columns]]
    owners = compact(owners)
    loads = np.bincount(rows, (weights[used] / np.bincount(columns))[columns])
    order = np.lexsort((_positions(rows, columns, owners), owners))
    totals, shares = np.bincount(owners, loads), np.empty(len(owners))
    shares[order] = np.cumsum(loads[order]) - loads[order] / 2
    shares = (shares - (np.cumsum(totals) - totals)[owners]) / totals[owners]
    return used[_separator(rows, columns, shares < 0.5 - _LEEWAY, shares > 0.5 + _LEEWAY)]


def _positions(rows: Ints, columns: Ints, owners: Ints) -> Floats:
    """Each row's place along its part: its distance from one end, less that from the other.

    So a branch has the place at which it leaves the chain, and a cycle is folded in two.
    """
    count = len(owners)
    nodes = count + int(columns.max()) + 1
    ends = np.array([np.append(rows, count + columns), np.append(count + columns, rows)], np.int32)
    graph = csr_array((np.ones(ends.shape[1]), ends), (nodes, nodes))
    lasts, distances = np.cumsum(np.bincount(owners)) - 1, [np.zeros(count)]
    for _ in range(3):  # from any row, from the farthest one, and from the farthest of that
        starts = np.lexsort((distances[-1], owners))[lasts]
        distances.append(dijkstra(graph, indices=starts, min_only=True)[:count])
    return distances[-2] - distances[-1]


def _separator(rows: Ints, columns: Ints, before: Flags, after: Flags) -> Ints:
    """The fewest columns that separate the rows `before` from those `after`, by a maximum flow."""
    source, sink = 0, 1
    places = np.where(before, source, np.where(after, sink, 1 + np.cumsum(~before & ~after)))
    crossing = (np.bincount(columns, ~before[rows]) > 0) & (np.bincount(columns, ~after[rows]) > 0)
    candidates, kept = np.flatnonzero(crossing), crossing[columns]
    # Each column is an arc of capacity 1, from its entrance to the next node.
    entrances = max(int(places.max()), sink) + 1 + 2 * np.arange(len(candidates))
    own, linked = entrances[np.cumsum(crossing)[columns[kept]] - 1], places[rows[kept]]
    arcs = np.array(
        [np.r_[entrances, linked, own + 1], np.r_[entrances + 1, own, linked]], np.int32
    )
    capacities = np.repeat(np.array([1, 2], np.int32), [len(entrances), 2 * len(own)])
    nodes = int(arcs.max(initial=sink)) + 1
    network = csr_array((capacities, arcs), (nodes, nodes))
    residual = csr_array(network - maximum_flow(network, source, sink).flow > 0)
    reached = np.zeros(nodes, bool)
    reached[breadth_first_order(residual, source, return_predecessors=False)] = True
    return candidates[reached[entrances] & ~reached[entrances + 1]]


def _packed(sizes: Floats, size: float) -> Ints:
    """A piece for each part. Those under half of `size` share pieces of about that size."""
    small = sizes < size / 2
    filled = np.cumsum(sizes * small)
    count = max(round(filled[-1] / size), 1)
    shared = ((filled - sizes / 2) * count / max(filled[-1], 1.0)).astype(np.int64)
    return np.where(small, len(sizes) + shared.clip(0, count - 1), np.arange(len(sizes)))


def _too_many_links(matrix: csr_array, pieces: Ints) -> Uncut | None:
    """Check that the pieces would depend on few first-stage columns and budgets."""
    inside, width = pieces != FIRST, matrix.shape[1]
    own = np.bincount(pieces[inside])
    if len(own) < 2:
        return Uncut("it does not fall apart without", np.flatnonzero(~inside))
    members = csr_array((np.ones(own.sum()), (np.flatnonzero(inside), pieces[inside])))
    members.resize((width, len(own)))
    touched = csr_array(abs(matrix) @ members > 0).astype(float)
    long = np.diff(touched.indptr) > 1
    linked = touched[~long].T @ abs(matrix[~long][:, ~inside]) > 0
    links = linked.sum(axis=1) + touched[long].sum(axis=0)
    wide = links.max() > LINKS or links.sum() > _LINKS_SHARE * own.sum()
    if wide or touched[long].nnz + (~inside).sum() > WIDEST:
        sums = np.flatnonzero(long) if long.any() else None
        return Uncut(
            "its pieces would depend on too many budgets and on", np.flatnonzero(~inside), sums
        )
    return None

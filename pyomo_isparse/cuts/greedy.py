"""The Greedy rule: Algorithm 2, on a submodular stand-in built from single-variable cuts."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.cuts.cutpl import benders_cuts
from pyomo_isparse.kernels.mixing import greedy_support
from pyomo_isparse.oracles.epigraph import Epigraph
from pyomo_isparse.oracles.grid import Grid
from pyomo_isparse.oracles.supports import Supports
from pyomo_isparse.oracles.vertices import VertexTable
from pyomo_isparse.problem import Floats, Ints


def choose(block: Epigraph, point: Floats, size: int) -> list[int]:
    """Only variables that some Benders cut mentions are tried.

    A general integer counts as a binary that switches between its two bounds.
    """
    mentioned = benders_cuts(block, point)[1].any(axis=0)
    candidates = np.flatnonzero(Supports.of(block).eligible & mentioned)
    if not len(candidates):
        return []
    lower, upper = block.lower[candidates], block.upper[candidates]
    share = (point[candidates] - lower) / (upper - lower)
    slopes, complemented = single_cuts(_end_values(block, candidates, point))
    share = np.where(complemented, 1 - share, share)
    order = np.argsort(slopes, kind="stable")
    return candidates[order[greedy_support(slopes[order], share[order], size)]].tolist()


def single_cuts(ends: Floats) -> tuple[Floats, np.ndarray]:
    """The slopes a >= 0 of the cuts theta >= a x + b, and which variables are complemented.

    `ends` has a row for each variable, with the block's least value at either bound. All cuts
    share the constant b, the best lower bound among them. An infeasible end counts as very dear.
    """
    finite = ends[np.isfinite(ends)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    ends = ends.clip(least, most + 10 * ((most - least) or 1.0))
    floor = ends.min(axis=1).max()
    return np.maximum(ends.max(axis=1) - floor, 0.0), ends[:, 0] > ends[:, 1]


def _end_values(block: Epigraph, candidates: Ints, point: Floats) -> Floats:
    """They do not depend on the point, so each is found once."""
    if _end_values not in block.memory:
        block.memory[_end_values] = np.full((len(point), 2), math.nan)
    ends: Floats = block.memory[_end_values]
    for position in candidates[np.isnan(ends[candidates, 0])]:
        ends[position] = _ends_of(block, np.array([position]), point)
    return ends[candidates]


def _ends_of(block: Epigraph, support: Ints, point: Floats) -> Floats:
    supports, no_tilt = Supports.of(block), np.zeros(len(point))
    if block.binary[support[0]]:
        table = supports.table(support, no_tilt, point)
        tables = [(table, 0), (table, 1)]
    else:
        sides = block.lower[support], block.upper[support]
        tables = [(VertexTable(Grid(side, side)), 0) for side in sides]
    for table, vertex in tables:
        if not table.settled[vertex]:
            table.settle(vertex, supports.evaluator(support, no_tilt))
    return np.array([table.values[vertex] for table, vertex in tables])

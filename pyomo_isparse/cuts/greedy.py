"""The Greedy rule: the paper's Algorithm 2, on a submodular estimate from single-variable cuts."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.cuts.cutpl import benders_cuts
from pyomo_isparse.kernels.mixing import greedy_support


def choose(block: Epigraph, point: Floats, size: int) -> list[int]:
    """Choose `size` of the variables that some Benders cut mentions.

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
    """The block's least value at each bound of each candidate. Each is found only once."""
    ends = block.remembered(_end_values, lambda: _ends_at_optimum(block))
    for position in candidates[np.isnan(ends[candidates]).any(axis=1)]:
        for side in np.flatnonzero(np.isnan(ends[position])).tolist():
            ends[position, side] = _end(block, np.array([position]), side, point)
    return ends[candidates]


def _ends_at_optimum(block: Epigraph) -> Floats:
    """The end values that the block's own optimum gives without a solve; NaN for the others."""
    supports, size = Supports.of(block), len(block.linking)
    ends = np.full((size, 2), math.nan)
    if block.oracle.recourse is not None and not supports.integer:
        with suppress(Trouble):
            nothing = np.empty(0, np.int64), np.empty(0)
            least = supports.restricted.locate(*nothing, np.zeros(size), with_cost=True)
            if least.point is not None:
                bounds = np.column_stack([block.lower, block.upper])
                ends[np.abs(bounds - least.point[:, None]) <= ZERO] = least.cost
    return ends


def _end(block: Epigraph, support: Ints, side: int, point: Floats) -> float:
    supports, no_tilt = Supports.of(block), np.zeros(len(point))
    if block.binary[support[0]]:
        table, vertex = supports.table(support, no_tilt, point), side
    else:
        bound = (block.lower, block.upper)[side][support]
        table, vertex = VertexTable(Grid(bound, bound)), 0
    if not table.settled[vertex]:
        table.settle(vertex, supports.evaluator(support, no_tilt))
    return float(table.values[vertex])

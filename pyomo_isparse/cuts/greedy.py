"""The Greedy rule: Algorithm 2, on a submodular stand-in built from single-variable cuts."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.cuts.cutpl import benders_cuts
from pyomo_isparse.kernels.mixing import greedy_support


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
        block.memory[_end_values] = _ends_at_optimum(block)
    ends: Floats = block.memory[_end_values]
    for position in candidates[np.isnan(ends[candidates]).any(axis=1)]:
        for side in np.flatnonzero(np.isnan(ends[position])).tolist():
            ends[position, side] = _end(block, np.array([position]), side, point)
    return ends[candidates]


def _ends_at_optimum(block: Epigraph) -> Floats:
    """The block's least value for each bound that its solution has already; NaN for the others."""
    supports, size = Supports.of(block), len(block.linking)
    ends = np.full((size, 2), math.nan)
    if isinstance(block.oracle, LinearOracle) and not supports.integer:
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

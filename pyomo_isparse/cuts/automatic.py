"""The default I-sparse separation: a block's whole table if it has one, else its planes."""

from __future__ import annotations

import math

from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.kernels.pooled import pooled_cut
from pyomo_isparse.oracles.epigraph import Epigraph
from pyomo_isparse.problem import Floats, Minorant


def from_table(block: Epigraph, point: Floats, level: float) -> Found:
    """A facet of the block's convex hull."""
    if block.table is None or not block.table.exceeds(point, level):
        return math.nan, []
    return math.nan, block.cuts(block.table.cut(point), point, level)


def separate(
    block: Epigraph, point: Floats, level: float, size: int, tilted: bool, probes: int
) -> Found:
    """A cut on up to `size` binaries, after `probes` solves at vertices that it would rest on."""
    if block.table is not None:
        return from_table(block, point, level)
    pool = block.pool
    for left in range(probes, -1, -1):
        pool.tick += 1
        constant, slope, probe = pooled_cut(
            pool.arrays(),
            block.floor,
            point,
            block.lower,
            block.upper,
            block.binary,
            size,
            tilted,
            math.inf if left else level,
            pool.used,
            pool.tick,
        )
        if left:
            plane = block.relaxed(probe)[1]
            if plane.feasibility and (cuts := block.cuts(plane, point, level)):
                return math.nan, cuts
    if constant == -math.inf:
        return math.nan, []
    return math.nan, block.cuts(Minorant(constant, slope), point, level)


def refreshed(block: Epigraph, point: Floats, level: float, target: Floats) -> Found:
    """Give the block's planes one more, from a solve at the first-stage point `target`."""
    if block.table is not None:
        return math.nan, []
    plane = block.relaxed(target[block.linking])[1]
    return math.nan, block.cuts(plane, point, level) if plane.feasibility else []

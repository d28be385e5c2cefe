"""The default I-sparse cuts: from a block's table, from its pieces' tables, or from its planes."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.priced import PricedBlock
from pyomo_isparse.core.problem import Cut, Floats, Ints, Minorant
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.kernels.pooled import pooled_cut

#: How many solved points a block remembers, so as not to solve them again.
_REMEMBERED = 200


def from_table(block: Epigraph, point: Floats, level: float) -> Found:
    """The facet of the block's convex hull at `point`, if the block has a table."""
    if block.table is None or not block.table.exceeds(point, level):
        return math.nan, []
    return math.nan, block.cuts(block.table.cut(point), point, level)


def from_pieces(block: Epigraph, point: Floats, level: float) -> Found:
    """The sum of the facets of the pieces' hulls, if the block's coupling rows have been priced."""
    priced = PricedBlock.of(block)
    return math.nan, [] if priced is None else block.cuts(priced.cut(point), point, level)


def separate(
    block: Epigraph,
    point: Floats,
    level: float,
    common: Floats,
    size: int,
    tilted: bool,
    probes: int,
) -> Found:
    """Solve the block for more planes, and make of them a cut on up to `size` binaries.

    A block that is solved in a bunch gets a plane at the first-stage point `common`, which costs
    little. Any other is solved at the point, and at up to `probes` vertices that the cut rests on.
    """
    if block.table is not None:
        return from_table(block, point, level)
    if PricedBlock.of(block):
        return from_pieces(block, point, level)
    probe, known = point, False
    if block.oracle.bunched:
        probe, probes = common[block.linking], 0
        known = block.oracle.has_passed(common)
    seen: set[int] = block.memory.setdefault(separate, set())
    if len(seen) > _REMEMBERED:
        seen.clear()
    cuts: list[Cut] = []
    for _ in range(probes + 1):
        if not known and hash(probe.tobytes()) not in seen:
            seen.add(hash(probe.tobytes()))
            plane = block.relaxed(probe)[1]
            if plane.feasibility and (cuts := block.cuts(plane, point, level)):
                return math.nan, cuts
        constant, slope, support, vertices = _from_planes(block, point, level, size, tilted)
        for vertex in vertices if probes else ():
            probe = point.copy()
            probe[support] = (vertex >> np.arange(len(support))) & 1
            if hash(probe.tobytes()) not in seen:
                break
        else:
            break
    if constant > -math.inf:
        cuts = block.cuts(Minorant(constant, slope), point, level)
    return math.nan, cuts


def _from_planes(
    block: Epigraph, point: Floats, level: float, size: int, tilted: bool
) -> tuple[float, Floats, Ints, Ints]:
    pool = block.pool
    pool.tick += 1
    box = block.lower, block.upper, block.binary
    return pooled_cut(
        pool.arrays(), block.floor, point, *box, size, tilted, level, pool.used, pool.tick
    )

"""I-sparse tilting of a block's tightest cut, on one support after another."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.minorants import Minorants
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.core.problem import Floats, Ints, Minorant
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.cuts.isparse import cut_on
from pyomo_isparse.cuts.support import choose_support, fitted

#: Supports in one sequence.
_TILTS = 3


def separate(block: Epigraph, point: Floats, estimate: float) -> list[Minorant]:
    cut = block.tangent(point)
    if cut.feasibility:
        return [cut]
    constants, slopes = earlier_cuts(block).dense()
    heights = constants + slopes @ point
    if heights.max(initial=-np.inf) > cut.at(point):
        cut = Minorant(constants[heights.argmax()], slopes[heights.argmax()])
    for support in _sequence(block, point, cut):
        cut = cut_on(block, support, point, cut.at(point), base=cut) or cut
        if cut.feasibility:
            break
    return [cut]


def earlier_cuts(block: Epigraph) -> Minorants:
    """The cuts that the named families have found for the block so far."""
    return block.remembered(earlier_cuts, lambda: Minorants(len(block.linking)))


def _sequence(block: Epigraph, point: Floats, base: Minorant) -> list[Ints]:
    """The supports to tilt on: the rule's, then the other fractional variables, heaviest first."""
    first, size = choose_support(block, point), block.support_size
    fraction = np.abs(point - np.round(point)) * Supports.of(block).eligible
    fraction[first] = 0.0
    left = np.flatnonzero(fraction > INTEGRALITY)
    left = left[np.lexsort((-fraction[left], -np.abs(base.slope * fraction)[left]))]
    starts = range(0, min(len(left), (_TILTS - 1) * size), size)
    return [first, *(fitted(block, left[at : at + size].tolist()) for at in starts)]

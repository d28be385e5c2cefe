"""I-sparse cuts: the paper's Proposition 1 and its cut-generating LP."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.core.problem import Floats, Ints, Minorant
from pyomo_isparse.cuts.support import choose_support


def separate(block: Epigraph, point: Floats, estimate: float) -> list[Minorant]:
    cut = cut_on(block, choose_support(block, point), point, estimate)
    return [] if cut is None else [cut]


def cut_on(
    block: Epigraph,
    support: Ints,
    point: Floats,
    level: float = -math.inf,
    base: Minorant | None = None,
) -> Minorant | None:
    """The highest cut at `point` that has the slopes of `base`, or none, outside `support`.

    None if that cut does not rise above `level`.
    """
    supports = Supports.of(block)
    tilt = np.zeros(len(point)) if base is None else base.slope.copy()
    tilt[support] = 0.0
    table = supports.table(support, tilt, point)
    if base is not None:
        # The base holds at integer points, so it bounds each vertex even where the LP is weaker.
        table.learn(Minorant(base.constant, base.slope[support]))
    level -= float(tilt @ point)
    evaluate, shortcut = supports.evaluator(support, tilt), supports.shortcut(support, tilt)
    found = table.cut(point[support], evaluate, level, shortcut)
    if found is None:
        return None
    slope = np.zeros(len(point)) if found.feasibility else tilt
    slope[support] = found.slope
    return found._replace(slope=slope)

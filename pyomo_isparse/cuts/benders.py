"""Benders cuts, and their exact counterparts for blocks with integer variables."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.problem import Cut, Floats, Minorant
from pyomo_isparse.core.tolerances import CONTRADICTION

#: What a step finds on one block: a value, and cuts.
Found = tuple[float, list[Cut]]


def relaxed(block: Epigraph, point: Floats, level: float) -> Found:
    """The value of the block's relaxation at any point, and its Benders cut."""
    value, plane = block.relaxed(point)
    return value, block.cuts(plane, point, level)


def tried(block: Epigraph, point: Floats, level: float) -> Found:
    """As `relaxed`, at an integer point. The value is NaN unless a solution attains it."""
    value, plane = block.relaxed(point)
    block.trial = block.oracle.attained(point) if value < math.inf else None
    if value < math.inf:
        value = math.nan if block.trial is None else block.trial.value
    return value, block.cuts(plane, point, level)


def refined(block: Epigraph, point: Floats, level: float) -> Found:
    """Straight after `tried`: a better cut, if the block's solution costs more than its cut says.

    The solver has then missed a row within its tolerance, and so spared itself a penalty.
    """
    trial = block.trial
    if trial is None or not level + CONTRADICTION * (1 + abs(level)) < trial.value < math.inf:
        return math.nan, []
    plane = block.oracle.refined(point)
    return math.nan, [] if plane is None else block.cuts(plane, point, level)


def exact(block: Epigraph, point: Floats, level: float, tolerance: float) -> Found:
    """The value of Q itself at an integer point, and the integer L-shaped cut."""
    base = block.relaxed(point)[1]
    bound, value, _ = block.trial = block.oracle.exact(point, tolerance)
    if not (block.binary | (block.lower == block.upper)).all():
        if value == math.inf:
            raise Trouble(f"block {block.name} is on the edge of feasibility")
        return value, []
    # distance(x) = ones + away @ x counts the binaries that differ from the point.
    away = np.where(block.binary, 1 - 2 * point, 0.0)
    ones = float(point[block.binary].sum())
    if value == math.inf or base.feasibility:
        return math.inf, block.cuts(Minorant(1 - ones, -away, feasibility=True), point, level)
    # The Benders cut, raised by lead * (1 - distance): exact here, and no higher anywhere else.
    lead = max(bound - base.at(point), 0.0)
    plane = Minorant(base.constant + lead * (1 - ones), base.slope - lead * away)
    block.learn(plane)
    return value, block.cuts(plane, point, level)

"""The Cutpl rule: the variables that weigh most in the tightest Benders cuts."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import ZERO


def choose(block: Epigraph, point: Floats, size: int) -> list[int]:
    """Choose the `size` heaviest variables.

    A variable's weight is what a cut loses at `point` if that variable takes its worst case.

    For a binary that is the paper's a x + max(-a, 0).
    """
    constants, slopes = benders_cuts(block, point)
    candidates = np.flatnonzero(Supports.of(block).eligible)
    slopes = slopes[np.argsort(-(constants + slopes @ point), kind="stable")][:, candidates]
    distance = np.where(
        slopes > 0, (point - block.lower)[candidates], (block.upper - point)[candidates]
    )
    weights = np.abs(slopes) * np.where(distance > ZERO, distance, 0.0)
    # Each variable enters with the tightest cut in which it has any weight.
    turn = (weights > 0).argmax(axis=0)
    weight = weights[turn, np.arange(len(candidates))]
    order = np.lexsort((-weight, turn))
    return candidates[order[weight[order] > 0][:size]].tolist()


def benders_cuts(block: Epigraph, point: Floats) -> tuple[Floats, Floats]:
    """The constants and slopes of the block's planes; or of its cut at `point`, if it has none."""
    constants, slopes = block.planes()
    if len(constants):
        return constants, slopes
    plane = block.tangent(point)
    return np.array([plane.constant]), plane.slope[None]

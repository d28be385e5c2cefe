"""A solution by rounding."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import FEASIBILITY, INTEGRALITY, ZERO
from pyomo_isparse.methods.benders.heuristics.base import miss
from pyomo_isparse.methods.benders.state import State

#: Fractions from each of these up are rounded up. Switching more on tends to make blocks feasible.
_THRESHOLDS = 0.5, 0.25, 0.1, INTEGRALITY
#: With `near`, the shares by which a continuous variable may move, tried in turn.
_MOVES = 0.02, 0.3


def propose(state: State, point: Floats, near: bool = False) -> Floats | None:
    """An integer point close to `point` at which the blocks' relaxations are feasible.

    Lower thresholds are tried for as long as the cuts promise something better. With `near`
    the continuous variables move little, for when the cuts are good only around the point.
    """
    best, value, seen = None, math.inf, set()
    for threshold in _THRESHOLDS:
        rounded = _round(state.first, point, threshold)
        if rounded.tobytes() in seen:
            continue
        seen.add(rounded.tobytes())
        completed = state.complete(rounded, _MOVES if near else ())
        to_beat = value if best is None else min(value, state.progress.objective)
        if completed is None or state.estimated_objective(completed, FEASIBILITY) >= to_beat:
            continue
        if (found := state.relaxed_objective(completed)) < value:
            best, value = completed, found
    return best


def _round(first: Program, point: Floats, threshold: float) -> Floats:
    """Round down; then up, the largest fraction first, where that helps the rows or spares them."""
    rounded = np.where(first.integer, np.floor(point + INTEGRALITY), point)
    fraction = point - rounded
    columns = first.matrix.tocsc()
    activity = first.matrix @ rounded
    for j in np.argsort(-fraction, kind="stable")[: int((fraction > INTEGRALITY).sum())]:
        entries = slice(columns.indptr[j], columns.indptr[j + 1])
        rows = columns.indices[entries]
        raised = activity[rows] + columns.data[entries]
        before, after = (miss(first, rows, level).sum() for level in (activity[rows], raised))
        if after < before - ZERO or (after <= before + ZERO and fraction[j] >= threshold):
            rounded[j] += 1
            activity[rows] = raised
    return rounded

"""A solution by rounding."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import INTEGRALITY, ZERO
from pyomo_isparse.methods.benders.heuristics.base import View, miss

#: Fractions from each of these up are rounded up. Switching more on tends to make blocks feasible.
_THRESHOLDS = 0.5, 0.25, 0.1, INTEGRALITY


def propose(view: View, point: Floats, near: bool = False) -> Floats | None:
    """An integer point close to `point` at which the blocks' relaxations are feasible.

    Lower thresholds are tried for as long as the cuts promise something better.
    """
    best, value, seen = None, math.inf, set()
    for threshold in _THRESHOLDS:
        rounded = _round(view.first, point, threshold)
        if rounded.tobytes() in seen:
            continue
        seen.add(rounded.tobytes())
        completed = view.complete(rounded, near)
        if completed is None or view.promise(completed) >= (
            value if best is None else min(value, view.objective)
        ):
            continue
        if (found := view.sample(completed)) < value:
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

"""A solution by rounding."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.algorithm.heuristics.base import View, miss
from pyomo_isparse.problem import Floats, Program
from pyomo_isparse.tolerances import INTEGRALITY, ZERO


def propose(view: View, point: Floats) -> Floats | None:
    """An integer point near `point` at which the blocks' relaxations are feasible."""
    # Switching more on is the usual way to make the blocks feasible.
    for threshold in (0.5, INTEGRALITY):
        rounded = view.complete(_round(view.first, point, threshold))
        if rounded is not None and view.sample(rounded) < math.inf:
            return rounded
    return None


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

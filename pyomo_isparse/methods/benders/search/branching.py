"""The choice of a branching variable: pseudocosts, started by strong branching; or curvature."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import LEAST_GAIN, LOOSEST, PRECISION
from pyomo_isparse.masters.master import Master, MasterOptimum

#: The most candidates at a node that get strong branching.
_PROBES = 6


class Branch(NamedTuple):
    """x[column] <= split or x[column] >= split + 1, with a proven bound for each side."""

    column: int
    split: float
    bounds: tuple[float, float]
    #: The expected rise of the bound on each side.
    gains: tuple[float, float]


class Brancher:
    """Keeps each variable's pseudocosts: the mean gain of the bound per unit moved, by side.

    Where the blocks are `smooth`, a variable's gain depends on which others are free to make up for
    it. The curvature at the node tells that, and a mean over other nodes does not.
    """

    def __init__(self, width: int, smooth: bool = False) -> None:
        self._smooth = smooth
        self._sums, self._counts = np.zeros((2, 2, width))

    def observe(self, column: int, side: int, distance: float, gain: float) -> None:
        if distance > LOOSEST and math.isfinite(gain):
            self._sums[side, column] += max(gain, 0.0) / distance
            self._counts[side, column] += 1

    def choose(
        self, master: Master, relaxed: MasterOptimum, candidates: Ints, box: Box, cutoff: float
    ) -> Branch:
        """The candidate with the best product of gains. Those never tried are probed first."""
        values = relaxed.point[candidates]
        splits = np.clip(np.floor(values), box.lower[candidates], box.upper[candidates] - 1)
        distances = np.array([values - splits, splits + 1 - values])
        if self._smooth and (stiffness := master.stiffness(candidates)) is not None:
            gains = stiffness * distances**2 / 2
            at, proven = _scores(gains).argmax(), (relaxed.bound, relaxed.bound)
            return Branch(int(candidates[at]), splits[at], proven, tuple(gains[:, at]))
        counts = self._counts[:, candidates]
        known = self._counts.sum(axis=1, keepdims=True)
        usual = np.where(known > 0, self._sums.sum(axis=1, keepdims=True), 1.0) / known.clip(min=1)
        gains = distances * np.where(
            counts > 0, self._sums[:, candidates] / counts.clip(min=1), usual
        )
        bounds = np.full(gains.shape, relaxed.bound)
        order = np.argsort(-_scores(gains), kind="stable")[: 2 * _PROBES]
        probed = [at for at in order if not counts[:, at].all()][:_PROBES]
        for at in probed if len(candidates) > 1 and relaxed.bound > -math.inf else ():
            column = int(candidates[at])
            for side, half in enumerate(box.halves(column, splits[at], splits[at] + 1)):
                bounds[side, at] = max(master.probe(*half), relaxed.bound)
                gains[side, at] = min(bounds[side, at], cutoff) - relaxed.bound
                self.observe(column, side, distances[side, at], gains[side, at])
            if bounds[:, at].max() >= cutoff:
                break
        else:
            at = order[_scores(gains[:, order]).argmax()]
        return Branch(int(candidates[at]), splits[at], tuple(bounds[:, at]), tuple(gains[:, at]))


def _scores(gains: Floats) -> Floats:
    least = LEAST_GAIN * gains.max(initial=0.0) + PRECISION
    return np.prod(np.maximum(gains, least), axis=0)

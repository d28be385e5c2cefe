"""Confidence intervals for a mean."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.problem import Floats

Interval = tuple[float, float]


def interval(values: Floats, confidence: float, weights: Floats | None = None) -> Interval:
    """Student's, for independent draws. Unequal weights, which sum to 1, count as fewer draws."""
    from scipy.special import stdtrit

    weights = np.full(len(values), 1 / max(len(values), 1)) if weights is None else weights
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) < 2 or not np.isfinite(values).all():
        return -math.inf, math.inf
    mean, freedom = float(weights @ values), 1 / float(weights @ weights) - 1
    error = math.sqrt(weights @ (values - mean) ** 2 / freedom) if freedom > 0 else math.inf
    half = float(stdtrit(max(freedom, 1), (1 + confidence) / 2)) * error
    return mean - half, mean + half


def in_sense(ends: Interval, sense: int) -> Interval:
    """A minimising interval as the user sees it."""
    return ends if sense > 0 else (0.0 - ends[1], 0.0 - ends[0])

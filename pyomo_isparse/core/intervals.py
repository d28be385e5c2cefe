"""Confidence intervals, from independent draws, for a mean cost and for its mix with a CVaR.

They are Student's, stretched towards the side to which the draws are skewed: a sample that has
missed its share of a long tail has both too low a mean and too small a variance. The constants are
set by simulation, with `python -m benchmarks.coverage`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import GAP_FLOOR, ZERO

Interval = tuple[float, float]
UNKNOWN: Interval = -math.inf, math.inf

#: The fewest draws beyond a CVaR's level that give an interval.
TAIL_DRAWS = 10
#: The skewness of a mean up to which Student's interval is left as it is.
_MILD = 0.1
#: Few draws cannot show their skewness, so this over their number is added to it, on both sides.
_HIDDEN = 3.0
#: The variance grows towards the long tail so many times as fast as the skewness implies.
_STRETCH = 3.0
#: From this skewness on, a mean rests on a few draws: k rare events give it 1 / sqrt(k).
_LOPSIDED = 0.5


class Estimate(NamedTuple):
    """A confidence interval, with a message for the user if it needs one."""

    ends: Interval
    message: str = ""
    #: Whether the draws are too skewed for Student's interval.
    skewed: bool = False


def estimate(
    costs: Floats, confidence: float, weights: Floats | None = None, risk: Risk | None = None
) -> Estimate:
    """The interval for the mean of `costs`, or for their `risk`. It always has a width.

    Where the draws support none, it is `UNKNOWN` and the message says why. Unequal `weights`, which
    sum to 1, count as fewer draws.
    """
    weights = np.full(len(costs), 1 / max(len(costs), 1)) if weights is None else weights
    costs, weights, risk = costs[weights > 0], weights[weights > 0], risk or Risk()
    if not len(costs) or not np.isfinite(costs).all():
        return Estimate(UNKNOWN)
    count = 1 / float(weights @ weights)
    if round(count) < draws_needed(risk):
        subject = f"a CVaR at {risk.level:g}, whose tail is thin," if risk.weight else "a mean"
        needed = math.ceil(draws_needed(risk) * len(costs) / count - 0.5)
        return Estimate(
            UNKNOWN, f"An interval for {subject} needs {needed:,} draws, not {len(costs):,}."
        )
    if is_flat(costs):
        return Estimate(
            UNKNOWN,
            f"There is no interval: all {len(costs):,} draws cost the same. An outcome with a "
            f"chance of p needs about {-math.log(1 - confidence):.0f} / p draws to show.",
        )
    if risk.weight:
        return _of_risk(costs, confidence, weights, risk)
    return _of_mean(costs, confidence, weights)


def replicated(bounds: Floats, size: int, costs: Floats, confidence: float, risk: Risk) -> Interval:
    """Student's interval for the mean of `bounds`, each the optimum of a sample of `size` draws.

    `costs` are those of one decision in other draws. Where they are skewed, or the bounds all
    equal, every sample may have missed a rare outcome. The interval is then at least as wide as
    that decision's would be from as many draws as the samples had.
    """
    if len(bounds) < 2 or not np.isfinite(bounds).all():
        return UNKNOWN
    mean, flat, other = (
        float(bounds.mean()),
        is_flat(bounds),
        estimate(costs, confidence, risk=risk),
    )
    half = _quantile(len(bounds), confidence) * float(bounds.std(ddof=1)) / math.sqrt(len(bounds))
    if other.ends == UNKNOWN or not (flat or other.skewed):
        return UNKNOWN if flat else (mean - half, mean + half)
    centre = risk.measure(costs, np.full(len(costs), 1 / len(costs)))
    scale = math.sqrt(len(costs) / (len(bounds) * size))
    below, above = (max(scale * abs(end - centre), half) for end in other.ends)
    return mean - below, mean + above


def draws_needed(risk: Risk) -> int:
    """The fewest draws that give an interval."""
    return math.ceil(round(TAIL_DRAWS / (1 - risk.level), 3)) if risk.weight else 2


def is_flat(values: Floats) -> bool:
    """Whether the values differ by no more than a solver's rounding."""
    return bool(np.ptp(values) <= max(ZERO * np.abs(values).max(), GAP_FLOOR))


def in_sense(ends: Interval, sense: int) -> Interval:
    """A minimising interval as the user sees it."""
    return ends if sense > 0 else (0.0 - ends[1], 0.0 - ends[0])


def _of_mean(values: Floats, confidence: float, weights: Floats) -> Estimate:
    mean, count = float(weights @ values), 1 / float(weights @ weights)
    if is_flat(values):
        return Estimate((mean, mean))
    deviation = math.sqrt(weights @ (values - mean) ** 2)
    skewness = float(weights @ ((values - mean) / deviation) ** 3) / math.sqrt(count)
    quantile, error = _quantile(count, confidence), deviation / math.sqrt(count - 1)

    def reach(side: int) -> float:
        # As in Wilson's interval, an end lies `quantile` of its own standard errors from the mean.
        lean = _STRETCH * quantile / 2 * max(side * skewness + _HIDDEN / count - _MILD, 0.0)
        return quantile * error * (lean + math.hypot(1, lean))

    message = ""
    if abs(skewness) > _LOPSIDED and _HIDDEN / count < _MILD:  # fewer are wide anyway
        needed = math.ceil(len(values) * (2 * skewness / _LOPSIDED) ** 2)
        message = (
            f"The interval rests on a few extreme costs among {len(values):,} draws. A tail so "
            f"thin needs about {needed:,}."
        )
    return Estimate((mean - reach(-1), mean + reach(1)), message, abs(skewness) > _MILD)


def _of_risk(costs: Floats, confidence: float, weights: Floats, risk: Risk) -> Estimate:
    """The interval for a CVaR, which is a mean for each threshold that the draws allow."""
    count = 1 / float(weights @ weights)
    doubt = _quantile(count, confidence) * math.sqrt(risk.level * (1 - risk.level) / count)
    low, found, high = (
        _of_mean(risk.linearised(costs, weights, risk.level + shift), confidence, weights)
        for shift in (-doubt, 0.0, doubt)
    )
    # A ceiling on the costs may be the sample's alone. Allow for an outcome that it has missed.
    missed = -math.log((1 - confidence) / 2) / count
    tail = costs[risk._replace(weight=1.0).weights(costs, weights) > 0]
    room = missed * risk.weight / (1 - risk.level) * float(np.ptp(costs)) * is_flat(tail)
    lowest = min(one.ends[0] for one in (low, found, high))
    if room:
        message = (
            f"The worst {len(tail):,} of {len(costs):,} draws cost the same. The interval allows "
            f"for little beyond them: an outcome with a chance of p needs about "
            f"{-math.log(1 - confidence):.0f} / p draws to show."
        )
        return Estimate((min(lowest, found.ends[0] - room), found.ends[1] + room), message, True)
    return found._replace(ends=(lowest, found.ends[1]))


def _quantile(count: float, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(max(count - 1, 1), (1 + confidence) / 2))

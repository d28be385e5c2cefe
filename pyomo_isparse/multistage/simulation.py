"""Random paths under a policy, and what they say of its mean cost."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Unbounded
from pyomo_isparse.core.intervals import UNKNOWN, Estimate, estimate, is_flat
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.multistage.backward import OutcomePlanes
from pyomo_isparse.multistage.nest import Nest

#: An outcome is rare below this probability, unless its stage has so many that it is about even.
_RARE = 0.02
#: The share of the paths that are sent through a rare outcome.
_FORCED = 0.5
#: The most paths that get a control variate. It takes an LP for each outcome of each stage.
_CONTROLLED = 30


def draw(nest: Nest, random: np.random.Generator) -> list[int]:
    """Draw an outcome for each stage."""
    shares = random.random(len(nest.stages))
    ends = [np.cumsum(stage.chances) for stage in nest.stages]
    return [
        int(np.searchsorted(e, share * e[-1], "right"))
        for e, share in zip(ends, shares, strict=True)
    ]


class Simulation:
    """An estimate of a policy's mean cost, from paths that are added one by one.

    A plain sample would miss rare outcomes, and their costs and dead ends with them. So some
    paths are sent through one, and every path is weighted by its likelihood ratio.

    A run of common outcomes may be as rare and as dear. The cuts know of those, so a few paths use
    them as a control variate, which shows where the sample has missed a tail.
    """

    def __init__(self, nest: Nest, random: np.random.Generator) -> None:
        self._nest, self._random = nest, random
        self._rare = [own < min(_RARE, 0.5 / len(own)) for own in nest.chances]
        self._targets = [
            (t, int(k)) for t, own in enumerate(self._rare) for k in np.flatnonzero(own)
        ]
        self._weights: list[float] = []
        #: The cost less its control variate, and the weight, of one path in every `_stride`.
        self._controlled: list[tuple[float, float]] = []
        self._stride = round(np.mean([len(own) for own in nest.chances]))
        #: Each path's cost, which is infinite at a dead end, and its links.
        self.costs: list[float] = []
        self.paths: list[list[Floats]] = []
        #: The stage, the outcome and the links of each dead end.
        self.dead_ends: list[tuple[int, int, Floats]] = []

    def add_path(self) -> None:
        nest, random = self._nest, self._random
        picks = draw(nest, random)
        if self._targets and random.random() < _FORCED:
            t, picks[t] = self._targets[random.integers(len(self._targets))]
        path, steps = nest.forward(picks)
        if dead := len(steps) < len(picks):
            self.dead_ends.append((len(steps), picks[len(steps)], path[-1]))
        self.paths.append(path)
        self.costs.append(math.inf if dead else sum(step.cost for step in steps))
        self._weights.append(weight := self._weight(picks))
        due = len(self.costs) % self._stride == 0 and len(self._controlled) < _CONTROLLED
        if due and weight and math.isfinite(cost := self.costs[-1]):
            self._controlled.append((cost - self._luck(picks, path), weight))

    def mean(self) -> tuple[float, Estimate]:
        """The mean cost with its 95% interval, in the user's units. NaN if there is none."""
        weights, costs = np.array(self._weights), self._nest.unit * np.array(self.costs)
        costs = np.where(weights > 0, costs, 0.0)
        if self.dead_ends or not weights.any():
            return math.nan, Estimate(UNKNOWN)
        if np.isinf(costs).any():
            words = "There is no interval: outcomes outside the CVaR's tail are unbounded."
            return math.nan, Estimate(UNKNOWN, words)
        mean, found = _weighted(costs, weights)
        if len(self._controlled) < 2 or found.ends == UNKNOWN:
            return mean, found
        costs, weights = np.array(self._controlled).T
        better, second = _weighted(self._nest.unit * costs, weights)
        least, most = (better, better) if second.ends == UNKNOWN else second.ends
        low, high = found.ends
        if least <= high and low <= most:
            return mean, found
        ends = min(low, least - (mean - low)), max(high, most + (high - mean))
        return better, Estimate(ends, "The interval is widened for a tail that the paths missed.")

    def _luck(self, picks: list[int], path: list[Floats]) -> float:
        """By how much the path's outcomes are dearer than the average ones at their states, as the
        LPs with their cuts tell. Its expectation is zero, whatever the cuts are."""
        total = 0.0
        for stage, pick, point in zip(self._nest.stages, picks, path, strict=True):
            planes = OutcomePlanes(stage, point)
            with suppress(Unbounded):
                planes.benders()
                if not planes.feasibility_cuts:
                    total += planes.heights[pick] - stage.chances @ planes.heights
        return total

    def _weight(self, picks: list[int]) -> float:
        """The path's probability over its chance of being drawn here."""
        if not self._targets:
            return 1.0
        met = [self._nest.chances[t][k] for t, k in enumerate(picks) if self._rare[t][k]]
        if 0 in met:
            return 0.0
        return 1 / (1 - _FORCED + _FORCED * sum(1 / float(p) for p in met) / len(self._targets))


def _weighted(costs: Floats, weights: Floats) -> tuple[float, Estimate]:
    """The mean under likelihood ratios, and its interval by the delta method."""
    mean = float(weights @ costs / weights.sum())
    errors = 0.0 if is_flat(costs[weights > 0]) else costs - mean
    return mean, estimate(mean + weights / weights.mean() * errors, 0.95)

"""Random paths under a policy, and what they say of its mean cost."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.intervals import UNKNOWN, Estimate, estimate, is_flat
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.problem import Floats

#: An outcome is rare below this probability, unless its stage has so many that it is about even.
_RARE = 0.02
#: The share of the paths that are sent through a rare outcome.
_FORCED = 0.5


def draw(nest: Nest, random: np.random.Generator) -> list[int]:
    """An outcome for each stage."""
    shares = random.random(len(nest.stages))
    ends = [np.cumsum(stage.chances) for stage in nest.stages]
    return [
        int(np.searchsorted(e, share * e[-1], "right"))
        for e, share in zip(ends, shares, strict=True)
    ]


class Simulation:
    """A plain sample would miss rare outcomes, and their costs and dead ends with them. So some
    paths are sent through one, and every path is weighted by its likelihood ratio."""

    def __init__(self, nest: Nest, random: np.random.Generator) -> None:
        self._nest, self._random = nest, random
        self._rare = [own < min(_RARE, 0.5 / len(own)) for own in nest.chances]
        self._targets = [
            (t, int(k)) for t, own in enumerate(self._rare) for k in np.flatnonzero(own)
        ]
        self._weights: list[float] = []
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
        self._weights.append(self._weight(picks))

    def mean(self) -> tuple[float, Estimate]:
        """The mean cost with its 95% interval, in the user's units. NaN if there is none."""
        weights, costs = np.array(self._weights), self._nest.unit * np.array(self.costs)
        costs = np.where(weights > 0, costs, 0.0)
        if self.dead_ends or not weights.any():
            return math.nan, Estimate(UNKNOWN)
        if np.isinf(costs).any():
            words = "There is no interval: outcomes outside the CVaR's tail are unbounded."
            return math.nan, Estimate(UNKNOWN, words)
        mean = float(weights @ costs / weights.sum())
        errors = 0.0 if is_flat(costs[weights > 0]) else costs - mean
        return mean, estimate(mean + weights / weights.mean() * errors, 0.95)

    def _weight(self, picks: list[int]) -> float:
        """The path's probability over its chance of being drawn here."""
        if not self._targets:
            return 1.0
        met = [self._nest.chances[t][k] for t, k in enumerate(picks) if self._rare[t][k]]
        if 0 in met:
            return 0.0
        return 1 / (1 - _FORCED + _FORCED * sum(1 / float(p) for p in met) / len(self._targets))

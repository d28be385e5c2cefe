"""Random paths under a policy, and what they say of its mean cost."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from pyomo_isparse.core.intervals import UNKNOWN, Estimate, estimate, is_flat
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.multistage.graph import Arc, Graph
from pyomo_isparse.multistage.nest import Draw, Nest, Trail

#: An outcome is rare below this probability, unless its regime has so many that it is about even.
_RARE = 0.02
#: The share of the paths that are sent through a rare outcome.
_FORCED = 0.5
#: For each step of a path, so many solves on average go into its residuals.
CHECKED = 2.0


def draw(graph: Graph, count: int, random: np.random.Generator, steps: int | None = None) -> Draw:
    """Draw `count` paths. Unless they have a number of `steps`, a discount is the chance to go on,
    so that a path's plain sum of costs has the discounted sum as its mean."""
    drawn, paths, regimes = [], np.arange(count), np.zeros(count, np.int64)
    for arc in islice(graph.walk(), steps):
        if arc.discount < 1 and steps is None:
            going = random.random(len(paths)) < arc.discount
            if not going.any():
                break
            paths, regimes = paths[going], regimes[going]
        drawn.append((paths, picks := arc.draw(regimes, random)))
        regimes = graph.listings[arc.target].regimes[picks]
    return drawn


class Simulation:
    """An estimate of a policy's mean cost, from paths that are added in batches.

    A plain sample would miss rare outcomes, and their costs and dead ends with them. So some
    paths are sent through one, and every path is weighted by its likelihood ratio.

    Each path gives a second estimate. A state's *residual* is what its outcomes cost on average,
    with their cost-to-go, less what the cuts said of that state. The first stage's value plus the
    residuals along a path has the policy's cost as its mean, whatever the cuts are. Good cuts leave
    small residuals, so this varies far less than the path's cost, and it knows the tails that the
    cuts know. A residual takes a solve for each outcome, so only a sample of the steps gets one.
    """

    def __init__(self, nest: Nest, random: np.random.Generator) -> None:
        self._nest, self._random = nest, random
        self._rare = [
            own.chances < np.minimum(_RARE, 0.5 / np.bincount(own.regimes)[own.regimes])
            for own in nest.graph.listings
        ]
        #: For each path: its cost, infinite at a dead end; its second estimate; and its weight.
        self.costs, self._seconds, self._weights = np.empty((3, 0))
        #: For each batch and each step, the numbers of the paths and their links.
        self._trails: list[list[tuple[Ints, Floats]]] = []
        #: By path: the position, the outcome and the links of its dead end.
        self.dead_ends: dict[int, tuple[int, int, Floats]] = {}

    def add_paths(self, count: int) -> None:
        nest, first, dead_ends = self._nest, len(self.costs), {}
        trail: list[tuple[Ints, Floats]] = []
        drawn = draw(nest.graph, count, self._random)
        weights = self._force_rare_outcomes(drawn, count)
        (costs, seconds, later), regimes = np.zeros((3, count)), np.zeros(count, np.int64)
        for arc, leg in zip(nest.graph.walk(), nest.walk(drawn), strict=False):
            paths, position = leg.paths, arc.target
            for i in np.flatnonzero(~leg.steps.feasible):
                dead_ends[first + paths[i]] = position, leg.picks[i], leg.points[i]
            if trail:
                shares = np.minimum(CHECKED / arc.allowed.sum(axis=1)[regimes[paths]], 1.0)
                own = np.flatnonzero(self._random.random(len(paths)) < shares)
                means, ends = self._means(arc, regimes[paths[own]], leg.points[own])
                seconds[paths[own]] += (means - later[paths[own]] / arc.discount) / shares[own]
                dead_ends |= {first + paths[own[i]]: end for i, end in ends.items()}
            else:
                seconds += self._means(arc, regimes[:1], leg.points[:1])[0]
            trail.append((first + paths, leg.points))
            costs[paths] += np.where(leg.steps.feasible, leg.steps.costs, 0.0)
            later[paths], regimes[paths] = leg.steps.later, leg.stage.regimes[leg.picks]
        costs[[path - first for path in dead_ends]] = math.inf
        self.costs, self._seconds = np.append(self.costs, costs), np.append(self._seconds, seconds)
        self._weights = np.append(self._weights, weights)
        self._trails.append(trail)
        self.dead_ends |= dead_ends

    def dearest(self, count: int) -> list[Trail]:
        """The trails of the paths that cost most."""
        chosen = np.argsort(self.costs, kind="stable")[-count:]
        parts = ([at[np.isin(paths, chosen)] for paths, at in own] for own in self._trails)
        return [[points for points in own if len(points)] for own in parts]

    def mean(self) -> tuple[float, Estimate]:
        """The mean cost with its 95% interval, in the user's units. NaN if there is none."""
        weights, unit = self._weights, self._nest.unit
        costs, seconds = (np.where(weights > 0, unit * v, 0.0) for v in (self.costs, self._seconds))
        if self.dead_ends or not weights.any():
            return math.nan, Estimate(UNKNOWN)
        if np.isinf(costs).any():
            words = "There is no interval: outcomes outside the CVaR's tail are unbounded."
            return math.nan, Estimate(UNKNOWN, words)
        mean, found = _weighted(costs, weights)
        if found.ends == UNKNOWN or not np.isfinite(seconds).all():
            return mean, found
        better, second = _weighted(seconds, weights)
        least, most = (better, better) if second.ends == UNKNOWN else second.ends
        low, high = found.ends
        if least <= high and low <= most:
            return (better, second) if 0 < most - least < high - low else (mean, found)
        ends = min(low, least - (mean - low)), max(high, most + (high - mean))
        return better, Estimate(ends, "The interval is widened for a tail that the paths missed.")

    def _means(
        self, arc: Arc, regimes: Ints, points: Floats
    ) -> tuple[Floats, dict[int, tuple[int, int, Floats]]]:
        """What the outcomes after each of `regimes` cost on average, with their cost-to-go. Also
        the dead ends among them, by line."""
        if not len(regimes):
            return np.empty(0), {}
        lines, picks, steps = self._nest.outcomes_after(arc.target, points, arc.allowed[regimes])
        chances = arc.chances[regimes[lines], picks]
        totals = np.where(steps.feasible & (chances > 0), steps.costs + steps.later, 0.0)
        dead = np.flatnonzero(~steps.feasible)
        ends = {lines[i]: (arc.target, picks[i], points[lines[i]]) for i in dead}
        return np.bincount(lines, chances * totals, len(regimes)).astype(float), ends

    def _force_rare_outcomes(self, drawn: Draw, count: int) -> Floats:
        """Send some paths through a rare outcome of one of their regimes. Returns each path's
        probability over its chance of being drawn here."""
        if not any(rare.any() for rare in self._rare):
            return np.ones(count)
        graph, (targets, met) = self._nest.graph, np.zeros((2, count))
        legs = []
        for arc, (paths, picks) in zip(graph.walk(), drawn, strict=False):
            listing, rare = graph.listings[arc.target], self._rare[arc.target]
            counts = np.bincount(listing.regimes, rare, listing.num_regimes).astype(np.int64)
            legs.append((listing, rare, counts, paths, picks))
            targets[paths] += counts[listing.regimes[picks]]
        turns = (self._random.random(count) * targets).astype(np.int64)
        turns[self._random.random(count) >= _FORCED] = -1
        for listing, rare, counts, paths, picks in legs:
            regimes, turn = listing.regimes[picks], turns[paths]
            hit = (turn >= 0) & (turn < counts[regimes])
            picks[hit] = np.flatnonzero(rare)[((counts.cumsum() - counts)[regimes] + turn)[hit]]
            turns[paths] -= counts[regimes]
            with np.errstate(divide="ignore"):
                met[paths] += np.where(rare[picks], 1 / listing.chances[picks], 0.0)
        return np.where(
            targets > 0, 1 / (1 - _FORCED + _FORCED * met / np.maximum(targets, 1)), 1.0
        )


def _weighted(costs: Floats, weights: Floats) -> tuple[float, Estimate]:
    """The mean under likelihood ratios, and its interval by the delta method."""
    mean = float(weights @ costs / weights.sum())
    errors = 0.0 if is_flat(costs[weights > 0]) else costs - mean
    return mean, estimate(mean + weights / weights.mean() * errors, 0.95)

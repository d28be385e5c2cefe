"""Stochastic network interdiction (Pan and Morton): place sensors to catch an evader."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.two_stage import TwoStage

#: The chance of passing a sensor unseen, as a share of the chance without one (q = 0.1 r).
EVASION = 0.1

Arcs = dict[tuple[int, int], float]


@dataclass
class Interdiction(TwoStage):
    """Arcs map (tail, head) to r, the chance of crossing unseen where there is no sensor."""

    sensor_arcs: Arcs
    other_arcs: Arcs
    trips: list[tuple[int, int]]
    weights: list[float]
    budget: int

    @cached_property
    def nodes(self) -> list[int]:
        return sorted({node for arc in self.sensor_arcs | self.other_arcs for node in arc})

    @cached_property
    def unguarded(self) -> dict[int, dict[int, float]]:
        """For each destination, each node's best chance of reaching it with no sensors (pi-bar)."""
        entering = defaultdict(list)
        for (tail, head), r in (self.sensor_arcs | self.other_arcs).items():
            entering[head].append((tail, r))
        return {end: _best_chances(entering, end) for end in {end for _, end in self.trips}}

    def first_stage(self, model):
        model.x = pyo.Var(list(self.sensor_arcs), domain=pyo.Binary)
        model.budget = pyo.Constraint(expr=sum(model.x.values()) <= self.budget)
        return 0

    def adapt(self, model):
        model.budget.set_value(sum(model.x.values()) <= self.budget)

    def recourse(self, block, x, k):
        origin, destination = self.trips[k]
        unguarded = self.unguarded[destination]
        block.chance = chance = pyo.Var(self.nodes, domain=pyo.NonNegativeReals)
        block.arrival = pyo.Constraint(expr=chance[destination] == 1)

        @block.Constraint(list(self.other_arcs))
        def plain(_, i, j):
            return chance[i] - self.other_arcs[i, j] * chance[j] >= 0

        @block.Constraint(list(self.sensor_arcs))
        def without_sensor(_, i, j):
            r = self.sensor_arcs[i, j]
            drop = (1 - EVASION) * r * unguarded.get(j, 0.0)
            return chance[i] - r * chance[j] >= -drop * x[i, j]

        @block.Constraint(list(self.sensor_arcs))
        def with_sensor(_, i, j):
            return chance[i] - EVASION * self.sensor_arcs[i, j] * chance[j] >= 0

        return chance[origin]


def _best_chances(entering, destination: int) -> dict[int, float]:
    """Dijkstra's method backwards from the destination, on products of probabilities."""
    best: dict[int, float] = {}
    frontier = [(-1.0, destination)]
    while frontier:
        negated, node = heappop(frontier)
        if node not in best:
            best[node] = -negated
            for tail, r in entering[node]:
                heappush(frontier, (negated * r, tail))
    return best


def _table(path: Path, columns: int) -> Arcs:
    """A file's third column, by the two nodes that begin each row."""
    rows = np.array(path.read_text().split(), dtype=float).reshape(-1, columns)
    return {(int(row[0]), int(row[1])): row[2] for row in rows.tolist()}


def read(data: Path, network: int, budget: int) -> Interdiction:
    """A public instance, from `data`/SNIP."""
    folder = data / "SNIP"
    trips = _table(folder / "Scenarios.txt", 3)
    return Interdiction(
        sensor_arcs=_table(folder / f"int_instance{network}.txt", 4),
        other_arcs=_table(folder / f"nonint_instance{network}.txt", 3),
        trips=list(trips),
        weights=list(trips.values()),
        budget=budget,
    )


def generate(width: int, scenarios: int, budget: int, seed: int) -> Interdiction:
    """Six layers of `width` nodes. Sensors go on the arcs that leave the second and the fourth."""
    if scenarios > width**2:
        raise ValueError(f"A network of width {width} has at most {width**2} scenarios.")
    rng = np.random.default_rng(seed)
    sensor_arcs: Arcs = {}
    other_arcs: Arcs = {}
    for layer in range(5):
        guarded = layer in (1, 3)
        arcs, low, high = (sensor_arcs, 0.3, 0.6) if guarded else (other_arcs, 0.5, 1.0)
        for position in range(width):
            # The arc straight ahead keeps every node in reach.
            for step in [0, *rng.permutation(range(1, width)).tolist()][: 2 if guarded else 4]:
                head = (position + step) % width
                arcs[layer * width + position, (layer + 1) * width + head] = rng.uniform(low, high)
    # Few destinations and many origins, as in the public instances.
    trips = [(k % width, 5 * width + k // width) for k in range(scenarios)]
    weights = rng.dirichlet(np.full(scenarios, 2.0)).tolist()
    return Interdiction(sensor_arcs, other_arcs, trips, weights, budget)

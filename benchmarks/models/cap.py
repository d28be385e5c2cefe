"""Capacitated facility location with random demand (Bodur, Dash, Günlük and Luedtke)."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.two_stage import TwoStage

#: The scenarios in a public file, and those of them that the paper uses.
FILE_SCENARIOS, PAPER_SCENARIOS = 5000, 250
#: Of OR-Library's instances with 50 sites: by the number's first two digits, and by its last.
_CAPACITIES = {11: 5000.0, 12: 15000.0, 13: 58268.0}
_OPENING_COSTS = 7500.0, 12500.0, 17500.0, 25000.0


@dataclass
class FacilityLocation(TwoStage):
    """Facilities of one capacity, and equally likely scenarios."""

    opening_cost: list[float]
    #: By facility, then by customer.
    unit_cost: list[list[float]]
    capacity: float
    #: Scenarios by customers.
    demand: np.ndarray

    def __post_init__(self):
        self.weights = [1 / len(self.demand)] * len(self.demand)

    @cached_property
    def fewest(self) -> int:
        """The appendix's covering row, rounded up to a count of facilities."""
        return math.ceil(self.demand.sum(axis=1).max() / self.capacity)

    def first_stage(self, model):
        model.x = pyo.Var(range(len(self.opening_cost)), domain=pyo.Binary)
        model.cover = pyo.Constraint(expr=sum(model.x.values()) >= self.fewest)
        return sum(cost * model.x[i] for i, cost in enumerate(self.opening_cost))

    def recourse(self, block, x, k):
        demand = self.demand[k].tolist()
        facilities, customers = range(len(x)), range(len(demand))
        block.y = y = pyo.Var(facilities, customers, domain=pyo.NonNegativeReals)

        @block.Constraint(customers)
        def serve(_, j):
            return sum(y[i, j] for i in facilities) >= demand[j]

        @block.Constraint(facilities)
        def limit(_, i):
            return sum(y[i, j] for j in customers) <= self.capacity * x[i]

        return sum(self.unit_cost[i][j] * y[i, j] for i in facilities for j in customers)


def read(data: Path, number: int, scenarios: int = PAPER_SCENARIOS) -> FacilityLocation:
    """The first `scenarios` scenarios of a public instance, from `data`/CAP."""
    if not 1 <= scenarios <= FILE_SCENARIOS:
        raise ValueError(f"A CAP file holds 1 to {FILE_SCENARIOS} scenarios, not {scenarios}.")
    if number // 10 in _CAPACITIES:
        return _rebuilt(data, number, read(data, 101, scenarios).demand)
    lines = (data / "CAP" / f"cap{number}.dat").read_text().strip().splitlines()

    def numbers(line: str) -> list[float]:
        return json.loads(f"[{line.strip('[], ')}]")

    opening_cost = numbers(lines[0])
    unit_cost = np.reshape(numbers(lines[1]), (len(opening_cost), -1))
    customers = unit_cost.shape[1]
    sides = lines[-2 - FILE_SCENARIOS :][:scenarios]
    demand = np.array([numbers(line)[:customers] for line in sides], dtype=float)
    capacities = set(numbers(lines[-1]))
    if len(capacities) != 1:
        raise ValueError(f"The facilities of cap{number} differ in capacity.")
    return FacilityLocation(opening_cost, unit_cost.tolist(), capacities.pop(), demand)


def _rebuilt(data: Path, number: int, demand: np.ndarray) -> FacilityLocation:
    """One of cap111 to cap134: the 50 sites of OR-Library's cap124.txt, with this `demand`.

    OR-Library's twelve differ only in the capacity and the opening cost. One site opens for free.
    """
    if not 1 <= number % 10 <= len(_OPENING_COSTS):
        raise ValueError(f"There is no cap{number}: the last digit is from 1 to 4.")
    numbers = np.array((data / "CAP" / "cap124.txt").read_text().split(), float)
    sites, customers = numbers[:2].astype(int)
    priced = numbers[2:][: 2 * sites][1::2] > 0
    served = numbers[2 + 2 * sites :].reshape(customers, 1 + sites)
    opening_cost, unit_cost = (
        priced * _OPENING_COSTS[number % 10 - 1],
        served[:, 1:] / served[:, :1],
    )
    return FacilityLocation(
        opening_cost.tolist(), unit_cost.T.tolist(), _CAPACITIES[number // 10], demand
    )


def generate(facilities: int, customers: int, scenarios: int, seed: int) -> FacilityLocation:
    """Points in a square. Two facilities could meet all demand, so the relaxation is weak."""
    rng = np.random.default_rng(seed)
    unit_cost = 100 * distances(rng, facilities, customers)
    mean = rng.lognormal(6, 1, customers)
    demand = np.maximum(rng.normal(mean, 0.4 * mean, (scenarios, customers)), 0).round(2)
    opening_cost = rng.uniform(0.5, 1.5, facilities) * 10 * mean.sum() / facilities
    capacity = math.ceil(demand.sum(axis=1).max() * (0.8 if facilities > 1 else 1))
    return FacilityLocation(opening_cost.tolist(), unit_cost.tolist(), capacity, demand)


def distances(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Between two sets of random points in the unit square."""
    return np.linalg.norm(rng.random((rows, 1, 2)) - rng.random((columns, 2)), axis=2)

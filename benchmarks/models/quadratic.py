"""Uncapacitated facility location with a convex quadratic cost of service."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.cap import distances
from benchmarks.models.two_stage import TwoStage


@dataclass
class QuadraticLocation(TwoStage):
    """A scenario is a customer, who splits one unit of demand among the open facilities."""

    weights: list[float]
    opening_cost: list[float]
    #: By customer, then by facility.
    distance: list[list[float]]

    def first_stage(self, model):
        model.x = pyo.Var(range(len(self.opening_cost)), domain=pyo.Binary)
        return sum(cost * model.x[i] for i, cost in enumerate(self.opening_cost))

    def recourse(self, block, x, k):
        block.y = y = pyo.Var(range(len(x)), domain=pyo.NonNegativeReals)
        block.serve = pyo.Constraint(expr=sum(y.values()) == 1)
        block.if_open = pyo.Constraint(range(len(x)), rule=lambda _, i: y[i] <= x[i])
        return sum(distance * y[i] ** 2 for i, distance in enumerate(self.distance[k]))


def generate(facilities: int, customers: int, seed: int) -> QuadraticLocation:
    """Points in a square, with costs that leave a few facilities open."""
    rng = np.random.default_rng(seed)
    return QuadraticLocation(
        weights=[1.0] * customers,
        opening_cost=rng.uniform(1, 100, facilities).tolist(),
        distance=(50 * distances(rng, customers, facilities)).tolist(),
    )

"""Stochastic server location (Ntaimo and Sen), whose recourse is integer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.two_stage import TwoStage

OVERLOAD_PENALTY = 1000


@dataclass
class ServerLocation(TwoStage):
    """Each client that turns up goes to one server, and pays for the load that it brings."""

    weights: list[float]
    opening_cost: list[int]
    #: By client, then by server.
    load: list[list[int]]
    capacity: int
    #: By scenario, then by client: 1 if the client turns up.
    present: list[list[int]]

    def first_stage(self, model):
        model.x = pyo.Var(range(len(self.opening_cost)), domain=pyo.Binary)
        return sum(cost * model.x[j] for j, cost in enumerate(self.opening_cost))

    def recourse(self, block, x, k):
        clients, servers = range(len(self.load)), range(len(x))
        block.y = y = pyo.Var(clients, servers, domain=pyo.Binary)
        block.overload = pyo.Var(servers, domain=pyo.NonNegativeReals)
        served = [sum(self.load[i][j] * y[i, j] for i in clients) for j in servers]

        @block.Constraint(servers)
        def limit(block, j):
            return served[j] - block.overload[j] <= self.capacity * x[j]

        @block.Constraint(clients)
        def assign(_, i):
            return sum(y[i, j] for j in servers) == self.present[k][i]

        return OVERLOAD_PENALTY * sum(block.overload.values()) - sum(served)


def generate(servers: int, clients: int, scenarios: int, seed: int = 0) -> ServerLocation:
    """Ntaimo and Sen's ranges; all servers together hold 1.5 times the largest possible load."""
    rng = np.random.default_rng(seed)
    load = rng.integers(0, 26, (clients, servers))
    return ServerLocation(
        weights=[1 / scenarios] * scenarios,
        opening_cost=rng.integers(40, 81, servers).tolist(),
        load=load.tolist(),
        capacity=math.ceil(1.5 * load.max(axis=1).sum() / servers),
        present=rng.integers(0, 2, (scenarios, clients)).tolist(),
    )

"""Fixed-charge network flow, whose recourse is incomplete: too few arcs leave demand unmet."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.two_stage import TwoStage


class Arc(NamedTuple):
    tail: int
    head: int
    fixed_cost: float
    unit_cost: float
    capacity: float


@dataclass
class NetworkDesign(TwoStage):
    """Build arcs, then carry each scenario's supplies to its demands."""

    weights: list[float]
    arcs: list[Arc]
    #: By scenario, then by node; a demand is negative.
    supply: list[list[int]]

    def first_stage(self, model):
        model.x = pyo.Var(range(len(self.arcs)), domain=pyo.Binary)
        return sum(arc.fixed_cost * model.x[a] for a, arc in enumerate(self.arcs))

    def recourse(self, block, x, k):
        arcs = dict(enumerate(self.arcs))
        block.flow = flow = pyo.Var(list(arcs), domain=pyo.NonNegativeReals)

        @block.Constraint(list(arcs))
        def built(_, a):
            return flow[a] <= arcs[a].capacity * x[a]

        @block.Constraint(range(len(self.supply[k])))
        def balance(_, node):
            leaving = sum(flow[a] for a, arc in arcs.items() if arc.tail == node)
            entering = sum(flow[a] for a, arc in arcs.items() if arc.head == node)
            return leaving - entering == self.supply[k][node]

        return sum(arc.unit_cost * flow[a] for a, arc in arcs.items())


def generate(nodes: int, arcs: int, scenarios: int, seed: int) -> NetworkDesign:
    """Two sources, with demands elsewhere. A wide ring makes the instance feasible."""
    if nodes < 3 or not nodes <= arcs <= nodes * (nodes - 1):
        raise ValueError("A network needs n >= 3 nodes and from n to n(n - 1) arcs.")
    rng = np.random.default_rng(seed)
    supply = -rng.integers(1, 20, (scenarios, nodes)) * (rng.random(nodes) < 0.6)
    total = -supply[:, 2:].sum(axis=1)
    supply[:, 0] = rng.binomial(total, 0.5)
    supply[:, 1] = total - supply[:, 0]
    ring = [(i, (i + 1) % nodes) for i in range(nodes)]
    others = [(i, j) for i in range(nodes) for j in range(nodes) if (j - i) % nodes > 1]
    chords = [others[a] for a in rng.choice(len(others), arcs - nodes, replace=False)]
    widths = int(total.max()) * np.r_[np.ones(nodes), rng.uniform(0.2, 0.6, len(chords))]
    network = [
        Arc(*ends, rng.uniform(50, 150) + width, rng.uniform(1, 5), width)
        for ends, width in zip(ring + chords, np.ceil(widths).tolist(), strict=True)
    ]
    return NetworkDesign([1 / scenarios] * scenarios, network, supply.tolist())

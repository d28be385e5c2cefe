"""Models on which decomposition cannot be exact or cannot pay. All of them minimise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from benchmarks.models import cap, lla
from benchmarks.models.two_stage import Instance


def _dot(coefficients: np.ndarray, variables: pyo.Var):
    return sum(a * v for a, v in zip(coefficients.tolist(), variables.values(), strict=True) if a)


def knapsack() -> pyo.ConcreteModel:
    """No structure: a few dense rows on binaries."""
    rng = np.random.default_rng(1)
    weight = rng.integers(1, 1000, (5, 40))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(40), domain=pyo.Binary)
    model.fits = pyo.Constraint(
        range(5), rule=lambda m, i: _dot(weight[i], m.x) <= weight[i].sum() / 2
    )
    model.objective = pyo.Objective(expr=-_dot(weight.mean(axis=0) + 500 * rng.random(40), model.x))
    return model


def set_cover() -> pyo.ConcreteModel:
    """No structure: many sparse rows on binaries."""
    rng = np.random.default_rng(1)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(1000), domain=pyo.Binary)
    model.covered = pyo.ConstraintList()
    for _ in range(300):
        model.covered.add(
            sum(model.x[j] for j in rng.choice(1000, 30, replace=False).tolist()) >= 1
        )
    model.objective = pyo.Objective(expr=_dot(rng.integers(1, 100, 1000), model.x))
    return model


def lot_sizing() -> pyo.ConcreteModel:
    """A block for each product, but all share each period's capacity."""
    rng = np.random.default_rng(1)
    demand = rng.integers(20, 120, (8, 12))
    periods = range(12)
    model = pyo.ConcreteModel()

    @model.Block(range(8))
    def product(block, p):
        block.setup = pyo.Var(periods, domain=pyo.Binary)
        block.made = pyo.Var(periods, domain=pyo.NonNegativeReals)
        block.stock = pyo.Var(periods, domain=pyo.NonNegativeReals)
        block.rows = pyo.ConstraintList()
        for t in periods:
            carried = block.stock[t - 1] if t else 0
            block.rows.add(carried + block.made[t] - block.stock[t] == int(demand[p, t]))
            block.rows.add(block.made[t] <= int(demand[p, t:].sum()) * block.setup[t])
        block.cost = pyo.Expression(
            expr=(200 + 40 * p) * sum(block.setup.values()) + sum(block.stock.values())
        )

    model.capacity = pyo.Constraint(
        periods, rule=lambda m, t: sum(block.made[t] for block in m.product.values()) <= 750
    )
    model.objective = pyo.Objective(expr=sum(block.cost for block in model.product.values()))
    return model


def capacity_acquisition() -> pyo.ConcreteModel:
    """Integer recourse on continuous linking variables: buy capacity, then assign whole tasks."""
    rng = np.random.default_rng(1)
    resources, tasks, scenarios = range(3), range(4), range(12)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(resources, bounds=(0, 6))

    @model.Block(scenarios)
    def scenario(block, _):
        size = rng.uniform(0.5, 1.5, len(tasks)).tolist()
        block.y = y = pyo.Var(resources, tasks, domain=pyo.Binary)
        block.once = pyo.Constraint(tasks, rule=lambda _, j: sum(y[i, j] for i in resources) <= 1)
        block.fits = pyo.Constraint(
            resources, rule=lambda _, i: sum(size[j] * y[i, j] for j in tasks) <= model.x[i]
        )
        block.revenue = pyo.Expression(expr=_dot(rng.uniform(10, 30, len(y)), y))

    revenue = sum(block.revenue for block in model.scenario.values()) / len(scenarios)
    model.objective = pyo.Objective(expr=_dot(rng.uniform(5, 10, 3), model.x) - revenue)
    return model


def one_block() -> pyo.ConcreteModel:
    """Facility location with a single scenario."""
    return cap.generate(40, 100, 1, seed=1).model()


def pure_lp() -> pyo.ConcreteModel:
    """Blocks, but no integer variable."""
    model = cap.generate(15, 30, 60, seed=1).model()
    model.x.domain = pyo.UnitInterval
    return model


def coupled_blocks() -> pyo.ConcreteModel:
    """Scenario blocks, and a row for each route that limits its flow over all of them."""
    instance = cap.generate(10, 20, 12, seed=1)
    model = instance.model()
    total = instance.demand.sum(axis=0).tolist()

    @model.Constraint(range(10), range(20))
    def spread(m, i, j):
        return sum(block.y[i, j] for block in m.scenario.values()) <= 0.6 * total[j]

    return model


def easy_blocks() -> pyo.ConcreteModel:
    """Many blocks, so small that HiGHS closes the extensive form at once."""
    model = lla.generate(1500, 600, 3, share=1, seed=1).model()
    model.objective.set_value(-model.objective.expr)
    model.objective.sense = pyo.minimize
    return model


def tiny() -> pyo.ConcreteModel:
    """So small that all the time is start-up."""
    return cap.generate(3, 4, 3, seed=1).model()


@dataclass
class Awkward(Instance):
    build: Callable[[], pyo.ConcreteModel]

    def model(self) -> pyo.ConcreteModel:
        return self.build()


MODELS = {
    f"awkward-{build.__name__.replace('_', '-')}": Awkward(build)
    for build in (
        *(knapsack, set_cover, lot_sizing, capacity_acquisition),
        *(one_block, pure_lp, coupled_blocks, easy_blocks, tiny),
    )
}

"""A multistage plan with binary states: which plants to order, and when."""

import numpy as np
import pyomo.environ as pyo

from pyomo_isparse import solve_stages


def expansion(stages: int = 10, outcomes: int = 10, plants: int = 20, seed: int = 1):
    """Plants are ordered a stage ahead and then stay. Demand grows, and fuel prices swing."""
    rng, sites, bands = np.random.default_rng(seed), range(plants), range(3)
    size, fuel = rng.uniform(40, 160, plants).round(), rng.uniform(1, 9, plants)
    price, gas = size * (24 - 2 * fuel) * rng.uniform(0.85, 1.15, plants), rng.random(plants) < 0.5
    hours, peak = [0.1, 0.4, 0.5], [1.0, 0.75, 0.5]

    def stage(t, data):
        demand, dear = data
        m = pyo.ConcreteModel()
        m.had, m.has = pyo.Var(sites, bounds=(0, 1)), pyo.Var(sites, domain=pyo.Binary)
        m.make, m.short = pyo.Var(sites, bands, bounds=(0, None)), pyo.Var(bands, bounds=(0, None))
        m.stays = pyo.Constraint(sites, rule=lambda m, i: m.has[i] >= m.had[i])
        m.room = pyo.Constraint(
            sites, bands, rule=lambda m, i, b: m.make[i, b] <= size[i] * m.had[i]
        )
        m.meet = pyo.Constraint(
            bands, rule=lambda m, b: sum(m.make[:, b]) + m.short[b] >= peak[b] * demand
        )
        built = sum(price[i] * (m.has[i] - m.had[i]) for i in sites)
        burnt = sum(hours[b] * fuel[i] * (dear if gas[i] else 1) * m.make[i, b] for i, b in m.make)
        short = sum(40 * hours[b] * m.short[b] for b in bands)
        m.cost = pyo.Objective(expr=0.92**t * (built + burnt + short))
        return m

    def futures(t):
        demands = size.sum() * (0.15 + 0.5 * t / stages) * rng.uniform(0.8, 1.2, outcomes)
        pairs = zip(demands.tolist(), rng.uniform(0.6, 1.6, outcomes).tolist(), strict=True)
        return [(1 / outcomes, pair) for pair in pairs]

    return stage, [[(1, (0.0, 1.0))], *map(futures, range(1, stages))], {"had": "has"}, {"had": 0}


if __name__ == "__main__":
    policy = solve_stages(*expansion(stages=3, outcomes=3, plants=6), time_limit=30, tee=True)
    first = policy.decide(0, (0.0, 1.0), {"had": 0})
    print("Order now:", [i for i in first.has if first.has[i].value])

"""Multistage models, as the arguments of `solve_stages`."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo


def hydrothermal(stages: int = 24, outcomes: int = 20, reservoirs: int = 4, seed: int = 1):
    """A cascade of reservoirs and three thermal plants meet a seasonal demand."""
    rng, dams = np.random.default_rng(seed), range(reservoirs)
    room, inflow = rng.uniform(150, 400, reservoirs).round(), rng.uniform(15, 35, reservoirs)
    fuel, size = [25, 60, 140], [70, 50, 40]

    def stage(t, rain):
        m = pyo.ConcreteModel()
        m.level_in = pyo.Var(dams)
        m.level = pyo.Var(dams, bounds=lambda _, i: (0, room[i]))
        m.turbine, m.spill = pyo.Var(dams, bounds=(0, 70)), pyo.Var(dams, bounds=(0, None))
        m.burn, m.shed = (
            pyo.Var(range(3), bounds=lambda _, k: (0, size[k])),
            pyo.Var(bounds=(0, None)),
        )

        @m.Constraint(dams)
        def water(m, i):
            upstream = m.turbine[i - 1] + m.spill[i - 1] if i % 2 else 0
            return m.level[i] == m.level_in[i] + rain[i] + upstream - m.turbine[i] - m.spill[i]

        demand = 60 * reservoirs * (1 + 0.2 * np.cos(np.pi * t / 6))
        m.power = pyo.Constraint(
            expr=sum(m.turbine.values()) + sum(m.burn.values()) + m.shed >= demand
        )
        m.cost = pyo.Objective(expr=sum(fuel[k] * m.burn[k] for k in m.burn) + 600 * m.shed)
        return m

    def rains(t):
        wet = rng.lognormal(0, 0.35, (outcomes, 1)) * rng.lognormal(0, 0.2, (outcomes, reservoirs))
        return [
            (1 / outcomes, r) for r in (wet * inflow * (1 + 0.6 * np.sin(np.pi * t / 6))).tolist()
        ]

    listed = [[(1, inflow.tolist())], *map(rains, range(1, stages))]
    return stage, listed, {"level_in": "level"}, {"level_in": (room / 2).tolist()}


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

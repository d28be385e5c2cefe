"""A multistage plan with continuous states: when to use the water, and when to burn fuel."""

import numpy as np
import pyomo.environ as pyo

from pyomo_isparse import solve_stages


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


if __name__ == "__main__":
    policy = solve_stages(*hydrothermal(stages=6, outcomes=4), time_limit=30, tee=True)
    print(policy.simulate(100, ["level", "shed"]).drop(columns="path").groupby("stage").mean())

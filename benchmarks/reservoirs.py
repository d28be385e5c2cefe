"""Hydrothermal systems with published values, as the arguments of `solve_stages`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.environ import NonNegativeReals, quicksum

REGIONS, NODES, STEPS = range(4), range(5), range(4)
#: Of a month's cost against that of the month before.
DISCOUNT = 0.9906


def brazil(folder: str | Path, stages: int | None, biobjective: bool = False) -> dict[str, Any]:
    """The Brazilian system, month by month: four reservoirs, and 82 years of recorded inflows.

    With 3 stages the optimum is 782,309.19. `biobjective` gives the costs of the run in SDDP.jl's
    papers/biobjective_sddp with a weight of 0.5, whose bound after 60 stages and 118 iterations is
    71,603.47. With None for `stages`, a cycle of 12 months follows the first, known January.
    """

    def table(name: str) -> list[list[float]]:
        return pd.read_csv(Path(folder, f"{name}.csv"), index_col=0).to_numpy().tolist()

    names = "hydro", "demand", "deficit", "exchange", "exchange_cost"
    hydro, demand, steps, lines, toll = map(table, names)
    plants = {(i, k): row for i in REGIONS for k, row in enumerate(table(f"thermal_{i}"))}
    years = [pd.read_csv(Path(folder, f"hist_{i}.csv"), sep=";", index_col=0) for i in REGIONS]
    record, count = pd.concat(years, axis=1).dropna().to_numpy(), stages or 13

    def month(t: int, inflow: list[float]) -> pyo.ConcreteModel:
        load, m = demand[t % 12], pyo.ConcreteModel()
        m.before = pyo.Var(REGIONS)
        m.stored = pyo.Var(REGIONS, bounds=lambda m, i: (0, hydro[i][0]))
        m.spill = pyo.Var(REGIONS, domain=NonNegativeReals)
        m.turbine = pyo.Var(REGIONS, bounds=lambda m, i: (0, hydro[8 + i][0]))
        m.burn = pyo.Var(list(plants), bounds=lambda m, i, k: tuple(plants[i, k][:2]))
        m.lost = pyo.Var(REGIONS, STEPS, bounds=lambda m, i, j: (0, load[i] * steps[j][1]))
        m.send = pyo.Var(NODES, NODES, bounds=lambda m, i, j: (0, lines[i][j]))
        used = [m.stored[i] + m.spill[i] + m.turbine[i] for i in REGIONS]
        m.water = pyo.Constraint(REGIONS, rule=lambda m, i: used[i] == m.before[i] + inflow[i])
        bought = [quicksum(m.send[j, i] - m.send[i, j] for j in NODES if j != i) for i in NODES]
        made = [quicksum(m.burn[p] for p in plants if p[0] == i) + m.turbine[i] for i in REGIONS]
        lost = [quicksum(m.lost[i, j] for j in STEPS) for i in REGIONS]
        m.meet = pyo.Constraint(REGIONS, rule=lambda m, i: made[i] + lost[i] + bought[i] == load[i])
        m.hub = pyo.Constraint(expr=bought[4] == 0)
        fuel = quicksum(plants[p][2] * v for p, v in m.burn.items())
        if biobjective:
            deficit = quicksum(steps[i][0] * v for (i, _), v in m.lost.items())
            cost = (0.05 * fuel + 0.005 * deficit) / count
        else:
            deficit = quicksum(steps[j][0] * v for (_, j), v in m.lost.items())
            tolls = quicksum(toll[i][j] * v for (i, j), v in m.send.items())
            cost = DISCOUNT**t * (fuel + deficit + tolls + 0.001 * quicksum(m.spill.values()))
        m.cost = pyo.Objective(expr=cost)
        return m

    first = [(1.0, [39717.564, 6632.5141, 15897.183, 2525.2938])]  # as in both published runs
    later = [
        [(1 / len(record), year[(t - biobjective) % 12 :: 12].tolist()) for year in record]
        for t in range(1, count)
    ]
    return {
        "stage_creator": month,
        "outcomes": [first, *later],
        "states": {"before": "stored"},
        "initial": {"before": {i: hydro[i][1] for i in REGIONS}},
    } | ({} if stages else {"cycle": (1, DISCOUNT**12)})


def endless() -> dict[str, Any]:
    """One reservoir for ever. The data are those of SDDP.jl's infinite-horizon hydrothermal
    example, whose optimum is 119.167."""

    def week(_: int, data: tuple[float, float]) -> pyo.ConcreteModel:
        (inflow, demand), m = data, pyo.ConcreteModel()
        m.before, m.stored = pyo.Var(), pyo.Var(bounds=(5, 15))
        m.hydro, m.thermal, m.spill = (pyo.Var(domain=NonNegativeReals) for _ in range(3))
        m.water = pyo.Constraint(expr=m.stored + m.hydro + m.spill - m.before == inflow)
        m.meet = pyo.Constraint(expr=m.hydro + m.thermal == demand)
        m.cost = pyo.Objective(expr=10 * m.spill + m.thermal)
        return m

    return {
        "stage_creator": week,
        "outcomes": [[(1 / 3, data) for data in ((0, 7.5), (5, 5), (10, 2.5))]],
        "states": {"before": "stored"},
        "initial": {"before": 10},
        "cycle": (0, 0.9),
    }

"""Power, production and farm planning, written as their users write them."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import Binary, NonNegativeReals, quicksum


def power_expansion(zones, weeks, lumpy, seed=1):
    """Plants, storage and lines, then hourly dispatch. `lumpy` makes lines and gas integer."""
    r = np.random.default_rng(seed)
    places, hours, kinds = range(zones), range(168), ("gas", "wind", "sun", "store")
    lines = [(z, (z + 1) % zones) for z in places] + [(z, (z + 3) % zones) for z in places[::2]]
    price, site = dict(gas=75e3, wind=110e3, sun=55e3, store=60e3), r.uniform(0.8, 1.2, (zones, 4))
    size = r.uniform(500, 2500, zones)
    m = pyo.ConcreteModel()
    m.build = pyo.Var(places, kinds, domain=NonNegativeReals)
    m.line = pyo.Var(lines, bounds=(0, 4), domain=pyo.Integers if lumpy else pyo.Reals)
    m.units = pyo.Var(places, bounds=(0, 12), domain=pyo.Integers if lumpy else pyo.Reals)
    m.gas = pyo.Constraint(places, rule=lambda m, z: m.build[z, "gas"] == 400 * m.units[z])

    @m.Block(range(weeks))
    def scenario(b, w):
        hour = np.arange(168)
        load = size[:, None] * (
            0.8
            + 0.2 * np.sin(hour / 3.82 - 2)
            + 0.1 * np.cos(w / 8.3)
            + r.normal(0, 0.02, (zones, 168))
        )
        sun = np.maximum(0, np.sin(hour / 3.82 - 1.57)) * r.uniform(0.3, 1, (zones, 1))
        wind = np.clip(0.35 + np.cumsum(r.normal(0, 0.04, (zones, 168)), axis=1), 0, 1)
        b.make, b.charge, b.drain, b.level, b.shed = (
            pyo.Var(places, hours, domain=NonNegativeReals) for _ in range(5)
        )
        b.flow = pyo.Var(lines, hours)
        b.rows = pyo.ConstraintList()
        for h in hours:
            for z in places:
                green = (
                    float(wind[z, h]) * m.build[z, "wind"] + float(sun[z, h]) * m.build[z, "sun"]
                )
                trade = quicksum(
                    b.flow[a, h] * ((a[1] == z) - (a[0] == z)) for a in lines if z in a
                )
                b.rows.add(
                    b.make[z, h] + green + b.drain[z, h] - b.charge[z, h] + trade + b.shed[z, h]
                    >= float(load[z, h])
                )
                b.rows.add(b.make[z, h] <= m.build[z, "gas"])
                b.rows.add(b.charge[z, h] + b.drain[z, h] <= m.build[z, "store"])
                b.rows.add(b.level[z, h] <= 4 * m.build[z, "store"])
                b.rows.add(
                    b.level[z, h]
                    == b.level[z, (h - 1) % 168] + 0.9 * b.charge[z, h] - b.drain[z, h]
                )
            for a in lines:
                b.rows.add(b.flow[a, h] <= 300 * m.line[a])
                b.rows.add(b.flow[a, h] >= -300 * m.line[a])
        b.cost = pyo.Expression(
            expr=90 * quicksum(b.make.values()) + 5000 * quicksum(b.shed.values())
        )

    investment = quicksum(
        price[k] * float(site[z, n]) * m.build[z, k] for z in places for n, k in enumerate(kinds)
    )
    m.objective = pyo.Objective(
        expr=investment
        + 9e6 * quicksum(m.line.values())
        + 52 / weeks * quicksum(m.scenario[:].cost)
    )
    return m


def unit_commitment(units, scenarios, seed=1):
    r = np.random.default_rng(seed)
    plants, times = range(units), range(24)
    top = r.uniform(50, 400, units).round()
    low, fuel, idle, start, rest = (
        0.35 * top,
        r.uniform(15, 60, units),
        r.uniform(2, 5, units) * top,
        r.uniform(5, 20, units) * top,
        r.integers(2, 7, units),
    )
    top, low, fuel, idle, start, rest = (v.tolist() for v in (top, low, fuel, idle, start, rest))
    shape = sum(top) * (0.55 + 0.2 * np.sin(np.arange(24) / 3.82 - 2))
    m = pyo.ConcreteModel()
    m.on, m.up, m.down = (pyo.Var(plants, times, domain=Binary) for _ in range(3))
    m.logic = pyo.Constraint(
        plants,
        times,
        rule=lambda m, g, t: m.on[g, t] - m.on[g, (t - 1) % 24] == m.up[g, t] - m.down[g, t],
    )
    m.stay_up = pyo.Constraint(
        plants,
        times,
        rule=lambda m, g, t: quicksum(m.up[g, (t - k) % 24] for k in range(rest[g])) <= m.on[g, t],
    )
    m.stay_down = pyo.Constraint(
        plants,
        times,
        rule=lambda m, g, t: (
            quicksum(m.down[g, (t - k) % 24] for k in range(rest[g])) <= 1 - m.on[g, t]
        ),
    )

    @m.Block(range(scenarios))
    def scenario(b, s):
        load = (shape * (1 + np.cumsum(r.normal(0, 0.025, 24)))).tolist()
        b.p = pyo.Var(plants, times, domain=NonNegativeReals)
        b.shed, b.spill = (pyo.Var(times, domain=NonNegativeReals) for _ in range(2))
        b.most = pyo.Constraint(
            plants, times, rule=lambda b, g, t: b.p[g, t] <= top[g] * m.on[g, t]
        )
        b.least = pyo.Constraint(
            plants, times, rule=lambda b, g, t: b.p[g, t] >= low[g] * m.on[g, t]
        )
        b.ramp = pyo.Constraint(
            plants,
            times[1:],
            rule=lambda b, g, t: (-0.5 * top[g], b.p[g, t] - b.p[g, t - 1], 0.5 * top[g]),
        )
        b.meet = pyo.Constraint(
            times,
            rule=lambda b, t: (
                quicksum(b.p[g, t] for g in plants) + b.shed[t] - b.spill[t] == load[t]
            ),
        )
        b.cost = pyo.Expression(
            expr=quicksum(fuel[g] * p for (g, _), p in b.p.items())
            + 1000 * quicksum(b.shed.values())
            + 50 * quicksum(b.spill.values())
        )

    m.objective = pyo.Objective(
        expr=quicksum(idle[g] * m.on[g, t] + start[g] * m.up[g, t] for g in plants for t in times)
        + quicksum(m.scenario[:].cost) / scenarios
    )
    return m


def lot_sizing(items, periods, scenarios, seed=1):
    """Set-ups are fixed in advance. Production, stock and backlog follow the demand."""
    r = np.random.default_rng(seed)
    goods, times = range(items), range(periods)
    mean, setup = r.uniform(20, 100, (items, periods)), r.uniform(150, 600, items).tolist()
    room = 1.5 * mean.sum() / periods
    m = pyo.ConcreteModel()
    m.set = pyo.Var(goods, times, domain=Binary)

    @m.Block(range(scenarios))
    def scenario(b, s):
        demand = (mean * r.lognormal(0, 0.25, mean.shape)).tolist()
        b.make, b.stock, b.late = (pyo.Var(goods, times, domain=NonNegativeReals) for _ in range(3))

        @b.Constraint(goods, times)
        def flow(b, i, t):
            before = b.stock[i, t - 1] - b.late[i, t - 1] if t else 0
            return before + b.make[i, t] - demand[i][t] == b.stock[i, t] - b.late[i, t]

        b.only = pyo.Constraint(
            goods, times, rule=lambda b, i, t: b.make[i, t] <= room * m.set[i, t]
        )
        b.room = pyo.Constraint(times, rule=lambda b, t: quicksum(b.make[:, t]) <= room)
        b.cost = pyo.Expression(
            expr=quicksum(b.stock.values())
            + quicksum((40 if t == periods - 1 else 6) * v for (_, t), v in b.late.items())
        )

    m.objective = pyo.Objective(
        expr=quicksum(setup[i] * v for (i, _), v in m.set.items())
        + quicksum(m.scenario[:].cost) / scenarios
    )
    return m


def farmer(crops, scenarios, seed=1):
    """A plain two-stage LP with very many small blocks."""
    r = np.random.default_rng(seed)
    grown = range(crops)
    plant, sell, need = (
        r.uniform(150, 260, crops).tolist(),
        r.uniform(120, 180, crops).tolist(),
        r.uniform(100, 250, crops).tolist(),
    )
    m = pyo.ConcreteModel()
    m.acres = pyo.Var(grown, domain=NonNegativeReals)
    m.land = pyo.Constraint(expr=quicksum(m.acres.values()) <= 160 * crops)

    @m.Block(range(scenarios))
    def scenario(b, s):
        harvest = r.uniform(1.5, 3.5, crops).tolist()
        b.sold, b.bought = pyo.Var(grown, bounds=(0, 400)), pyo.Var(grown, domain=NonNegativeReals)
        b.feed = pyo.Constraint(
            grown, rule=lambda b, c: harvest[c] * m.acres[c] + b.bought[c] - b.sold[c] >= need[c]
        )
        b.barn = pyo.Constraint(expr=quicksum(b.sold.values()) <= 220 * crops)
        b.cost = pyo.Expression(
            expr=quicksum(sell[c] * (1.4 * b.bought[c] - b.sold[c]) for c in grown)
        )

    m.objective = pyo.Objective(
        expr=quicksum(plant[c] * m.acres[c] for c in grown)
        + quicksum(m.scenario[:].cost) / scenarios
    )
    return m

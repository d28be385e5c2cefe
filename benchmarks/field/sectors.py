"""Plans through time outside the power sector: a factory, a river basin and a heat network."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import NonNegativeReals, quicksum

from benchmarks.field.chronological import weather


def factory(products, machines, shifts, seed=1):
    """Machines and a warehouse for seasonal orders, with stocks, backlogs and a cap on overtime."""
    r, P, M, T = np.random.default_rng(seed), range(products), range(machines), range(shifts)
    season = 1 + 0.5 * np.sin(
        6 * np.pi * np.arange(shifts) / shifts + r.uniform(0, 2, (products, 1))
    )
    orders = (r.uniform(20, 80, (products, 1)) * season * r.gamma(4, 0.25, season.shape)).tolist()
    routes = {(p, int(k)): r.uniform(0.05, 0.2) for p in P for k in r.choice(M, 2, replace=False)}
    holding = r.uniform(0.01, 0.05, products).tolist()
    m = pyo.ConcreteModel()
    m.hours, m.warehouse = pyo.Var(M, domain=NonNegativeReals), pyo.Var(domain=NonNegativeReals)
    m.make, m.extra = (pyo.Var(i, T, domain=NonNegativeReals) for i in (list(routes), M))
    m.stock, m.late = (pyo.Var(P, T, domain=NonNegativeReals) for _ in range(2))
    m.rows = pyo.ConstraintList()
    for t in T:
        for p in P:
            before = m.stock[p, t - 1] - m.late[p, t - 1] if t else 0
            made = quicksum(m.make[q, k, t] for q, k in routes if q == p)
            m.rows.add(before + made - orders[p][t] == m.stock[p, t] - m.late[p, t])
        for k in M:
            used = quicksum(need * m.make[p, k, t] for (p, j), need in routes.items() if j == k)
            m.rows.add(used <= m.hours[k] + m.extra[k, t])
            m.rows.add(m.extra[k, t] <= 0.25 * m.hours[k])
        m.rows.add(quicksum(m.stock[p, t] for p in P) <= m.warehouse)
    m.late[:, T[-1]].fix(0)
    m.overtime = pyo.Constraint(expr=quicksum(m.extra.values()) <= 0.15 * products * shifts)
    running = quicksum(holding[p] * (m.stock[p, t] + 20 * m.late[p, t]) for p in P for t in T)
    running += 30 * quicksum(m.extra.values())
    built = shifts * (25 * quicksum(m.hours.values()) + 0.02 * m.warehouse)
    m.cost = pyo.Objective(expr=built + running)
    return m


def river_basin(dams, days, seed=1):
    """Dams, canals and wells for the most profit. Water takes two days to the next dam."""
    r, D, T = np.random.default_rng(seed), range(dams), range(days)
    summer = np.sin(2 * np.pi * np.arange(days) / 365)
    wet = np.repeat(r.lognormal(0, 0.35, days // 365 + 1), 365)[:days]
    inflow = (4e5 * wet * (1.1 - summer) * r.lognormal(0, 0.6, (dams, days))).round().tolist()
    crops = (r.uniform(2e5, 5e5, (dams, 1)) * (1 + summer)).round().tolist()
    m = pyo.ConcreteModel()
    m.volume, m.canal, m.well = (pyo.Var(D, domain=NonNegativeReals) for _ in range(3))
    m.stored, m.drawn, m.pumped = (pyo.Var(D, T, domain=NonNegativeReals) for _ in range(3))
    m.released = pyo.Var(D, T, bounds=(1e4, None))
    m.rows = pyo.ConstraintList()
    for d in D:
        for t in T:
            above = m.released[d - 1, T[t - 2]] + 0.2 * m.drawn[d - 1, T[t - 2]] if d else 0
            kept = (0.9995 - 0.0003 * summer[t]) * m.stored[d, T[t - 1]]
            gone = m.released[d, t] + m.drawn[d, t]
            m.rows.add(m.stored[d, t] == kept + inflow[d][t] + above - gone)
            m.rows.add(m.stored[d, t] <= m.volume[d])
            m.rows.add(m.stored[d, t] >= 0.1 * m.volume[d])
            m.rows.add(m.drawn[d, t] <= m.canal[d])
            m.rows.add(m.pumped[d, t] <= m.well[d])
            m.rows.add((0.3 * crops[d][t], m.drawn[d, t] + m.pumped[d, t], crops[d][t]))
    for year in range(0, days, 365):
        pumped = quicksum(m.pumped[d, t] for d in D for t in T[year : year + 365])
        m.rows.add(pumped <= 1e7 * dams)
    built = quicksum(2e-4 * m.volume[d] + 0.03 * m.canal[d] + 0.05 * m.well[d] for d in D)
    sold = 0.3 * quicksum(m.drawn.values()) + 0.18 * quicksum(m.pumped.values())
    m.profit = pyo.Objective(expr=sold - days * built, sense=pyo.maximize)
    return m


def heat_network(hours, seed=1):
    """A town's heat, as oemof.solph builds it: cogeneration, a heat pump, sun and stores."""
    import pandas as pd
    from oemof import solph

    load, sun, wind = (np.array(one[0]) for one in weather(np.random.default_rng(seed), 1, hours))
    winter = np.cos(2 * np.pi * np.arange(hours) / hours)
    need, price = load / load.mean() * 60 * (1 + 0.75 * winter), 130 - 140 * wind - 60 * sun
    parts, Flow = solph.components, solph.Flow

    def built(cost, **more):
        return Flow(nominal_capacity=solph.Investment(ep_costs=cost * hours / 8760), **more)

    def store(name, cost, loss, rate):
        return parts.GenericStorage(
            name,
            inputs={heat: built(0)},
            outputs={heat: built(0)},
            nominal_capacity=solph.Investment(ep_costs=cost * hours / 8760),
            loss_rate=loss,
            invest_relation_input_capacity=rate,
            invest_relation_output_capacity=rate,
        )

    times = pd.date_range("2019-01-01", periods=hours + 1, freq="h")
    system = solph.EnergySystem(timeindex=times, infer_last_interval=False)
    heat, power, gas = map(solph.Bus, ("heat", "power", "gas"))
    well = parts.Source("well", outputs={gas: Flow(variable_costs=35)})
    system.add(
        heat, power, gas, well, store("tank", 300, 2e-3, 1 / 6), store("pit", 35, 1e-4, 2e-3)
    )
    system.add(
        parts.Sink("town", inputs={heat: Flow(fix=need, nominal_capacity=1)}),
        parts.Sink("cooler", inputs={heat: Flow()}),
        parts.Sink("sold", inputs={power: Flow(variable_costs=-price, nominal_capacity=80)}),
        parts.Source("bought", outputs={power: Flow(variable_costs=price + 40)}),
        parts.Source("collectors", outputs={heat: built(32e3, fix=sun)}),
    )
    for name, fuel, outputs, factors in (
        ("boiler", gas, {heat: built(7e3)}, {heat: 0.95}),
        ("engine", gas, {heat: built(90e3), power: Flow()}, {heat: 0.45, power: 0.42}),
        ("pump", power, {heat: built(65e3)}, {heat: 3.2 - 0.7 * winter}),
    ):
        ports = dict(inputs={fuel: Flow()}, outputs=outputs)
        system.add(parts.Converter(name, **ports, conversion_factors=factors))
    m = solph.Model(system)
    del m.dual, m.rc  # both are None, which Pyomo's interface to HiGHS cannot take
    burnt = quicksum(m.flow[well, gas, t] for t in range(hours))
    m.gas_cap = pyo.Constraint(expr=burnt <= 0.4 * need.sum())
    return m

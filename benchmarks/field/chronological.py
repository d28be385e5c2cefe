"""Plans that run through time and declare no blocks, written flat, as frameworks write them."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import NonNegativeReals, quicksum


def weather(r, zones, hours):
    """Load, sun and wind for each zone and hour. The year's seasons are squeezed into `hours`."""
    t = np.arange(hours)
    winter, day = np.cos(2 * np.pi * t / hours), np.sin(2 * np.pi * (t - 6) / 24)

    def drift(memory):
        noise, out = (
            r.normal(0, 1, (zones, hours)) * 0.7 + r.normal(0, 1, hours) * 0.7,
            np.zeros((zones, hours)),
        )
        for h in range(1, hours):
            out[:, h] = memory * out[:, h - 1] + np.sqrt(1 - memory**2) * noise[:, h]
        return out

    load = r.uniform(500, 2500, (zones, 1)) * (0.75 + 0.12 * day + 0.1 * winter + 0.03 * drift(0.9))
    sun = (
        np.maximum(0, day - 0.15 * winter)
        * (0.65 - 0.2 * winter)
        * np.clip(0.8 + 0.25 * drift(0.95), 0.1, 1.1)
    )
    wind = np.clip(r.uniform(0.25, 0.4, (zones, 1)) + 0.08 * winter + 0.27 * drift(0.975), 0, 0.95)
    return load.round(1).tolist(), sun.round(3).tolist(), wind.round(3).tolist()


def power_system(zones, hours, lumpy=False, shedding=True, seed=1):
    """Capacities and hourly dispatch, with batteries, seasonal hydrogen and one CO2 cap.

    `lumpy` makes lines and gas units integer. Without `shedding`, low capacities are infeasible.
    """
    r = np.random.default_rng(seed)
    Z, T, weight = range(zones), range(hours), 8760 / hours
    price = dict(
        gas=60e3, wind=115e3, sun=48e3, battery=70e3, electrolyser=65e3, cavern=120, turbine=62e3
    )
    lines = sorted(
        {tuple(sorted((z, (z + step) % zones))) for z in Z for step in (1, 3)[: 1 + z % 2]}
        - {(z, z) for z in Z}
    )
    site, (load, sun, wind) = (
        r.uniform(0.85, 1.15, (zones, len(price))).tolist(),
        weather(r, zones, hours),
    )
    whole = pyo.NonNegativeIntegers if lumpy else NonNegativeReals
    m = pyo.ConcreteModel()
    m.size = pyo.Var(Z, list(price), domain=NonNegativeReals)
    m.circuits, m.units = (
        pyo.Var(lines, domain=whole, bounds=(0, 8)),
        pyo.Var(Z, domain=whole, bounds=(0, 12)),
    )
    m.gas_units = pyo.Constraint(Z, rule=lambda m, z: m.size[z, "gas"] == 400 * m.units[z])
    m.run = pyo.Var(
        Z, ["gas", "wind", "sun", "electrolyser", "turbine", "cavern"], T, domain=NonNegativeReals
    )
    m.charge, m.drain, m.level = (pyo.Var(Z, T, domain=NonNegativeReals) for _ in range(3))
    m.shed = pyo.Var(Z, T, bounds=(0, None if shedding else 0))
    m.flow = pyo.Var(lines, T)
    m.rows = pyo.ConstraintList()
    for z in Z:
        for t in T:
            before = (t - 1) % hours
            for kind, share in dict(
                gas=1, wind=wind[z][t], sun=sun[z][t], electrolyser=1, turbine=1, cavern=1
            ).items():
                m.rows.add(m.run[z, kind, t] <= share * m.size[z, kind])
            m.rows.add(m.charge[z, t] <= m.size[z, "battery"])
            m.rows.add(m.drain[z, t] <= m.size[z, "battery"])
            m.rows.add(m.level[z, t] <= 4 * m.size[z, "battery"])
            m.rows.add(
                m.level[z, t] == m.level[z, before] + 0.92 * m.charge[z, t] - m.drain[z, t] / 0.95
            )
            m.rows.add(
                m.run[z, "cavern", t]
                == m.run[z, "cavern", before]
                + weight * (0.68 * m.run[z, "electrolyser", t] - m.run[z, "turbine", t] / 0.55)
            )

    @m.Constraint(Z, T)
    def balance(m, z, t):
        made = (
            quicksum(m.run[z, kind, t] for kind in ("gas", "wind", "sun", "turbine"))
            + m.drain[z, t]
            + m.shed[z, t]
        )
        trade = quicksum(m.flow[a, t] * ((a[1] == z) - (a[0] == z)) for a in lines if z in a)
        return made + trade - m.charge[z, t] - m.run[z, "electrolyser", t] == load[z][t]

    m.rating = pyo.Constraint(
        lines,
        T,
        (1, -1),
        rule=lambda m, i, j, t, sign: sign * m.flow[i, j, t] <= 300 * m.circuits[i, j],
    )
    burnt = quicksum(m.run[z, "gas", t] for z in Z for t in T)
    m.co2 = pyo.Constraint(expr=0.4 * weight * burnt <= 0.01 * weight * sum(map(sum, load)))
    investment = quicksum(
        p * site[z][n] * m.size[z, kind] for z in Z for n, (kind, p) in enumerate(price.items())
    )
    wear = quicksum(m.drain.values()) + 2 * quicksum(m.run[z, "turbine", t] for z in Z for t in T)
    m.cost = pyo.Objective(
        expr=investment
        + 8e6 * quicksum(m.circuits.values())
        + weight * (85 * burnt + wear + 5000 * quicksum(m.shed.values()))
    )
    return m


def one_country(folder):
    """PyPSA's model-energy example: wind, sun, batteries and hydrogen through 2019."""
    import pandas as pd

    weather, load = (
        pd.read_csv(folder / "generators-p_max_pu.csv"),
        pd.read_csv(folder / "loads-p_set.csv").demand.tolist(),
    )
    price = dict(
        wind=101644.12332,
        solar=51346.82982,
        battery=63361.75356,
        electrolysis=188715.77583,
        turbine=116387.00137,
        cavern=148.31893,
    )
    T, share = range(len(load)), {kind: weather[kind].tolist() for kind in ("wind", "solar")}
    m = pyo.ConcreteModel()
    m.size = pyo.Var(list(price), domain=NonNegativeReals)
    m.run = pyo.Var(list(price), T, domain=NonNegativeReals)
    m.charge, m.level = pyo.Var(T, domain=NonNegativeReals), pyo.Var(T, domain=NonNegativeReals)
    m.shed = pyo.Var(T, bounds=(0, 10901.16))
    m.most = pyo.Constraint(
        list(price),
        T,
        rule=lambda m, k, t: m.run[k, t] <= (share[k][t] if k in share else 1) * m.size[k],
    )
    m.fill = pyo.Constraint(T, rule=lambda m, t: m.charge[t] <= m.size["battery"])
    m.full = pyo.Constraint(T, rule=lambda m, t: m.level[t] <= 3 * m.size["battery"])
    m.battery = pyo.Constraint(
        T,
        rule=lambda m, t: (
            m.level[t] == m.level[T[t - 1]] + 3 * (0.96 * m.charge[t] - m.run["battery", t] / 0.96)
        ),
    )
    m.hydrogen = pyo.Constraint(
        T,
        rule=lambda m, t: (
            m.run["cavern", t]
            == m.run["cavern", T[t - 1]]
            + 3 * (0.6217 * m.run["electrolysis", t] - m.run["turbine", t])
        ),
    )

    @m.Constraint(T)
    def balance(m, t):
        made = (
            m.run["wind", t]
            + m.run["solar", t]
            + m.run["battery", t]
            + 0.41 * m.run["turbine", t]
            + m.shed[t]
        )
        return made - m.charge[t] - m.run["electrolysis", t] == load[t]

    m.cost = pyo.Objective(
        expr=quicksum(p * m.size[k] for k, p in price.items())
        + 3 * 2000 * quicksum(m.shed.values())
    )
    return m


def oemof_plan(folder, lumpy=False, gas_cap=None):
    """A year as oemof.solph builds it. `lumpy` adds fixed charges, and `gas_cap` limits fuel."""
    import pandas as pd
    from oemof import solph

    weather = pd.read_csv(folder / "generators-p_max_pu.csv")
    load = pd.read_csv(folder / "loads-p_set.csv").demand.to_numpy()
    parts, Flow, steps = solph.components, solph.Flow, len(load)

    def build(price, charge, least, most=1e5):
        extra = dict(nonconvex=True, offset=charge, minimum=least, maximum=most) if lumpy else {}
        return solph.Investment(ep_costs=price, **extra)

    system = solph.EnergySystem(
        timeindex=pd.date_range("2019-01-01", periods=steps + 1, freq="3h"),
        infer_last_interval=False,
    )
    power, gas = solph.Bus("power"), solph.Bus("gas")
    well = parts.Source("well", outputs={gas: Flow(variable_costs=40)})
    system.add(
        power,
        gas,
        well,
        parts.Sink("excess", inputs={power: Flow()}),
        parts.Sink("load", inputs={power: Flow(fix=load, nominal_capacity=1)}),
    )
    for kind, price in (("wind", 100e3), ("solar", 50e3)):
        system.add(
            parts.Source(
                kind,
                outputs={
                    power: Flow(
                        fix=weather[kind].to_numpy(), nominal_capacity=build(price, 5e7, 500)
                    )
                },
            )
        )
    for kind, terms, efficiency in (
        ("combined", (90e3, 1e8, 400), 0.58),
        ("peaker", (50e3, 5e7, 100), 0.38),
    ):
        system.add(
            parts.Converter(
                kind,
                inputs={gas: Flow()},
                outputs={power: Flow(nominal_capacity=build(*terms))},
                conversion_factors={power: efficiency},
            )
        )
    ports = dict(
        inputs={power: Flow(nominal_capacity=solph.Investment(), variable_costs=1e-4)},
        outputs={power: Flow(nominal_capacity=solph.Investment())},
    )
    rates = dict(
        invest_relation_input_capacity=1 / 6,
        invest_relation_output_capacity=1 / 6,
        inflow_conversion_factor=0.95,
        outflow_conversion_factor=0.95,
    )
    system.add(
        parts.GenericStorage(
            "battery", **ports, **rates, nominal_capacity=build(8e3, 2e7, 100, 5e5)
        )
    )
    m = solph.Model(system)
    del m.dual, m.rc  # both are None, which Pyomo's interface to HiGHS cannot take
    if gas_cap is not None:
        m.gas_cap = pyo.Constraint(
            expr=pyo.quicksum(m.flow[well, gas, t] for t in range(steps)) <= gas_cap * load.sum()
        )
    return m

"""One plan of sun, gas and a battery under a cap on fuel, built by oemof.solph and by PyPSA.

Needs `pip install oemof.solph pypsa`. Both models are cut through time without being told how.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pypsa
from oemof import solph

import pyomo_isparse

hours = np.arange(8760)
clouds = np.random.default_rng(0).uniform(0.3, 1, 365).repeat(24)
sunshine = np.sin(hours * np.pi / 12).clip(0) * clouds
load = 100 + 20 * np.sin((hours - 8) * np.pi / 12)
#: Costs for a year, of a MW or of a MWh of storage, and for a MWh from gas.
SUN, GAS, BATTERY, FUEL = 50e3, 60e3, 12e3, 70
MOST_GAS = 0.1 * load.sum()


def with_oemof():
    times = pd.date_range("2030-01-01", periods=len(hours) + 1, freq="h")
    system, bus = solph.EnergySystem(timeindex=times, infer_last_interval=False), solph.Bus("bus")

    def source(name, cost, **flow):
        built = solph.Flow(nominal_capacity=solph.Investment(ep_costs=cost), **flow)
        return solph.components.Source(name, outputs={bus: built})

    sun, gas = source("sun", SUN, maximum=sunshine), source("gas", GAS, variable_costs=FUEL)
    battery = solph.components.GenericStorage(
        "battery",
        inputs={bus: solph.Flow()},
        outputs={bus: solph.Flow()},
        nominal_capacity=solph.Investment(ep_costs=BATTERY),
    )
    town = solph.components.Sink("town", inputs={bus: solph.Flow(fix=load, nominal_capacity=1)})
    system.add(bus, sun, gas, battery, town)
    model = solph.Model(system)
    model.cap = pyo.Constraint(expr=sum(model.flow[gas, bus, t] for t in hours) <= MOST_GAS)
    del model.dual  # oemof has set it to None
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    pyo.assert_optimal_termination(pyo.SolverFactory("isparse").solve(model))

    sizes = {str(s): model.InvestmentFlowBlock.invest[s, bus, 0].value for s in (sun, gas)}
    sizes["battery"] = model.GenericInvestmentStorageBlock.invest[battery, 0].value
    prices = np.abs([model.dual[model.BusBlock.balance[bus, t]] for t in hours])
    return pyo.value(model.objective), sizes, prices, -model.dual[model.cap]


def with_pypsa():
    network = pypsa.Network(snapshots=hours)
    network.add("Carrier", ["AC", "gas"], co2_emissions=[0, 1])
    network.add("Bus", "bus")
    network.add("Load", "town", bus="bus", p_set=load)
    plant = {"bus": "bus", "p_nom_extendable": True}
    network.add("Generator", "sun", **plant, capital_cost=SUN, p_max_pu=sunshine)
    network.add("Generator", "gas", **plant, capital_cost=GAS, marginal_cost=FUEL, carrier="gas")
    store = {"bus": "bus", "e_nom_extendable": True, "e_cyclic": True}
    network.add("Store", "battery", **store, capital_cost=BATTERY)
    network.add("GlobalConstraint", "cap", sense="<=", constant=MOST_GAS)

    report = pyomo_isparse.solve_linopy(network.optimize.create_model())
    assert report.status == "optimal"
    network.optimize.assign_solution()
    network.optimize.assign_duals()
    network.optimize.post_processing()

    sizes = {**network.generators.p_nom_opt, **network.stores.e_nom_opt}
    prices = network.buses_t.marginal_price["bus"]
    return report.objective, sizes, prices, -network.global_constraints.mu["cap"]


for framework, solve in ("oemof", with_oemof), ("PyPSA", with_pypsa):
    cost, sizes, prices, cap_price = solve()
    print(
        f"{framework}: cost {cost:.4g};", *(f"{name} {size:.0f}," for name, size in sizes.items())
    )
    print(f"  a mean price of {prices.mean():.0f}, and {cap_price:.0f} for a MWh more of the cap")

"""Two dams in a valley sell power at a price that follows a Markov chain.

The data are those of the hydro valley example of SDDP.jl, by Oscar Dowson and its contributors.
"""

import pyomo.environ as pyo

from pyomo_isparse import solve_stages

#: The price in each regime of each stage. The last regime is never reached.
PRICES = [[1], [2, 1], [3, 4, 0]]
TRANSITIONS = [[[1.0]], [[0.6, 0.4]], [[0.6, 0.4, 0.0], [0.3, 0.7, 0.0]]]
#: A turbine's power at each of its flows.
CURVE = {50: 55, 60: 65, 70: 70}
DAMS = ["upper", "lower"]


def week(_, data):
    price, rain = data
    m = pyo.ConcreteModel()
    m.before, m.level = pyo.Var(DAMS), pyo.Var(DAMS, bounds=(0, 200))
    m.caught = pyo.Var(DAMS, bounds=lambda _, dam: (0, rain[DAMS.index(dam)]))
    m.spill, m.share = pyo.Var(DAMS, bounds=(0, None)), pyo.Var(DAMS, list(CURVE), bounds=(0, 1))
    m.whole_week = pyo.Constraint(DAMS, rule=lambda m, dam: sum(m.share[dam, :]) <= 1)
    released = {d: m.spill[d] + sum(flow * m.share[d, flow] for flow in CURVE) for d in DAMS}

    @m.Constraint(DAMS)
    def water(m, dam):
        arrives = m.caught[dam] + (released["upper"] if dam == "lower" else 0)
        return m.level[dam] + released[dam] - arrives - m.before[dam] == 0

    power = sum(CURVE[flow] * share for (_, flow), share in m.share.items())
    m.profit = pyo.Objective(expr=price * power - 1000 * sum(m.spill[:]), sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def valley(rains=((0, 0), (20, 0), (50, 20))):
    """The arguments of `solve_stages`. The first week is dry, and later ones get one of `rains`."""
    weather = [[(0, 0)], rains, rains]
    outcomes = [
        [[(1 / len(own), (price, rain)) for rain in own] for price in prices]
        for prices, own in zip(PRICES, weather, strict=True)
    ]
    states = {"states": {"before": "level"}, "initial": {"before": 200}}
    return {"stage_creator": week, "outcomes": outcomes, "transitions": TRANSITIONS, **states}


if __name__ == "__main__":
    policy = solve_stages(**valley(), tee=True)
    table = policy.simulate(100, variables=["level"], duals=["water"])
    print(table.drop(columns="path").groupby(["stage", "regime"]).mean())

"""Open depots now, and ship from them once the demand is known."""

import math
import random

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the solver)

rng = random.Random(1)
depots, customers, scenarios = range(12), range(30), range(40)
sites = [(rng.random(), rng.random()) for _ in depots]
homes = [(rng.random(), rng.random()) for _ in customers]
rent = [rng.uniform(200, 400) for _ in depots]
demand = [[rng.uniform(0, 40) for _ in customers] for _ in scenarios]
CAPACITY = 400

model = pyo.ConcreteModel()
model.open = pyo.Var(depots, domain=pyo.Binary)


@model.Block(scenarios)
def scenario(block, s):
    block.ship = ship = pyo.Var(depots, customers, domain=pyo.NonNegativeReals)

    @block.Constraint(customers)
    def serve(_, j):
        return sum(ship[i, j] for i in depots) >= demand[s][j]

    # With too few depots a scenario is infeasible. The solver finds that out by itself.
    @block.Constraint(depots)
    def limit(_, i):
        return sum(ship[i, j] for j in customers) <= CAPACITY * model.open[i]

    block.cost = pyo.Expression(
        expr=sum(10 * math.dist(sites[i], homes[j]) * ship[i, j] for i, j in ship)
    )


model.cost = pyo.Objective(
    expr=sum(rent[i] * model.open[i] for i in depots)
    + sum(model.scenario[s].cost for s in scenarios) / len(scenarios)
)

solver = pyo.SolverFactory("isparse")
pyo.assert_optimal_termination(solver.solve(model))

print("Open depots:", [i for i in depots if model.open[i].value > 0.5])
print(
    f"Expected cost: {pyo.value(model.cost):.2f}, proven to be at least {solver.report.bound:.2f}"
)
# Every scenario's variables are loaded too.
shipping = [pyo.value(model.scenario[s].cost) for s in scenarios]
print(f"Shipping costs from {min(shipping):.2f} to {max(shipping):.2f}")

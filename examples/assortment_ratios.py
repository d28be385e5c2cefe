"""Assortment planning as it is written on paper: a sum of ratios, with no reformulation.

Each ratio depends on a few binaries, so the solver tabulates it, and proves a global optimum
with a linear solver alone.
"""

import random

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the solver)

rng = random.Random(1)
products, segments = range(100), range(50)
profit = [rng.uniform(100, 150) for _ in products]
arrivals = [rng.random() for _ in segments]
leave = [rng.uniform(0.1, 4) for _ in segments]
appeal = [{i: rng.randint(1, 10) for i in rng.sample(products, 8)} for _ in segments]

model = pyo.ConcreteModel()
model.show = show = pyo.Var(products, domain=pyo.Binary)
model.shelf = pyo.Constraint(expr=sum(show.values()) <= 20)


def profit_per_visit(k):
    earned = sum(profit[i] * weight * show[i] for i, weight in appeal[k].items())
    return earned / (leave[k] + sum(weight * show[i] for i, weight in appeal[k].items()))


model.profit = pyo.Objective(
    expr=sum(arrivals[k] * profit_per_visit(k) for k in segments), sense=pyo.maximize
)

solver = pyo.SolverFactory("isparse")
pyo.assert_optimal_termination(solver.solve(model))

print("Show:", [i for i in products if show[i].value > 0.5])
print(f"Profit: {pyo.value(model.profit):.2f}, proven to be at most {solver.report.bound:.2f}")

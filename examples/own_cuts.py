"""A cut family and a support rule of your own, beside the built-in ones."""

import random

import numpy as np
import pyomo.environ as pyo

from pyomo_isparse import register_cut_family, register_support_rule


@register_cut_family("rounded")
def rounded(block, point, estimate):
    """Benders cuts from the two roundings of the point. Those above `estimate` are kept.

    A cut of your own making is a `pyomo_isparse.Minorant(constant, slope)`.
    """
    for rounding in (np.floor, np.ceil):
        yield block.tangent(np.where(block.binary, rounding(point), point))


@register_support_rule("fractional")
def fractional(block, point, size):
    """The binaries that are nearest to one half, as positions in `point`."""
    binaries = np.flatnonzero(block.binary)
    return binaries[np.argsort(np.abs(point[binaries] - 0.5))[:size]]


rng = random.Random(3)
depots, customers, scenarios = range(8), range(10), range(4)
price = [[rng.uniform(1, 20) for _ in customers] for _ in depots]

model = pyo.ConcreteModel()
model.open = pyo.Var(depots, domain=pyo.Binary)
model.some = pyo.Constraint(expr=sum(model.open.values()) >= 1)


@model.Block(scenarios)
def scenario(block, _):
    block.ship = ship = pyo.Var(depots, customers, domain=pyo.NonNegativeReals)
    block.rows = pyo.ConstraintList()
    for j in customers:
        block.rows.add(sum(ship[:, j]) >= rng.uniform(0, 10))
    for i in depots:
        block.rows.add(sum(ship[i, :]) <= 100 * model.open[i])
    block.cost = pyo.Expression(expr=sum(price[i][j] * ship[i, j] for i, j in ship))


model.cost = pyo.Objective(expr=250 * sum(model.open.values()) + sum(model.scenario[:].cost))

solver = pyo.SolverFactory("isparse", presolve=False, support_size=4)
for cuts, rule in [([], "auto"), (["isparse"], "greedy"), (["isparse", "rounded"], "fractional")]:
    pyo.assert_optimal_termination(solver.solve(model, cuts=cuts, support_rule=rule))
    report = solver.report
    print(f"{cuts!s:24} {rule:11} root {report.root_bound:.1f}, optimum {report.objective:.1f}")

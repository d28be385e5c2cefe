"""Small models, and their optima by HiGHS on the extensive form."""

import numpy as np
import pyomo.environ as pyo

from tests.versions import need_highs_for


def facilities(seed=0, sites=5, scenarios=3, *, sense=1, scale=1.0, shortfall=True, first=None):
    """Open sites within a budget, then serve each scenario's three customers from them."""
    rng = np.random.default_rng(seed)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(sites), domain=first or pyo.Binary, bounds=(0, 1))
    model.limit = pyo.Param(initialize=sites - 1, mutable=True)
    model.budget = pyo.Constraint(expr=sum(model.x.values()) <= model.limit)
    capacity = rng.uniform(15, 30, sites)

    model.scenario = pyo.Block(range(scenarios))
    for block in model.scenario.values():
        block.demand = pyo.Param(range(3), initialize=rng.uniform(5, 15, 3).tolist(), mutable=True)
        block.y = pyo.Var(range(sites), range(3), bounds=(0, None))
        block.short = pyo.Var(range(3), bounds=(0, None if shortfall else 0))
        block.serve, block.room = pyo.Constraint(range(3)), pyo.Constraint(range(sites))
        for j in range(3):
            block.serve[j] = sum(block.y[:, j]) + block.short[j] >= block.demand[j]
        for i in range(sites):
            block.room[i] = sum(block.y[i, :]) <= capacity[i] * model.x[i]
        transport = sum(rng.uniform(1, 9) * y for y in block.y.values())
        block.cost = pyo.Expression(expr=transport + 25 * sum(block.short.values()))
    total = 17 + sum(rng.uniform(15, 40) * x for x in model.x.values())
    total += sum(block.cost for block in model.scenario.values()) / scenarios
    model.goal = pyo.Objective(expr=sense * scale * total, sense=sense)
    return model


def highs(model, **keywords):
    """Solve with HiGHS to a zero gap, and return the active objective's value."""
    need_highs_for(model)
    options = {"mip_rel_gap": 0, "mip_abs_gap": 0}
    results = pyo.SolverFactory("highs").solve(model, options=options, **keywords)
    assert pyo.check_optimal_termination(results)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def optimum(model):
    return highs(model.clone())


def violation(model):
    """The most by which the loaded values miss an active row or a bound."""
    rows = model.component_data_objects(pyo.Constraint, active=True)
    misses = [-min(row.lslack(), row.uslack()) for row in rows]
    for var in model.component_data_objects(pyo.Var, active=True):
        misses += [var.lb - var.value if var.has_lb() else 0]
        misses += [var.value - var.ub if var.has_ub() else 0]
    return max(misses)


def values(model):
    return {var.name: var.value for var in model.component_data_objects(pyo.Var)}


def benders_loop(model, solve=highs, generator=None):
    """Run the documented loop, and return the number of master solves."""
    generator = model.isparse if generator is None else generator
    for rounds in range(1, 200):
        solve(model)
        if not generator.generate_cut():
            generator.load_recourse()
            return rounds
    raise AssertionError("the loop does not end")

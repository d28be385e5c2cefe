"""Seeded checks of the duals and of the sampled intervals: `python -m benchmarks.claims`."""

from __future__ import annotations

import random
import sys
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pyomo_isparse import solve_sampled


def two_stage_lp(seed: int) -> pyo.ConcreteModel:
    """Small whole numbers make it degenerate. Some seeds have copies, integers or odd units."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sense, goods = int(rng.choice([1, -1])), range(3)
    unit, money = 10.0 ** rng.integers(-3, 6, 2) if seed % 3 == 0 else (1.0, 1.0)
    m.x, m.open = (
        pyo.Var(goods, bounds=(0, 6 * unit)),
        pyo.Var(domain=pyo.Binary if seed % 4 == 0 else pyo.UnitInterval),
    )
    m.budget, m.rows = pyo.Param(initialize=7 * unit, mutable=True), pyo.ConstraintList()
    m.rows.add(m.budget >= sum(m.x.values()))
    m.rows.add(m.x[0] <= 9 * unit * m.open)
    cost = sum(int(rng.integers(1, 3)) * x / unit for x in m.x.values()) + 2 * m.open
    m.draw = pyo.Block(range(rng.integers(2, 5)))
    for b in m.draw.values():
        b.y, b.short = (
            pyo.Var(goods, bounds=(0, None)),
            pyo.Var(bounds=(0, None if seed % 5 else 1)),
        )
        b.need, b.rows, x = (
            pyo.Param(initialize=int(rng.integers(1, 7)), mutable=True),
            pyo.ConstraintList(),
            m.x,
        )
        if seed % 2:
            x = b.x = pyo.Var(goods, bounds=lambda *_: (None, int(rng.integers(2, 7)) * unit))
            for g in goods:
                b.rows.add(b.x[g] == m.x[g] if g else -2 * m.x[g] == -2 * b.x[g])
        for g in goods:
            b.rows.add(x[g] >= unit * b.y[g])
        b.rows.add(b.need <= sum(b.y.values()) + b.short)
        b.rows.add(pyo.inequality(-2, b.y[0] - b.y[1], int(rng.integers(0, 3))))
        cost += sum(int(rng.integers(-1, 3)) * y for y in b.y.values()) + 3 * b.short
    m.cost = pyo.Objective(expr=sense * money * cost, sense=sense)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def dual_error(m: pyo.ConcreteModel) -> float:
    """By how much the Suffixes miss the dual's rows or its optimum, as a share of the objective."""
    sense, goal = int(m.cost.sense), generate_standard_repn(m.cost.expr)
    left = pyo.ComponentMap((v, -m.rc[v]) for v in m.component_data_objects(pyo.Var))
    for variable, entry in zip(goal.linear_vars, goal.linear_coefs, strict=True):
        left[variable] += entry
    bound, size = (
        goal.constant,
        1e-9
        + sum(
            abs(a) * (1 + abs(v.value))
            for v, a in zip(goal.linear_vars, goal.linear_coefs, strict=True)
        ),
    )

    def term(price: float, lower: float | None, upper: float | None, value: float) -> float:
        side = lower if sense * price > 0 else upper
        return price * (value + 1 + abs(value) if side is None else side)

    for row in m.component_data_objects(pyo.Constraint):
        form = generate_standard_repn(row.body)
        for variable, entry in zip(form.linear_vars, form.linear_coefs, strict=True):
            left[variable] -= m.dual[row] * entry
        bound += (
            term(m.dual[row], row.lb, row.ub, pyo.value(row.body)) - m.dual[row] * form.constant
        )
    for v in left:
        bound += m.rc[v] * v.value if v.is_integer() else term(m.rc[v], v.lb, v.ub, v.value)
    misses = [abs(miss) * (1 + abs(v.value)) for v, miss in left.items()]
    return max(abs(bound - pyo.value(m.cost)), *misses) / size


def duals(seed: int, by_blocks: bool) -> float:
    model = two_stage_lp(seed)
    with patch("pyomo_isparse.methods.duals._LARGE", 0 if by_blocks else np.inf):
        pyo.SolverFactory("isparse").solve(
            model, method="benders" if by_blocks else "auto", threads=1
        )
    return dual_error(model)


def newsvendor(name: str, sense: int = 1) -> pyo.ConcreteModel:
    """Demand is uniform from 0 to 100. The best order is 60, at a mean cost of -90."""
    m = pyo.ConcreteModel()
    m.order, m.sold = (
        pyo.Var(bounds=(0, 100)),
        pyo.Var(bounds=(0, 100 * random.Random(name).random())),
    )
    m.stock = pyo.Constraint(expr=m.sold <= m.order)
    m.cost = pyo.Objective(expr=sense * (2 * m.order - 5 * m.sold), sense=sense)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.order])]
    return m


def main() -> int:
    errors = [duals(seed, by_blocks) for seed in range(500) for by_blocks in (False, True)]
    print(f"Duals of 500 LPs, whole and by blocks: the largest error is {max(errors):.1e}.")
    found = [
        solve_sampled(newsvendor, 15, replications=5, evaluation=60, seed=s, threads=1)
        for s in range(200)
    ]
    covered = sum(one.lower_interval[0] <= -90 <= one.upper_interval[1] for one in found)
    own = sum(
        one.upper_interval[0]
        <= (x := one.first_stage["order"]) * (x / 40 - 3)
        <= one.upper_interval[1]
        for one in found
    )
    print(f"Of 200 sampled solves, {covered} bracket the optimum, and {own} their decision's cost.")
    return int(max(errors) > 1e-6 or min(covered, own) < 180)


if __name__ == "__main__":
    sys.exit(main())

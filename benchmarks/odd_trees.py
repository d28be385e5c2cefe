"""Judge `solve_stages` on trees without structure: `python -m benchmarks.odd_trees COUNT [FIRST]`.

Their rows and costs are random, so many are infeasible or unbounded. They have free states, wide
integer states, bounds written as rows, and outcomes of probability 0. The truth is HiGHS's verdict
on the whole tree.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.trees import main, whole_tree
from pyomo_isparse import solve_stages

#: The whole tree is unbounded if its optimum falls when every variable's limit goes from the first
#: of these to the second.
_LIMITS = 1e5, 2e5


class OddTree:
    """Each stage has two actions and some states. Odd seeds have integers."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.integer, self.sense = bool(seed % 2), int(rng.choice([1, -1]))
        self.cvar = (0.5, rng.choice([0.5, 1.0])) if rng.random() < 0.4 else None
        self.goods = range(rng.integers(1, 3))
        tops = [6, 60_000, 10**7] if self.integer else [6, math.inf, math.inf]
        self.top, self.in_rows = float(rng.choice(tops)), rng.random() < 0.4
        #: What a solver's rounding has left of an initial state of 0.
        self.initial = float(rng.choice([0, -4e-7, 1e-15 if self.integer else -1e-15]))
        self.outcomes = []
        for _ in range(rng.integers(2, 5 - self.integer)):
            chances = rng.integers(0, 4, rng.integers(1, 4)).astype(float)
            chances[rng.integers(len(chances))] += 1
            self.outcomes.append([(p, self._data(rng)) for p in chances / chances.sum()])

    def _data(self, rng: np.random.Generator) -> list[list[float]]:
        def some(*choices: float) -> list[float]:
            return rng.choice(choices, len(self.goods)).tolist()

        return [
            some(0, 1, 2, 5),
            some(1, 2, 3),
            some(-1, 1, 2, 3, 4, 5),
            some(4, 4, math.inf),
            some(0, 1, 3, math.inf),
            some(0, 0, 0, 1, 6),
            some(-2, 0, 0, 1),
        ]

    def fill(self, m: Any, data: list[list[float]], limit: float = math.inf) -> Any:
        """Declare a stage on `m`, and return its cost."""
        need, lot, price, supply, room, fine, keep = data
        domain, top = pyo.Integers if self.integer else pyo.Reals, min(self.top, 100 * limit)
        m.had = pyo.Var(self.goods)
        m.has = pyo.Var(self.goods, domain=domain, bounds=(0, None if self.in_rows else top))
        m.buy = pyo.Var(self.goods, domain=domain, bounds=lambda _, g: (0, min(supply[g], limit)))
        m.waste = pyo.Var(self.goods, bounds=lambda _, g: (0, min(room[g], limit)))
        m.excess = pyo.Var(self.goods, bounds=(0, None))
        m.rows, cost = pyo.ConstraintList(), 0
        for g in self.goods:
            m.rows.add(m.has[g] == m.had[g] + lot[g] * m.buy[g] - need[g] - m.waste[g])
            m.rows.add(m.excess[g] >= m.had[g] - (3 if self.integer else 500))
            if self.in_rows and top < math.inf:
                m.rows.add(m.has[g] <= top)
            cost += (
                price[g] * m.buy[g] + fine[g] * m.excess[g] + keep[g] * m.has[g] + m.waste[g] / 4
            )
        return cost

    def stage(self, _: int, data: list[list[float]]) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.cost = pyo.Objective(expr=self.sense * self.fill(m, data), sense=self.sense)
        return m

    def optimum(self) -> float:
        """It minimises: infinity if the tree is infeasible, and its negative if unbounded."""
        scale = 1000 if self.top == 10**7 else 1
        near, far = (self._within(scale * limit) for limit in _LIMITS)
        return -math.inf if far < near - 1e-5 * (1 + abs(near)) else far

    def _within(self, limit: float) -> float:
        m = whole_tree(self, lambda b, data: self.fill(b, data, limit), [0] * len(self.goods))
        options = {"mip_rel_gap": 1e-7, "time_limit": 10}
        found = pyo.SolverFactory("highs").solve(m, load_solutions=False, options=options)
        if found.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit:
            return math.nan
        return found.problem.upper_bound if pyo.check_optimal_termination(found) else math.inf


def verdict(seed: int) -> str:
    """The status if it is true, and else what is wrong."""
    tree = OddTree(seed)
    if math.isnan(truth := tree.optimum()):
        return "unjudged"
    given = tree.stage, tree.outcomes, {"had": "has"}, {"had": tree.initial}
    report = solve_stages(*given, cvar=tree.cvar, threads=1, time_limit=10).report
    wrong = f"WRONG: the truth is {truth}.\n{report}"
    if bool(report.message) == (report.status == "optimal"):
        return wrong
    if report.status in ("infeasible", "unbounded"):
        return (
            report.status
            if truth == (math.inf if report.status == "infeasible" else -math.inf)
            else wrong
        )
    slack = 1e-5 * (1 + abs(truth)) if math.isfinite(truth) else 0.0
    if report.bound is not None and tree.sense * report.bound > truth + slack:
        return wrong
    if report.proved and tree.sense * (report.objective or 0.0) < truth - slack:
        return wrong
    excused = tree.top > 6 and tree.integer and report.status in ("stalled", "time_limit")
    return report.status if report.status == "optimal" or excused else wrong


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:]), verdict=verdict))

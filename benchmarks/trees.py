"""Judge `solve_stages` on small random trees: `python -m benchmarks.trees COUNT [FIRST]`.

The truth is HiGHS's optimum of the whole tree, in plain units.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_isparse import solve_stages

_STATES = ("continuous", "unbounded", "binary", "integer")


class Tree:
    """Stocks that are bought, kept and sold. The seed also picks the kind of model."""

    transitions: Any = None

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.state, self.integer = _STATES[seed % 4], bool(seed // 4 % 2)
        self.sense, self.complete = int(rng.choice([1, -1])), rng.random() < 0.6
        self.cvar = (rng.choice([0.5, 0.8]), rng.choice([0.4, 1.0])) if rng.random() < 0.3 else None
        odd = rng.random() < 0.3
        self.money = 10.0 ** rng.integers(-4, 7) if odd else 1.0
        self.unit = 10.0 ** rng.integers(-4, 7) if odd and seed % 4 < 2 else 1.0
        self.cuts = ("auto", ["isparse"], ["isparse", "tilted"])[seed // 8 % 3]
        self.goods = range(rng.integers(1, 4 if self.state == "binary" else 3))
        self.outcomes = []
        for stage in range(rng.integers(2, 5)):
            count = 1 if not stage and rng.random() < 0.7 else rng.integers(1, 4)
            chances = rng.dirichlet(np.ones(count)).tolist()
            self.outcomes.append(
                [(p, rng.integers(0, 9, (6, len(self.goods))).tolist()) for p in chances]
            )

    @property
    def exact(self) -> bool:
        """Whether the cuts must reach the optimum."""
        return not self.integer or self.state in ("binary", "integer")

    def fill(self, m: Any, data: list[list[int]], unit: float = 1.0) -> Any:
        """Declare a stage on `m`, and return its cost."""
        need, price, keep, penalty, weight, sale = data
        most = {"continuous": 6, "unbounded": None, "binary": 1, "integer": 5}[self.state]
        domain = pyo.Integers if self.state in ("binary", "integer") else pyo.Reals
        m.had = pyo.Var(self.goods)
        m.has = pyo.Var(self.goods, domain=domain, bounds=(0, most and most * unit))
        m.buy = pyo.Var(
            self.goods, domain=pyo.Integers if self.integer else pyo.Reals, bounds=(0, 3)
        )
        m.short = pyo.Var(self.goods, bounds=(0, None if self.complete else 1))
        m.spare, m.borrow = (pyo.Var(self.goods, bounds=(0, None)) for _ in range(2))
        m.rows, cost = pyo.ConstraintList(), 3 - need[0]
        for g in self.goods:
            had, has = m.had[g] / unit * (3 if most == 1 else 1), m.has[g] / unit
            supply = (0.6 + 0.05 * keep[g]) * had + 1.3 * m.buy[g] + m.short[g] + m.borrow[g]
            m.rows.add(supply - m.spare[g] == 0.6 * need[g] + has)
            m.rows.add(m.borrow[g] <= (has if most is None else 0))
            cost += (
                (1 + price[g]) * m.buy[g] + (5 + 3 * penalty[g]) * m.short[g] + 4.5 * m.borrow[g]
            )
            cost += 0.1 * keep[g] * had - 0.5 * sale[g] * m.spare[g]
        m.rows.add(sum((1 + weight[g]) * m.buy[g] for g in self.goods) <= 17)
        return cost

    def stage(self, _: int, data: list[list[int]]) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.cost = pyo.Objective(
            expr=self.sense * self.money * self.fill(m, data, self.unit), sense=self.sense
        )
        return m

    def solve(self, **options: Any) -> Any:
        given = self.stage, self.outcomes, {"had": "has"}, {"had": self.unit}
        return solve_stages(*given, transitions=self.transitions, cvar=self.cvar, **options)

    def optimum(self) -> float:
        """It minimises, and is infinite if there is no solution."""
        return optimum(whole_tree(self, self.fill, [1] * len(self.goods)))


def optimum(m: pyo.ConcreteModel) -> float:
    options = {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-7, "mip_feasibility_tolerance": 1e-8}
    found = pyo.SolverFactory("highs").solve(m, load_solutions=False, options=options)
    return found.problem.upper_bound if pyo.check_optimal_termination(found) else math.inf


def whole_tree(
    tree: Any, fill: Callable[[Any, Any], Any], initial: list[float], root: Any = None
) -> pyo.ConcreteModel:
    """One model of all nodes, with nested CVaRs. `fill` declares a stage and returns its cost.

    `root` is the stage, the regime and the data of the node at which a subtree begins.
    """
    transitions = getattr(tree, "transitions", None)

    def branches(stage: int, regime: int) -> list[tuple[float, int, Any]]:
        if root is not None and stage == root[0]:
            return [(1.0, *root[1:])]
        if transitions is None:
            return [(chance, 0, data) for chance, data in tree.outcomes[stage]]
        regimes = enumerate(zip(transitions[stage][regime], tree.outcomes[stage], strict=True))
        return [(p * chance, j, data) for j, (p, own) in regimes if p for chance, data in own]

    def future(parent: Any, stage: int, regime: int, had: Any) -> Any:
        if stage == len(tree.outcomes):
            return 0
        level, weight = (tree.cvar[stage] if isinstance(tree.cvar, list) else tree.cvar) or (0, 0)
        own = branches(stage, regime)
        parent.next, parent.threshold = pyo.Block(range(len(own))), pyo.Var()
        total = weight * parent.threshold
        for b, (chance, j, data) in zip(parent.next.values(), own, strict=True):
            cost = fill(b, data) + future(b, stage + 1, j, b.has)
            b.beyond = pyo.Var(bounds=(0, None))
            b.rows.add(b.beyond >= cost - parent.threshold)
            for g in tree.goods:
                b.rows.add(b.had[g] == had[g])
            total += chance * ((1 - weight) * cost + weight / (1 - level) * b.beyond)
        return total

    m = pyo.ConcreteModel()
    m.cost = pyo.Objective(expr=future(m, 0 if root is None else root[0], 0, initial))
    return m


def verdict(seed: int) -> str:
    tree = Tree(seed)
    return judged(tree, tree.solve(threads=1, time_limit=60, cuts=tree.cuts).report)


def judged(tree: Tree, report: Any) -> str:
    """ "reached", "gap" where one may remain, "infeasible", or else what is wrong."""
    truth = tree.optimum()
    plain, slack = tree.sense / tree.money, 1e-5 * (1 + abs(truth))
    if report.status == "infeasible":
        return "infeasible" if truth == math.inf else "WRONG: it has a solution"
    if report.bound is None or not report.proved or truth == math.inf:
        return f"WRONG: {report.status}. {report.message}"
    if plain * report.bound > truth + slack or plain * report.objective < truth - slack:
        return f"WRONG: {plain * report.bound} to {plain * report.objective} misses {truth}"
    if report.status == "optimal":
        return "reached" if report.gap <= 1e-4 or abs(truth) < slack else "WRONG: the gap is open"
    return f"WRONG: {report.status} at a gap of {report.gap}" if tree.exact else "gap"


def main(count: int, first: int = 0, verdict: Callable[[int], str] = verdict) -> int:
    verdicts: Counter[str] = Counter()
    with ProcessPoolExecutor() as pool:
        for seed, found in enumerate(pool.map(verdict, range(first, first + count)), first):
            if found.startswith("WRONG"):
                print(f"{seed}: {found}", flush=True)
            verdicts[found.partition(":")[0]] += 1
    print(dict(verdicts))
    return int("WRONG" in verdicts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

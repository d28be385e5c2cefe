"""Judge `solve_stages` on small policy graphs: `python -m benchmarks.graphs COUNT [FIRST]`.

Four seeds in five give Markov regimes on a finite horizon, whose truth is HiGHS's optimum of the
whole tree. The fifth gives a cycle, whose truth comes from value iteration on all its states.
Two seeds in three run on the compiled simplex, however small the model.
"""

from __future__ import annotations

import math
import sys
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo

from benchmarks.trees import Tree, judged, main, optimum, whole_tree
from pyomo_isparse import solve_stages
from pyomo_isparse.core import effort

#: The change of a side by which a dual is shown to be unique.
_STEP = 1e-3


def random_matrix(rng: np.random.Generator, rows: int, columns: int) -> list[list[float]]:
    """Transitions, of which about a third are impossible."""
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) > 0.35)
    matrix[np.arange(rows), rng.integers(columns, size=rows)] += 0.2
    return (matrix / matrix.sum(axis=1, keepdims=True)).tolist()


def random_risks(rng: np.random.Generator, count: int) -> list[tuple[float, float] | None]:
    pairs = [None, (0.5, 0.4), (0.8, 0.7), (0.6, 1.0)]
    return [pairs[k] for k in rng.integers(len(pairs), size=count)]


class Regimes(Tree):
    """The stocks of `Tree`, with up to three regimes in a stage and perhaps a CVaR for each."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng, stages = np.random.default_rng([seed, 1]), min(len(self.outcomes), 4 - self.integer)
        counts, self.outcomes = [1, *rng.integers(1, 4, stages)], []
        self.transitions = [random_matrix(rng, *counts[t : t + 2]) for t in range(stages)]
        for count in counts[1:]:
            lists = (rng.dirichlet(np.ones(rng.integers(1, 3))).tolist() for _ in range(count))
            shape = 6, len(self.goods)
            self.outcomes.append(
                [[(p, rng.integers(0, 9, shape).tolist()) for p in own] for own in lists]
            )
        if rng.random() < 0.3:
            self.cvar = random_risks(rng, stages)

    def wrong_dual(self, policy: Any, seed: int) -> tuple[int, str]:
        """Compare the duals of the first balance along a path with the slopes of each subtree's
        optimum. Returns how many of those are unique, and what is wrong."""
        rng, had, unique = np.random.default_rng(seed), [1.0] * len(self.goods), 0
        regimes, history = [], []
        for matrix, lists in zip(self.transitions, self.outcomes, strict=True):
            regimes.append(int(rng.choice(len(lists), p=matrix[regimes[-1] if regimes else 0])))
            history.append(lists[regimes[-1]][0][1])
        table = policy.simulate(history=[history], regimes=[regimes], variables="has", duals="rows")
        for t, (regime, data) in enumerate(zip(regimes, history, strict=True)):
            values = []
            for step in -_STEP, 0.0, _STEP:
                m = whole_tree(self, self.fill, had, (t, regime, data))
                row = m.next[0].rows[1]
                row.set_value(row.body == row.ub + step)
                values.append(optimum(m))
            left, right = values[1] - values[0], values[2] - values[1]
            model = policy.decide(t, data, {"had": [self.unit * own for own in had]}, regime)
            found = [table["rows[1]"][t], model.dual[model.rows[1]]]
            if abs(left - right) < 1e-6 * _STEP:
                unique += 1
                if not np.allclose(
                    np.array(found) * self.sense / self.money, left / _STEP, 1e-4, 1e-4
                ):
                    return unique, f"WRONG: stage {t} has the duals {found}, not {left / _STEP}"
            had = [table[f"has[{g}]"][t] / self.unit for g in self.goods]
        return unique, ""

    def stage(self, t: int, data: list[list[int]]) -> pyo.ConcreteModel:
        m = super().stage(t, data)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m


class Loop:
    """A store of at most 4 pieces, kept for ever. With `integer`, an order has a fixed cost.

    Without one, it is a flow with whole data, whose mean cost is linear between whole states.
    """

    ROOM, MOST = 4, 3

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.integer, self.sense = bool(rng.random() < 0.4), int(rng.choice([1, -1]))
        stages = int(rng.integers(1, 4))
        self.cycle = int(rng.integers(stages)), float(rng.choice([0.5, 0.8]))
        counts = [1, *rng.integers(1, 3, stages)]
        counts.append(counts[1 + self.cycle[0]])
        self.transitions = [random_matrix(rng, *counts[t : t + 2]) for t in range(stages + 1)]
        self.outcomes = [
            [[(p, rng.integers(0, 6, 4).tolist()) for p in (0.3, 0.7)] for _ in range(count)]
            for count in counts[1:-1]
        ]
        self.cvar = random_risks(rng, stages) if self.integer else [None] * stages

    def cost(self, data: list[int], has: Any, buy: Any, short: Any, sold: Any, order: Any) -> Any:
        _, price, keep, sale = data
        return (1 + price) * buy + 0.3 * keep * has + 9 * short - 0.9 * sale * sold + 2.5 * order

    def stage(self, _: int, data: list[int]) -> pyo.ConcreteModel:
        m, domain = pyo.ConcreteModel(), pyo.Integers if self.integer else pyo.Reals
        m.had, m.has = pyo.Var(), pyo.Var(domain=domain, bounds=(0, self.ROOM))
        m.buy, m.order = pyo.Var(bounds=(0, self.MOST)), pyo.Var(domain=pyo.Binary)
        m.short, m.sold = pyo.Var(bounds=(0, data[0])), pyo.Var(bounds=(0, None))
        m.balance = pyo.Constraint(expr=m.has == m.had + m.buy + m.short - m.sold - data[0])
        if self.integer:
            m.setup = pyo.Constraint(expr=m.buy <= self.MOST * m.order)
        cost = self.cost(data, m.has, m.buy, m.short, m.sold, m.order if self.integer else 0)
        m.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return m

    def solve(self, **options: Any) -> Any:
        graph = {"transitions": self.transitions, "cycle": self.cycle, "cvar": self.cvar}
        return solve_stages(
            self.stage, self.outcomes, {"had": "has"}, {"had": 1}, **graph, **options
        )

    def optimum(self) -> float:
        """The least cost, by value iteration on the whole states."""
        states = np.arange(self.ROOM + 1)
        had, has, buy, short = np.ix_(states, states, range(self.MOST + 1), range(6))

        def moves(data: list[int]) -> np.ndarray:
            sold = had + buy + short - data[0] - has
            cost = self.cost(data, has, buy, short, sold, self.integer * (buy > 0))
            return np.where((sold >= 0) & (short <= data[0]), cost, math.inf).min(axis=(2, 3))

        def before(t: int, matrix: list[list[float]], after: np.ndarray) -> np.ndarray:
            own = [(j, p, d) for j, listed in enumerate(self.outcomes[t]) for p, d in listed]
            costs = np.array([(moves(data) + after[j]).min(axis=1) for j, _, data in own])
            chances = np.array([[row[j] * p for j, p, _ in own] for row in matrix])
            level, weight = self.cvar[t] or (0.0, 0.0)
            # The best threshold of a CVaR is one of the costs.
            tails = [z + chances @ np.maximum(costs - z, 0) / (1 - level) for z in costs]
            return (1 - weight) * chances @ costs + weight * np.min(tails, axis=0)

        (start, discount), count = self.cycle, len(self.outcomes)
        after = [np.zeros((len(own), len(states))) for own in self.outcomes]
        for _ in range(int(math.log(1e-11, discount))):
            after[-1] = discount * before(start, self.transitions[-1], after[start])
            for t in range(count - 1, 0, -1):
                after[t - 1] = before(t, self.transitions[t], after[t])
        return float(before(0, self.transitions[0], after[0])[0, 1])


def loop_verdict(seed: int) -> str:
    loop = Loop(seed)
    truth, report = loop.optimum(), loop.solve(threads=1, time_limit=60).report
    bound, slack = loop.sense * report.bound, 1e-7 * (1 + abs(truth))
    if not truth - 2e-4 * abs(truth) - 1e-5 <= bound <= truth + slack:
        return f"WRONG: the bound {bound} is not {truth}.\n{report}"
    if report.proved and loop.sense * report.objective < truth - slack:
        return f"WRONG: the policy beats {truth}.\n{report}"
    return f"cycle {report.status}"


def regimes_verdict(seed: int) -> str:
    tree = Regimes(seed)
    risks = tree.cvar if isinstance(tree.cvar, list) else [tree.cvar]
    linear = not tree.integer and tree.state in ("continuous", "unbounded")
    gaps = {"rel_gap": 0, "abs_gap": 0} if linear else {}
    policy = tree.solve(threads=1, time_limit=60, cuts=tree.cuts, **gaps)
    found = judged(tree, policy.report)
    # Outside the tail of a pure CVaR a node has no weight, and its cuts need not be exact.
    if found != "reached" or not linear or any(risk and risk[1] == 1 for risk in risks):
        return found
    unique, wrong = tree.wrong_dual(policy, seed)
    return wrong or f"reached, with {unique} unique duals"


def verdict(seed: int) -> str:
    """What became of the graph, which begins with "WRONG" if that is so."""
    with mock.patch.object(effort, "WARM", 0.0 if seed % 3 else effort.WARM):
        return loop_verdict(seed) if seed % 5 == 4 else regimes_verdict(seed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:]), verdict=verdict))

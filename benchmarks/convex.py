"""Seeded small convex models against SCIP: `python -m benchmarks.convex COUNT [FIRST] [--near]`.

One writer gives each model to Pyomo, at times in odd units, and to PySCIPOpt in plain ones. SCIP
solves it for every choice of the integers. That gives the optimum, and a feasible point for each
choice, against which all cuts are held. With `--near`, each model has one part that may spoil its
convexity. It must then be refused, or solved to SCIP's global optimum.
"""

from __future__ import annotations

import itertools
import logging
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_isparse import ModelError
from pyomo_isparse.core import effort
from pyomo_isparse.methods.benders import decomposed
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import solve_model

UNSURE = "SCIP is unsure"
WAYS = [
    {},
    {"method": "benders"},
    {"method": "benders"},
    {"method": "extensive"},
    {"method": "benders", "cuts": ("isparse", "tilted"), "support_size": 2},
    {"method": "benders", "presolve": False},
    {"method": "benders", "cuts": ("disjunctive",)},
]


class _InPyomo:
    """Takes a model in plain units, and writes it in others if `odd`."""

    exp, log, sqrt = map(staticmethod, (pyo.exp, pyo.log, pyo.sqrt))

    def __init__(self, seed: int, odd: bool) -> None:
        self.model, self.units, self._odd = pyo.ConcreteModel(), [], odd
        self.model.x, self.model.rows = pyo.VarList(), pyo.ConstraintList()
        self.model.named = pyo.Expression(pyo.Any)
        self._random = np.random.default_rng([seed, 1])
        self.sense = int(self._random.choice([1, -1]))
        self.money = self.sense * self._unit()

    def _unit(self) -> float:
        return 10.0 ** int(self._random.integers(-3, 5)) if self._odd else 1.0

    def variable(self, lower: float | None, upper: float | None, integer: bool = False) -> Any:
        variable, unit = self.model.x.add(), 1.0 if integer else self._unit()
        variable.domain = pyo.Integers if integer else pyo.Reals
        variable.bounds = tuple(None if end is None else end * unit for end in (lower, upper))
        self.units.append(unit)
        return variable / unit

    def row(self, body: Any, lower: float | None = None, upper: float | None = None) -> None:
        unit = self._unit()
        if self._random.random() < 0.2:
            self.model.named[len(self.model.named)] = body
            body = self.model.named[len(self.model.named) - 1]
        sides = [None if side is None else side * unit for side in (lower, upper)]
        self.model.rows.add(
            unit * body == sides[0] if lower == upper else (sides[0], unit * body, sides[1])
        )

    def minimise(self, cost: Any) -> None:
        self.model.cost = pyo.Objective(expr=self.money * cost, sense=self.sense)


class _InScip:
    """The same for PySCIPOpt, with the integers fixed at `choice`."""

    def __init__(self, choice: tuple[int, ...]) -> None:
        import pyscipopt

        self.exp, self.log, self.sqrt = pyscipopt.exp, pyscipopt.log, pyscipopt.sqrt
        self.model, self.variables, self._choice = pyscipopt.Model(), [], iter(choice)
        self.model.hideOutput()
        self.model.setParams({"numerics/feastol": 1e-7, "limits/gap": 1e-6, "limits/time": 5})

    def variable(self, lower: float | None, upper: float | None, integer: bool = False) -> Any:
        if integer:
            lower = upper = next(self._choice)
        self.variables.append(self.model.addVar(lb=lower, ub=upper))
        return self.variables[-1]

    def row(self, body: Any, lower: float | None = None, upper: float | None = None) -> None:
        if lower is not None:
            self.model.addCons(body >= lower)
        if upper is not None:
            self.model.addCons(body <= upper)

    def minimise(self, cost: Any) -> None:
        total = self.model.addVar(lb=None, obj=1.0)
        self.model.addCons(cost - total <= 0)


class _Writer:
    """Draws one model, and writes it `to` either library."""

    def __init__(self, seed: int, to: Any, near: bool) -> None:
        self.random, self.to = np.random.default_rng(seed), to
        self.tops = [1] * int(self.random.integers(0, 4))
        self.tops[:1] = [2] if self.chance(0.1) else self.tops[:1]
        self.on = [to.variable(0, top, True) for top in self.tops]
        self.cost = sum(self.number(0.3, 3) * on for on in self.on)
        self.size = to.variable(0, 6) if self.chance(0.4) else None
        if self.size is not None:
            self.cost += self.number() * (self.size**2 / 4 if self.chance(0.3) else self.size)
        blocks = [self.block() for _ in range(self.random.integers(1, 4))]
        if near:
            self.spoil(*blocks[0][:2])
        to.minimise(self.cost)

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def number(self, least: float = 0.2, most: float = 2.0) -> float:
        return round(float(self.random.uniform(least, most)), 2)

    def pick(self, items: list[Any]) -> Any:
        return items[self.random.integers(len(items))]

    def block(self) -> list[Any]:
        to, flows = self.to, []
        for _ in range(self.random.integers(2, 5)):
            switched = bool(self.on) and self.chance(0.7)
            flows.append(flow := to.variable(0, None if switched and self.chance(0.5) else 4))
            if switched:
                on = self.pick(self.on)
                to.row(flow - 2 * (on if self.chance(0.8) else 1 - on), upper=0 + self.chance(0.1))
                if self.chance(0.2):
                    to.row(flow - 0.3 * on, lower=0)
        short = [to.variable(0, None)] if self.chance(0.7) else []
        demand = self.number(0.5, 4)
        to.row(sum(flows + short), demand, demand if self.chance(0.5) else None)
        if self.size is not None:
            to.row(sum(flows) - self.size, upper=0)
        self.cost += sum(self.number(-1, 2) * flow for flow in flows) + 8 * sum(short)
        for _ in range(self.random.integers(1, 4)):
            self.place(
                self.number() * self.convex(*(self.random.permutation(len(flows))[:2]), flows),
                flows,
            )
        return flows

    def convex(self, i: int, j: int, flows: list[Any]) -> Any:
        to, x, y, a = self.to, flows[i], flows[j], self.number()
        u = x + a * y if self.chance(0.4) else a * x  # it is never negative
        v = x - a * y + self.number(-1, 1)
        on = 0.001 + 0.999 * self.pick(self.on) if self.on else 1 + y
        return self.pick([
            lambda: x**2, lambda: v**2, lambda: x * x - x * y + y * y, lambda: v**4 / 8,
            lambda: u**1.5, lambda: u**3 / 4, lambda: to.exp(u / 2), lambda: to.exp(-u),
            lambda: -to.log(1 + u), lambda: -to.log(u + 0.05), lambda: -to.sqrt(u + 0.01),
            lambda: -((u + 0.1) ** 0.7), lambda: abs(v), lambda: 1 / (0.3 + u),
            lambda: -u / (1 + u), lambda: x / (5.5 - x), lambda: (1 + u) ** -2,
            lambda: to.sqrt(v**2 + a * x**2), lambda: to.sqrt(1 + v**2), lambda: v**2 / (0.5 + y),
            lambda: (u + 0.1) * to.log(u + 0.1), lambda: to.log(1 + to.exp(v)),
            lambda: to.exp(v**2 / 16), lambda: -to.log(1 + to.sqrt(u + 0.1)),
            lambda: -to.sqrt((x + 0.1) * (y + 0.2)), lambda: x * (1 + 0.15 * (x / 2) ** 4),
            lambda: -on * to.log(1 + x / on), lambda: (abs(v) + x) ** 2 / 4,
        ])()  # fmt: skip

    def place(self, term: Any, flows: list[Any]) -> None:
        """Put a convex term into the cost or a row, in one of the ways that modellers do."""
        to, way = self.to, self.random.integers(7)
        if way < 3:
            self.cost += term
        elif way == 3:
            to.row(term - self.number(0, 1) * flows[0], upper=self.number(0, 3))
        elif way == 4:
            reach, (x, y) = to.variable(0, None), flows[:2]
            other = reach if self.chance(0.5) else 1 + y
            to.row((x - 1) ** 2 + (y + 0.5) ** 2 - reach * other, upper=0)
            self.cost += term + self.number() * reach
        else:
            to.row((paid := to.variable(None, None)) - term, 0, 0 if way == 5 else None)
            if self.chance(0.3):
                to.row((total := to.variable(None, None)) - 2 * paid - flows[0], 0, 0)
                paid = total
            self.cost += paid

    def spoil(self, x: Any, y: Any) -> None:
        to, v, kind = self.to, x - y + self.number(-0.5, 0.5), self.random.integers(22)
        term = self.convex(0, 1, [x, y])
        costs = [
            lambda: -term, lambda: v**3, lambda: x * y, lambda: x**2 + y**2 - 2.001 * x * y,
            lambda: to.sqrt(x**2 + y + 0.01), lambda: to.exp(-(v**2)), lambda: x / (1 + x),
            lambda: (x**2 - 1) ** 2, lambda: abs(x**2 - 1), lambda: x / (1 + y),
            lambda: to.log(1 + v**2), lambda: x**2 - 3 * to.exp(y / 2), lambda: x**3 - x * y,
        ]  # fmt: skip
        if kind < len(costs):
            self.cost += 2 * costs[kind]()
        elif kind == 13:
            to.row(term, lower=self.number(0, 1))
        elif kind == 14:
            to.row(x**2 + y**2, *[self.number()] * 2)
        elif kind == 15:
            to.row(v**2, 0.2, 2)
        elif kind == 16:
            to.row(x**2 + 0.1 - to.variable(-3, 2) ** 2, upper=0)
        else:  # a cost variable with a reward, a bound, a lower limit, or a twin
            paid = to.variable(self.number() if kind == 17 else None, 50, False)
            to.row(paid - term, 0, 0)
            self.cost += -paid if kind == 18 else paid
            if kind > 18:
                to.row(
                    paid - [0 * y, y, y**2][kind - 19],
                    self.number(0, 1),
                    [None, None, 1][kind - 19],
                )


def truths(seed: int, near: bool, tops: list[int]) -> list[tuple[float, list[float]]] | None:
    """The optimum and the solution for each feasible choice of the integers; None if unsure."""
    found = []
    for choice in itertools.product(*(range(top + 1) for top in tops)):
        _Writer(seed, scip := _InScip(choice), near)
        try:
            scip.model.optimize()
        except Exception:  # its LP solver has failed
            return None
        if (status := scip.model.getStatus()) in ("optimal", "gaplimit"):
            found.append((scip.model.getObjVal(), list(map(scip.model.getVal, scip.variables))))
        elif status != "infeasible":
            return None
    return found


def written(seed: int, near: bool = False) -> tuple[_InPyomo, list[int]]:
    """The seed's model in Pyomo, and the upper bound of each integer."""
    to = _InPyomo(seed, odd=seed % 3 == 2)
    return to, _Writer(seed, to, near).tops


def worst_miss(model: Any) -> float:
    """The most by which the loaded values miss a row, beyond the last digits of its side."""
    misses = [0.0]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        size = max(abs(v.value) for v in identify_variables(row.body))
        misses.append(-min(row.lslack(), row.uslack()) - 1e-9 * (size + abs(pyo.value(row.body))))
    return max(misses)


def judge(seed: int, near: bool = False) -> str:
    """What became of the model, which begins with "WRONG" if that is so."""
    (to, tops), states = written(seed, near), []
    options = Options(threads=1, time_limit=60).updated(WAYS[seed % len(WAYS)])
    begin = decomposed.begin

    def spying(problem: Any, *rest: Any) -> Any:
        states.append((problem, begin(problem, *rest)))
        return states[-1][1]

    warm = 0.0 if seed % 4 else math.inf  # three in four run on the compiled simplex
    try:
        with (
            mock.patch.object(effort, "WARM", warm),
            mock.patch.object(decomposed, "begin", spying),
        ):
            report, reading, solution, _ = solve_model(to.model, options)
    except ModelError as error:
        return "refused" if near else f"WRONG: {error}"
    if solution is not None:
        for variable, value in reading.assignments(solution):
            variable.set_value(value, skip_validation=True)
        if (miss := worst_miss(to.model)) > 1e-6:
            return f"WRONG: a row is missed by {miss}"
        if abs(pyo.value(to.model.cost) - report.objective) > 1e-9 * (
            abs(to.money) + abs(report.objective)
        ):
            return f"WRONG: the objective is {pyo.value(to.model.cost)}, not {report.objective}"
    if (known := truths(seed, near, tops)) is None:
        return "failed" if report.status == "failed" else UNSURE
    best = min((value for value, _ in known), default=math.inf)
    room = 2e-5 * (1 + abs(best)) + 1e-6 / abs(to.money)
    if report.bound is not None and report.bound / to.money > best + room:
        return f"WRONG: the bound {report.bound / to.money} is above {best}"
    if report.status == "optimal" and report.objective / to.money > best + room + 1e-4 * abs(best):
        return f"WRONG: {report.objective / to.money} is not {best}"
    if report.status == "unbounded" or (report.status == "infeasible" and known):
        return f"WRONG: it is not {report.status}"
    for (problem, state), (value, values) in itertools.product(states, known):
        at = dict(zip(map(id, to.model.x.values()), np.multiply(values, to.units), strict=True))
        point = np.array([at[id(variable)] for variable in reading.first_variables])
        if len(point) == len(problem.first.cost):
            estimate = state.estimated_objective(
                problem.first.rounded(point / problem.units.columns), 1e-4
            )
            if estimate * problem.units.objective / abs(to.money) > value + 5 * room + 1e-4 * abs(
                value
            ):
                return f"WRONG: a cut removes {values}"
    fallen = " after a failed decomposition" * bool(states and "extensive form:" in report.message)
    return report.status + fallen


def _judged(seed: int, near: bool) -> str:
    try:
        return judge(seed, near)
    except Exception as error:
        return f"WRONG: {error!r}"


def main(count: int, first: int = 0, near: bool = False) -> int:
    seeds, tally = range(first, first + count), Counter[str]()
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        for seed, verdict in zip(seeds, pool.map(_judged, seeds, [near] * count), strict=True):
            tally[verdict.split(":")[0]] += 1
            if verdict not in ("optimal", "infeasible", "refused"):
                print(seed, verdict, sep=": ", flush=True)
    for verdict, times in tally.most_common():
        print(f"{times:6} {verdict}")
    return int("WRONG" in tally)


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--near"]
    sys.exit(main(*numbers, near="--near" in sys.argv))

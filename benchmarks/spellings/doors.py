"""Gives a model to each entry point of the package, and compares the answers with the truth."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

import pyomo_isparse
from benchmarks.spellings import models
from benchmarks.spellings.writing import Writer

#: What was asked for, the answer, and the true one.
Answers = Iterator[tuple[str, Any, Any]]

#: The rounding in a model that only the package reads, and in one that HiGHS must accept too.
_ROUNDING, _ROUNDING_FOR_HIGHS = 3e-7, 1e-8
#: Rounding moves an optimum by its size times the costs.
_CLOSE = 1e-4
_EXACT = {"rel_gap": 1e-9, "abs_gap": 1e-7}
_MOST_ROUNDS = 100


class Case:
    """The model of a seed, in the forms that the entry points take."""

    def __init__(self, seed: int) -> None:
        self.seed, self.model = seed, models.draw(seed)
        self.names = [str(s) for s in range(len(self.model.scenarios))]
        rng = random.Random(f"case {seed}")
        self.sense = rng.choice([1, 1, -1])
        self.layout = rng.choice(["flat", "blocks", "copies"])
        self.options = {**_EXACT, "method": rng.choice(["auto", "benders"])}

    @cached_property
    def truth(self) -> models.Truth:
        return models.truth(self.model)

    @property
    def optimum(self) -> float:
        return self.sense * self.truth.objective

    def with_cost(self, m: Any, cost: Any) -> Any:
        m.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return m

    def extensive(self, rounding: float) -> Any:
        m = pyo.ConcreteModel()
        first, total = Writer(self.seed, "first", rounding).write(m, self.model.first, {})
        m.scenario = pyo.Block(range(len(self.names)))
        for s, stage in enumerate(self.model.scenarios):
            block, suffix = (m, f"_{s}") if self.layout == "flat" else (m.scenario[s], "")
            given = first
            if self.layout == "copies":
                given = block.copy = pyo.Var(list(first))
                block.same = pyo.Constraint(list(first), rule=lambda b, k: b.copy[k] == first[k])
            cost = Writer(self.seed, s, rounding).write(block, stage, given, suffix)[1]
            total = total + self.model.probabilities[s] * cost
        return self.with_cost(m, total)

    def scenario(self, name: str) -> Any:
        m, writer = pyo.ConcreteModel(), Writer(self.seed, name, _ROUNDING)
        first, cost = writer.write(m, self.model.first, {})
        recourse = writer.write(m, self.model.scenarios[int(name)], first)[1]
        m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(first.values()))]
        m._mpisppy_probability = self.model.probabilities[int(name)]
        return self.with_cost(m, cost + recourse)

    def stage(self, stage: int, s: int) -> Any:
        """The first stage is passed on as the state. It starts at its upper bounds."""
        m, writer = pyo.ConcreteModel(), Writer(self.seed, (stage, s), _ROUNDING)
        columns = self.model.first.columns
        m.before = pyo.Var(list(columns), bounds=lambda _, k: columns[k][1:3])
        m.after = pyo.Var(list(columns), bounds=lambda _, k: columns[k][1:3])
        if stage:
            return self.with_cost(m, writer.write(m, self.model.scenarios[s], m.before)[1])
        first, cost = writer.write(m, self.model.first, {})
        for name, column in columns.items():
            m.after[name].domain = pyo.Integers if column.integer else pyo.Reals
        m.passed = pyo.Constraint(list(first), rule=lambda _, k: m.after[k] == first[k])
        m.within = pyo.Constraint(list(first), rule=lambda _, k: first[k] <= m.before[k])
        return self.with_cost(m, cost)


def solver(case: Case) -> Answers:
    m = case.extensive(_ROUNDING)
    home = random.Random(case.seed).choice([m, m.scenario[0]])
    home.dual, home.rc, home.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    isparse = pyo.SolverFactory("isparse")
    isparse.solve(m, **case.options)
    yield "status", isparse.report.status, "optimal"
    yield "objective", isparse.report.objective, case.optimum
    yield "cost of the values", pyo.value(m.cost), case.optimum
    yield from _optimality(m, home, case.sense)


def _optimality(m: Any, suffixes: Any, sense: int) -> Answers:
    """The conditions under which duals are optimal for the LP with the integers fixed."""

    def gap(price: float, item: Any, level: float) -> float:
        limit = item.lb if sense * price > 0 else item.ub
        return price if limit is None else price * (level - limit)

    cost = generate_standard_repn(m.cost.expr)
    reduced = pyo.ComponentMap(zip(cost.linear_vars, cost.linear_coefs, strict=True))
    for row in m.component_data_objects(pyo.Constraint):
        body, dual, level = generate_standard_repn(row.body), suffixes.dual[row], row()
        yield f"violation of {row.name}", min(row.slack(), 0), 0
        yield f"size of the slack of {row.name}", abs(suffixes.slack[row]), _slack_size(row)
        yield f"dual times slack of {row.name}", gap(dual, row, level), 0
        for variable, entry in zip(body.linear_vars, body.linear_coefs, strict=True):
            reduced[variable] = reduced.get(variable, 0) - dual * entry
    for variable, price in reduced.items():
        yield f"reduced cost of {variable.name}", suffixes.rc[variable], price
        if not variable.is_integer():
            yield (
                f"reduced cost times slack of {variable.name}",
                gap(price, variable, variable()),
                0,
            )


def _slack_size(row: Any) -> float:
    return max(abs(slack) for slack in (row.lslack(), row.uslack()) if slack < math.inf)


def _highs(m: Any) -> None:
    pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 0})


def _benders_loop(m: Any, generator: Any) -> Answers:
    for _ in range(_MOST_ROUNDS):
        _highs(m)
        if not generator.generate_cut():
            return
    yield "the loop", "goes on", "ends"


def strengthen(case: Case) -> Answers:
    m = case.extensive(_ROUNDING_FOR_HIGHS)
    pyo.TransformationFactory("isparse.strengthen").apply_to(m)
    yield "cuts", "made" if m.isparse.report.status != "infeasible" else "refused", "made"
    _highs(m)
    yield "objective", pyo.value(m.cost), case.optimum


def benders(case: Case) -> Answers:
    m = case.extensive(_ROUNDING_FOR_HIGHS)
    pyo.TransformationFactory("isparse.benders").apply_to(m)
    yield from _benders_loop(m, m.isparse)
    m.isparse.load_recourse()
    yield "objective", pyo.value(m.cost), case.optimum


def cut_generator(case: Case) -> Answers:
    m = pyo.ConcreteModel()
    first, cost = Writer(case.seed, "first", _ROUNDING_FOR_HIGHS).write(m, case.model.first, {})
    m.eta = pyo.Var(range(len(case.names)), bounds=(-100, None))
    m.cost = pyo.Objective(expr=cost + sum(m.eta.values()))

    def subproblem(s: int) -> tuple[Any, Any]:
        sub = pyo.ConcreteModel()
        sub.copy = pyo.Var(list(first))
        cost = Writer(case.seed, s, _ROUNDING).write(sub, case.model.scenarios[s], sub.copy)[1]
        sub.cost = pyo.Objective(expr=case.model.probabilities[s] * cost)
        return sub, pyo.ComponentMap((first[name], sub.copy[name]) for name in first)

    m.generator = pyomo_isparse.CutGenerator()
    m.generator.set_input(list(first.values()))
    for s, eta in m.eta.items():
        m.generator.add_subproblem(subproblem, {"s": s}, eta)
    yield from _benders_loop(m, m.generator)
    yield "objective", pyo.value(m.cost), case.truth.objective


def study(case: Case) -> Answers:
    found = pyomo_isparse.study_scenarios(case.scenario, case.names, **case.options)
    yield "objective", found.objective, case.optimum
    yield "EVPI", found.evpi, case.truth.evpi
    yield (
        f"VSS ({found.message})",
        found.vss,
        None if math.isnan(case.truth.vss) else case.truth.vss,
    )


def evaluation(case: Case) -> Answers:
    writer = Writer(case.seed, "decision", _ROUNDING)
    m = case.scenario("0")
    variables = m._mpisppy_node_list[0].nonant_vardata_list
    for exact in case.truth.decision, {**case.truth.decision, "open": 1, "crews": 0}:
        decision = {v.name: writer.rounded(exact[v.local_name]) for v in variables}
        found = pyomo_isparse.evaluate_scenarios(case.scenario, case.names, decision, **_EXACT)
        cost = case.sense * models.optimum(case.model, exact)[0]
        yield f"cost of {decision}", found.objective, cost


def stages(case: Case) -> Answers:
    writer = Writer(case.seed, "initial", _ROUNDING)
    columns = case.model.first.columns.items()
    policy = pyomo_isparse.solve_stages(
        case.stage,
        [[(1, 0)], [(p, s) for s, p in enumerate(case.model.probabilities)]],
        states={"before": "after"},
        initial={"before": {name: writer.rounded(column.upper) for name, column in columns}},
        **_EXACT,
    )
    yield f"status ({policy.report.message})", policy.report.status, "optimal"
    yield "bound", policy.bound, case.optimum


DOORS: dict[str, Callable[[Case], Answers]] = {
    door.__name__: door
    for door in (solver, strengthen, benders, cut_generator, study, evaluation, stages)
}


def mistake(case: Case, door: str) -> str | None:
    """The first answer of an entry point that is not the true one, in words; or None."""
    for subject, found, true in DOORS[door](case):
        numbers = isinstance(found, int | float) and isinstance(true, int | float)
        if not (math.isclose(found, true, abs_tol=_CLOSE) if numbers else found == true):
            return f"{subject} is {found}, and should be {true}"
    return None

"""Small random two-stage models as plain data, and their true answers by enumeration."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np

#: The columns that have a single possible value in every scenario.
CONSTANTS = ("kept", "level", "running")


class Column(NamedTuple):
    cost: float
    lower: float
    upper: float
    integer: bool = False


class Row(NamedTuple):
    lower: float
    terms: dict[str, float]
    upper: float


class Stage(NamedTuple):
    """Columns and rows by name. A scenario's rows also name columns of the first stage."""

    columns: dict[str, Column]
    rows: dict[str, Row]


class Model(NamedTuple):
    """The first stage's cost plus the scenarios' expected cost is minimised."""

    first: Stage
    scenarios: list[Stage]
    probabilities: list[float]


class Truth(NamedTuple):
    objective: float
    decision: dict[str, float]
    evpi: float
    vss: float


def draw(seed: int) -> Model:
    """A feasible model. Costs are generic, so that the mean scenario has one best decision."""
    rng = random.Random(seed)
    while True:
        weights = [rng.randint(1, 4) for _ in range(rng.randint(2, 4))]
        first, pattern = _first_stage(rng), rng.random()
        scenarios = [_scenario(random.Random(pattern), rng, first) for _ in weights]
        model = Model(first, scenarios, [weight / sum(weights) for weight in weights])
        if optimum(model)[0] < math.inf:
            return model


def _first_stage(rng: random.Random) -> Stage:
    kept = rng.choice([0, 1, 2.5])
    columns = {
        "open": Column(rng.uniform(1, 6), 0, 1, True),
        "crews": Column(rng.uniform(1, 4), 0, 2, True),
        "size": Column(rng.uniform(0.2, 3), 0, rng.choice([1, 4]), rng.random() < 0.3),
        "kept": Column(rng.uniform(-1, 1), kept, kept),
    }
    rows = {
        "room": Row(-math.inf, {"size": 1, "open": -3}, 1),
        "staff": Row(rng.choice([0, 0, 1]), {"crews": 1, "open": rng.choice([0, 1])}, math.inf),
        "budget": Row(-math.inf, {"open": 1, "crews": 1, "kept": 1}, kept + rng.choice([2, 3])),
    }
    return Stage(columns, rows)


def _scenario(common: random.Random, own: random.Random, first: Stage) -> Stage:
    """`common` gives all scenarios the same names and signs, and `own` gives the numbers."""
    level, running = own.choice([0, 2, 5]), common.randint(0, 1)
    columns = {
        "level": Column(own.uniform(-1, 1), level, level),
        "running": Column(own.uniform(0, 2), running, running, True),
        "stored": Column(own.uniform(0.1, 1), 0, level + common.choice([0, 1])),
    }
    for i in range(3):
        lower = own.choice([0, 0, 0, 1, -1])
        columns[f"make{i}"] = Column(own.uniform(-1, 4), lower, lower + own.choice([0, 3, 6, 6]))
    rows = {
        "full": Row(-math.inf, {"level": 1}, level),
        "carry": Row(0, {"stored": 1, "level": -1}, math.inf),
    }
    names = [*first.columns, *columns]
    for i in range(3):
        signs = {name: common.choice([-1, 1]) for name in common.sample(names, 5)}
        terms = {
            name: sign * own.choice([0, 1, own.uniform(0.5, 3)]) for name, sign in signs.items()
        }
        terms[f"make{i}"] = own.uniform(1, 3)
        if common.random() < 0.9:
            for name, sign in (f"short{i}", 1), (f"over{i}", -1):
                columns[name], terms[name] = Column(own.uniform(5, 9), 0, math.inf), sign
        side = own.choice([0, own.uniform(-2, 9), own.uniform(0, 9)])
        below, above = common.choice([(0, math.inf), (math.inf, 0), (0, 0), (0, 1.5)])
        rows[f"need{i}"] = Row(side - below, terms, side + above)
    return Stage(columns, rows)


def truth(model: Model) -> Truth:
    objective, decision = optimum(model)
    foreseen = [optimum(Model(model.first, [one], [1.0]))[0] for one in model.scenarios]
    value, naive = optimum(Model(model.first, [_mean(model)], [1.0]))
    vss = optimum(model, naive)[0] - objective if value < math.inf else math.nan
    return Truth(objective, decision, objective - float(np.dot(model.probabilities, foreseen)), vss)


def _mean(model: Model) -> Stage:
    def mean(numbers: Sequence[float]) -> float:
        same = len(set(numbers)) == 1
        return numbers[0] if same else float(np.dot(model.probabilities, numbers))

    columns, rows = {}, {}
    for name, column in model.scenarios[0].columns.items():
        costs, lowers, uppers, _ = zip(*(s.columns[name] for s in model.scenarios), strict=True)
        columns[name] = Column(mean(costs), mean(lowers), mean(uppers), column.integer)
    for name, row in model.scenarios[0].rows.items():
        lowers, terms, uppers = zip(*(s.rows[name] for s in model.scenarios), strict=True)
        entries = {key: mean([own[key] for own in terms]) for key in row.terms}
        rows[name] = Row(mean(lowers), entries, mean(uppers))
    return Stage(columns, rows)


def optimum(
    model: Model, decision: Mapping[str, float] | None = None
) -> tuple[float, dict[str, float]]:
    """The least cost and its first stage, from one LP for each choice of the integers.

    With a `decision`, the first stage is held at it. The cost is infinite if nothing is feasible.
    """
    stages, weights = [model.first, *model.scenarios], [1.0, *model.probabilities]
    keys = [(s, name) for s, stage in enumerate(stages) for name in stage.columns]
    highs = highspy.Highs()
    highs.silent()
    for s, name in keys:
        cost, lower, upper, _ = stages[s].columns[name]
        highs.addCol(weights[s] * cost, lower, upper, 0, [], [])
    for s, stage in enumerate(stages):
        for lower, terms, upper in stage.rows.values():
            places = [keys.index((0 if name in model.first.columns else s, name)) for name in terms]
            highs.addRow(lower, upper, len(terms), places, list(terms.values()))

    def choices(name: str) -> list[tuple[float, float]]:
        _, lower, upper, integer = model.first.columns[name]
        if decision is not None:
            return [(decision[name], decision[name])]
        return [(k, k) for k in range(int(lower), int(upper) + 1)] if integer else [(lower, upper)]

    best: tuple[float, dict[str, float]] = math.inf, {}
    for choice in itertools.product(*map(choices, model.first.columns)):
        for place, bounds in enumerate(choice):
            highs.changeColBounds(place, *bounds)
        highs.run()
        value = highs.getObjectiveValue()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and value < best[0]:
            best = (
                value,
                dict(zip(model.first.columns, highs.getSolution().col_value, strict=False)),
            )
    highs.resetGlobalScheduler(True)  # or the next HiGHS would refuse another number of threads
    return best

"""Seeded block models with whole numbers for data, and the same models in other units."""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyomo.environ as pyo

from benchmarks.campaign.exact import Column, Point, Row, completions


@dataclass
class Draft:
    """Minimises `constant` plus the columns' costs."""

    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    constant: float = 0.0

    def column(self, *facts: Any) -> int:
        self.columns.append(Column(*facts))
        return len(self.columns) - 1

    @cached_property
    def points(self) -> list[Point]:
        """The best solution for each value of the first stage's integers, the optimum first."""
        return sorted(completions(self.columns, self.rows))

    @property
    def status(self) -> str:
        if not self.points:
            return "infeasible"
        return "unbounded" if self.points[0].unbounded else "optimal"


@dataclass(frozen=True)
class Units:
    """The model holds a column's or the objective's value, or a row, times its factor."""

    columns: list[float]
    rows: list[float]
    objective: float
    #: Some of each row's zeros stand as this share of an ordinary entry, which changes no optimum.
    noise: float = 0.0


class _Sizes:
    """The large numbers of a model. Its plain twin has modest ones in their place."""

    def __init__(self, seed: int, plain: bool) -> None:
        self._random = random.Random(f"sizes {seed}")
        self._plain = plain
        self.big_m, self.penalty = self._power(4, 9) or 200, self._power(5, 10) or 1000
        self.no_limit = self._random.choice([None, None, 10**12, 10**20, 10**30])
        self.constant = self._random.choice([0, 0, 0, 1000, -(10**9), "cancelling"])
        if plain:
            self.no_limit, self.constant = None, 0

    def _power(self, least: int, most: int) -> int | None:
        wanted, power = self._random.random() < 0.7, self._random.randint(least, most)
        return 10**power if wanted and not self._plain else None


def draw(seed: int, plain: bool = False) -> Draft:
    rng, sizes, draft = random.Random(seed), _Sizes(seed, plain), Draft()
    integer_blocks = rng.random() < 0.3
    mixed = rng.random() < (0.15 if integer_blocks else 0.5)
    switches, amounts = _first_stage(draft, rng, sizes, mixed)
    risky = rng.random() < (0.05 if integer_blocks else 0.25)
    blocks, mean = rng.randint(2, 4 - integer_blocks), rng.randrange(2)
    threshold = draft.column(blocks, None, None) if risky else None
    recourse = _facilities if rng.random() < 0.4 else _general
    one_shape, complete = rng.random() < 0.5, rng.random() < 0.7
    for k in range(blocks):
        shape = random.Random(f"shape {seed} {0 if one_shape else k}")
        block = _Block(draft, k, shape, rng, sizes, switches, amounts, complete)
        recourse(block, integer_blocks)
        if threshold is not None:
            block.add_tail(threshold, mean)
    if rng.random() < 0.01:
        draft.column(-1, 0, None, False, 0)
    if sizes.constant != "cancelling":
        draft.constant = sizes.constant
    elif draft.status == "optimal":
        draft.constant = -round(draft.points[0].value)
    return draft


def _first_stage(
    draft: Draft, rng: random.Random, sizes: _Sizes, mixed: bool
) -> tuple[list[int], list[int]]:
    """The binaries, and the other variables."""
    switches = [draft.column(rng.randint(-2, 30), 0, 1, True) for _ in range(rng.randint(2, 4))]
    if rng.random() < 0.5:
        weights = {j: rng.randint(1, 5) for j in switches}
        draft.rows.append(Row(weights, rng.choice([None, 1]), sum(weights.values()) - 1))
    amounts = []
    for _ in range(rng.randint(1, 2) if mixed else 0):
        if rng.random() < 0.15 and len(switches) < 4:
            amounts.append(draft.column(rng.randint(0, 9), -1, 2, True))
            continue
        amounts.append(draft.column(rng.randint(1, 6), 0, rng.choice([5, sizes.no_limit])))
        if rng.random() < 0.5:
            switch, on = rng.choice(switches), rng.randrange(2)
            draft.rows.append(_when(switch, 1 - on, {amounts[-1]: 1}, 0, sizes.big_m, -1))
    if len(amounts) > 1 and rng.random() < 0.5:
        draft.rows.append(Row(dict.fromkeys(amounts, 1), None, rng.randint(3, 20)))
    return switches, amounts


def _when(switch: int, value: int, entries: dict, side: int, big_m: int, block: int) -> Row:
    """entries <= side where the switch has that value."""
    return Row(entries | {switch: big_m if value else -big_m}, None, side + big_m * value, block)


@dataclass
class _Block:
    """`shape` draws its matrix, and `data` its costs and sides."""

    draft: Draft
    number: int
    shape: random.Random
    data: random.Random
    sizes: _Sizes
    switches: list[int]
    amounts: list[int]
    complete: bool

    def column(self, cost: int, lower: int, upper: int | None, integer: bool = False) -> int:
        limit = self.sizes.no_limit if upper is None else upper
        return self.draft.column(cost, lower, limit, integer, self.number)

    def row(self, entries: dict[int, int], lower: int | None, upper: int | None) -> None:
        """A row, which may be missed at a price."""
        soft, dear = self.shape.random() < 0.4 or self.complete, self.shape.random() < 0.6
        price = self.data.randint(10, 30)
        for sign, side in (1, lower), (-1, upper):
            if soft and side is not None:
                entries[self.column(self.sizes.penalty if dear else price, 0, None)] = sign
        entries = {j: a for j, a in entries.items() if a}
        self.draft.rows.append(Row(entries, lower, upper, self.number))

    def when(self, switch: int, value: int, entries: dict[int, int], side: int) -> None:
        self.draft.rows.append(_when(switch, value, entries, side, self.sizes.big_m, self.number))

    def add_tail(self, threshold: int, mean: int) -> None:
        """Charge twice the block's cost above the threshold, as in CVaR, and `mean` times all."""
        columns = self.draft.columns
        own = {j: -c.cost for j, c in enumerate(columns) if c.block == self.number and c.cost}
        for j in own:
            columns[j] = columns[j]._replace(cost=mean * columns[j].cost)
        excess = self.draft.column(2, 0, None, False, self.number)
        self.draft.rows.append(Row(own | {threshold: 1, excess: 1}, 0, None, self.number))


def _facilities(block: _Block, integer: bool) -> None:
    shape, data, clients = block.shape, block.data, range(block.shape.randint(1, 2))
    flows: dict[int, list[int]] = {}
    for site in block.switches:
        whole = integer and shape.random() < 0.5
        flows[site] = [
            block.column(data.randint(1, 9), 0, 9 if whole else None, whole) for _ in clients
        ]
        total, size = dict.fromkeys(flows[site], 1), shape.randint(4, 15)
        if shape.random() < 0.5:
            block.when(site, 0, total, 0)
        else:
            extra = {shape.choice(block.amounts): -1} if block.amounts else {}
            block.draft.rows.append(Row(total | extra | {site: -size}, None, 0, block.number))
    for client in clients:
        served = {own[client]: shape.randint(1, 2) for own in flows.values()}
        block.row(served, data.randint(0, 12), None)


def _general(block: _Block, integer: bool) -> None:
    shape, data, own = block.shape, block.data, []
    for _ in range(shape.randint(2, 4)):
        whole, capped = integer and shape.random() < 0.6, shape.random() < 0.5
        lower, upper = shape.choice([0, 0, 0, -2]), shape.choice([1, 3]) if whole else 6
        cost = data.randint(-3 if capped else 0, 9)
        own.append(block.column(cost, lower, upper if capped or whole else None, whole))
    for i in range(shape.randint(1, 3)):
        entries = {j: shape.randint(-2, 4) * (shape.random() < 0.7) for j in own}
        entries[own[i % len(own)]] = 1
        for j in block.switches + block.amounts:
            entries[j] = shape.randint(-4, 6) * (shape.random() < 0.5)
        side = data.randint(0, 8)
        block.row(
            entries, *shape.choice([(side, None), (None, side), (side, side + 2), (side,) * 2])
        )
    for _ in range(shape.randint(0, 2)):
        inner = integer and shape.random() < 0.4
        switch = block.column(data.randint(0, 9), 0, 1, True) if inner else None
        sign, members = shape.choice([1, 1, -1]), shape.sample(own, shape.randint(1, 2))
        side, value = sign * shape.choice([0, 0, 1, 2]), shape.randrange(2)
        outer = shape.choice(block.switches)
        block.when(switch if inner else outer, value, dict.fromkeys(members, sign), side)


def draw_units(seed: int, draft: Draft, plain: bool = False) -> Units:
    """Factors from 1e-6 to 1e9: none, one for all, one for each block, or one for each item."""
    rng = random.Random(f"units {seed}")
    sense = rng.choice([1, -1])

    def factors(items: list[Any]) -> list[float]:
        style, drawn = "none" if plain else rng.choice(["none", "all", "block", "each", "each"]), {}
        keys = [{"block": item.block, "each": at}.get(style) for at, item in enumerate(items)]
        for key in keys:
            power = rng.uniform(-6, 9)
            drawn.setdefault(key, 10.0 ** rng.choice([power, round(power)]))
        return [1.0 if style == "none" else drawn[key] for key in keys]

    columns = factors(draft.columns)
    columns = [1.0 if c.integer else f for c, f in zip(draft.columns, columns, strict=True)]
    rows = [rng.choice([1, -1]) * factor for factor in factors(draft.rows)]
    objective = sense * factors(draft.columns[:1])[0]
    noisy = rng.random() < 0.1 and not plain
    return Units(columns, rows, objective, 10.0 ** -rng.uniform(28, 60) * noisy)


def build(draft: Draft, units: Units) -> tuple[Any, list[Any]]:
    """The Pyomo model, which maximises if the objective's factor is negative, and its variables."""
    model = pyo.ConcreteModel()
    model.part = pyo.Block(range(1 + max(column.block for column in draft.columns)))
    homes = {-1: model, **dict(model.part.items())}
    for home in homes.values():
        home.v, home.rows = pyo.VarList(), pyo.ConstraintList()
    variables, terms = [], []
    for column, factor in zip(draft.columns, units.columns, strict=True):
        variable = homes[column.block].v.add()
        variable.domain = pyo.Integers if column.integer else pyo.Reals
        variable.bounds = _sides(column, factor)
        variables.append(variable)
        terms.append(column.cost * units.objective / factor * variable)
    used = {j for row in draft.rows for j in row.entries if draft.columns[j].cost}
    for row, factor in zip(draft.rows, units.rows, strict=True):
        own = [
            j for j, column in enumerate(draft.columns) if column.block == row.block and j in used
        ]
        entries = dict.fromkeys(own[::2] if units.noise else [], units.noise) | row.entries
        body = sum(a * factor / units.columns[j] * variables[j] for j, a in entries.items())
        lower, upper = _sides(row, factor)
        homes[row.block].rows.add((lower, body, upper))
    sense = pyo.minimize if units.objective > 0 else pyo.maximize
    model.goal = pyo.Objective(expr=sum(terms) + draft.constant * units.objective, sense=sense)
    return model, variables


def _sides(item: Column | Row, factor: float) -> tuple[float | None, ...]:
    sides = [None if side is None else side * factor for side in (item.lower, item.upper)]
    return tuple(sides if factor > 0 else sides[::-1])

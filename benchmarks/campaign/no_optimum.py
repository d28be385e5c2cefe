"""Models that are unbounded or infeasible by construction, and large enough for the race to begin.

Each is a plan of depots that has an optimum, with a flaw or two planted in it.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo

_SITES, _CLIENTS = range(4), range(2)


class Flawed(NamedTuple):
    model: Any
    #: "unbounded" or "infeasible".
    status: str
    flaws: list[str]


def draw(seed: int) -> Flawed:
    """Half of the infeasible models have a ray too, which tempts a solver to say "unbounded"."""
    rng = random.Random(f"no optimum {seed}")
    model, cost = _depots(rng)
    infeasible = rng.random() < 0.5
    flaws = [rng.choice(_CONFLICTS)] if infeasible else []
    if not infeasible or rng.random() < 0.5:
        flaws.append(rng.choice(_RAYS))
    cost += sum(flaw(model, rng) for flaw in flaws)
    sense, unit = rng.choice([1, -1]), 10.0 ** rng.randint(-2, 3)
    model.goal = pyo.Objective(expr=sense * unit * cost, sense=sense)
    names = [flaw.__name__.strip("_") for flaw in flaws]
    return Flawed(model, "infeasible" if infeasible else "unbounded", names)


def _depots(rng: random.Random) -> tuple[Any, Any]:
    """Opening every site is feasible. The optimum may have either sign."""
    model, days = pyo.ConcreteModel(), rng.randint(255, 280)
    model.open = pyo.Var(_SITES, domain=pyo.Binary)
    model.day = pyo.Block(range(days))
    price, whole, complete = rng.choice([0, 12]), rng.random() < 0.25, rng.random() < 0.5
    cost = sum(rng.uniform(20, 60) * x for x in model.open.values())
    for day in model.day.values():
        day.ship = pyo.Var(_SITES, _CLIENTS, bounds=(0, None))
        day.lost = pyo.Var(_CLIENTS, bounds=(0, 50 * complete))
        day.lost.domain = pyo.Integers if whole else pyo.Reals
        day.rows = pyo.ConstraintList()
        for i in _SITES:
            day.rows.add(sum(day.ship[i, :]) <= 20 * model.open[i])
        for j in _CLIENTS:
            day.rows.add(sum(day.ship[:, j]) + day.lost[j] == rng.randint(20, 38))
        own = sum((rng.uniform(1, 9) - price) * y for y in day.ship.values())
        cost += (own + 30 * sum(day.lost.values())) / days
    return model, cost


def _some_day(model: Any, rng: random.Random) -> Any:
    return model.day[rng.randrange(len(model.day))]


def _arbitrage(model: Any, rng: random.Random, owner: Any = None) -> Any:
    """A fund pays more than the loan that it needs."""
    owner = model if owner is None else owner
    domain = rng.choice([pyo.NonNegativeReals, pyo.NonNegativeIntegers])
    owner.loan, owner.fund = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=domain)
    owner.cash = pyo.Constraint(expr=owner.fund + 3 * sum(model.open.values()) <= owner.loan + 10)
    return owner.loan - rng.choice([1.001, 2, 50]) * owner.fund


def _arbitrage_in_a_block(model: Any, rng: random.Random) -> Any:
    return _arbitrage(model, rng, _some_day(model, rng))


def _ray_through_all_blocks(model: Any, rng: random.Random) -> Any:
    """Capacity costs 1, and earns more on average. No part is unbounded by itself."""
    model.size, gain = pyo.Var(bounds=(0, None)), rng.choice([1.01, 3])
    for day in model.day.values():
        day.sold = pyo.Var(bounds=(0, None))
        day.rows.add(day.sold + day.ship[0, 0] <= model.size + 30)
    return model.size - gain * sum(day.sold for day in model.day.values()) / len(model.day)


def _variable_in_no_row(model: Any, rng: random.Random) -> Any:
    model.free = pyo.Var(domain=rng.choice([pyo.Reals, pyo.Integers]))
    return rng.choice([-1, 0.01]) * model.free


def _demand_beyond_all_sites(model: Any, rng: random.Random) -> int:
    day = _some_day(model, rng)
    day.rows.add(sum(day.ship.values()) >= 20 * len(_SITES) + rng.choice([0.1, 40]))
    return 0


def _blocks_that_disagree(model: Any, rng: random.Random) -> int:
    """One day needs the first site, and another forbids it. Half a site would suit both."""
    needs, forbids = rng.sample(list(model.day.values()), 2)
    needs.rows.add(sum(needs.ship[0, :]) >= 2)
    forbids.rows.add(forbids.ship[1, 0] + 9 * model.open[0] <= rng.choice([0.5, 8]))
    return 0


def _odd_sum_of_even_terms(model: Any, rng: random.Random) -> int:
    model.odd = pyo.Constraint(expr=sum(2 * rng.randint(1, 4) * model.open[i] for i in _SITES) == 7)
    return 0


def _odd_sum_in_a_block(model: Any, rng: random.Random) -> int:
    day = _some_day(model, rng)
    day.pairs = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 6))
    day.rows.add(2 * day.pairs[0] + 4 * day.pairs[1] - 6 * day.pairs[2] == 1 + 2 * model.open[0])
    return 0


def _budget_under_the_need(model: Any, rng: random.Random) -> int:
    """One day needs 2.1 sites, and the budget buys 2.9."""
    day = _some_day(model, rng)
    day.spare = pyo.Var(_SITES, bounds=(0, None))
    for i in _SITES:
        day.rows.add(day.spare[i] <= 10 * model.open[i])
    day.rows.add(sum(day.spare.values()) >= 21)
    model.budget = pyo.Constraint(expr=10 * sum(model.open.values()) <= 29)
    return 0


Flaw = Callable[[Any, random.Random], Any]
_RAYS: list[Flaw] = [
    _arbitrage,
    _arbitrage_in_a_block,
    _ray_through_all_blocks,
    _variable_in_no_row,
]
_CONFLICTS: list[Flaw] = [
    _demand_beyond_all_sites,
    _blocks_that_disagree,
    _odd_sum_of_even_terms,
    _odd_sum_in_a_block,
    _budget_under_the_need,
]

"""An instance of more than two stages as a Pyomo model, with a block for each node of its tree."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.smps.building import add_stage, changed, stage_cost
from pyomo_isparse.sources.smps.distribution import Factor, Scenario
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.places import Place


class _Leaf(NamedTuple):
    scenario: Scenario
    #: For each stage, what is known there. Leaves that have the same share a node.
    known: list[Hashable]


def revealed(factor: Factor, instance: Instance) -> int:
    """The stage at which a factor's outcome becomes known: as stated, or else when it matters."""
    stated = [outcome.stage for outcome in factor.outcomes if outcome.stage is not None]
    needed = [instance.stages.of(place, instance.core) for place in factor.places()]
    return max(min(stated or needed, default=1), 1)


def mass(instance: Instance, stage: int) -> float:
    """What a stage's probabilities add up to as they are written. Published optima rest on that."""
    factors = instance.distribution.factors
    return math.prod(factor.total for factor in factors if revealed(factor, instance) <= stage)


def build_tree(instance: Instance, remedy: str = "") -> pyo.ConcreteModel:
    """`remedy` ends the message about a tree that is too large."""
    distribution, count = instance.distribution, len(instance.stages.periods)
    paths = [_paths(factor, instance) for factor in distribution.factors]
    leaves = [
        _Leaf(
            distribution.scenario(number, picks),
            [tuple(own[k][t] for own, k in zip(paths, picks, strict=True)) for t in range(count)],
        )
        for number, picks in enumerate(distribution.combinations(remedy))
    ]
    model = pyo.ConcreteModel(name=instance.core.name)
    with PauseGC():
        costs = _Builder(model, instance).node(model, leaves, 0, {})
        model.objective = pyo.Objective(expr=sum(costs), sense=instance.core.sense)
    return model


def _paths(factor: Factor, instance: Instance) -> list[list[Hashable]]:
    """For each outcome and stage, the outcome that it has followed so far; None before any."""
    count, core = len(instance.stages.periods), instance.core
    paths: dict[Hashable, list[Hashable]] = {None: [None] * count}
    values: dict[Hashable, Mapping[Place, float]] = {None: {}}
    common = revealed(factor, instance)
    for number, outcome in enumerate(factor.outcomes):
        stage, name = outcome.stage if outcome.name else common, outcome.name or number
        if stage is None:
            before = values[outcome.parent]
            news = (
                p for p, value in outcome.values.items() if value != before.get(p, p.value(core))
            )
            stage = min((instance.stages.of(place, core) for place in news), default=count - 1)
        paths[name] = [*paths[outcome.parent][: max(stage, 1)], *[name] * (count - max(stage, 1))]
        values[name] = outcome.values
    return list(paths.values())[1:]


class _Builder:
    def __init__(self, model: Any, instance: Instance) -> None:
        self._instance = instance
        _, core, stages, distribution = instance
        self._masses = [mass(instance, stage) for stage in stages.periods.values()]
        self._places: list[list[Place]] = [[] for _ in stages.periods]
        for place in distribution.places():
            self._places[stages.of(place, core)].append(place)
        names: dict[int, list[str]] = {stage: [] for stage in stages.periods.values()}
        for column, stage in zip(core.columns, stages.columns, strict=True):
            names[stage].append(column.name)
        self._columns = model.columns = pyo.Set(list(names), initialize=names)

    def node(
        self, block: Any, leaves: list[_Leaf], stage: int, earlier: Mapping[int, Any]
    ) -> list[Any]:
        """Fill a node's block and those in it. Returns their terms of the objective."""
        _, core, stages, _ = self._instance
        listing = changed(core, self._values([leaf.scenario for leaf in leaves], stage))
        variables = add_stage(block, listing, stages, stage, earlier, self._columns[stage])
        costs = [stage_cost(listing.rows[core.objective], core, stages, stage, variables)]
        if stage:
            chance = self._masses[stage] * sum(leaf.scenario.probability for leaf in leaves)
            block.cost, block.probability = (
                pyo.Expression(expr=costs[0]),
                pyo.Param(initialize=chance),
            )
            costs = [chance * block.cost]
        if stage + 1 < len(stages.periods):
            branches: dict[Hashable, list[_Leaf]] = {}
            for leaf in leaves:
                branches.setdefault(leaf.known[stage + 1], []).append(leaf)
            block.scenario = pyo.Block([own[0].scenario.name for own in branches.values()])
            for child, own in zip(block.scenario.values(), branches.values(), strict=True):
                costs += self.node(child, own, stage + 1, variables)
        return costs

    def _values(self, scenarios: list[Scenario], stage: int) -> dict[Place, float]:
        """A cost that is not known yet enters through its mean. Anything else must be known."""
        path, core, stages, _ = self._instance
        total, found = sum(scenario.probability for scenario in scenarios), {}
        for place in self._places[stage]:
            usual = place.value(core)
            values = [scenario.values.get(place, usual) for scenario in scenarios]
            later = place.column is not None and stages.columns[place.column] > stage
            if len(set(values)) > 1 and place.row is not None and core.rows[place.row].kind == "N":
                terms = (s.probability * (v or 0.0) for s, v in zip(scenarios, values, strict=True))
                found[place] = sum(terms) / (total or 1.0)
            elif len(set(values)) > 1 or (later and values[0]):
                raise FormatError(
                    f"{path}: {place.describe(core)} is needed in period "
                    f"'{list(stages.periods)[stage]}', but depends on a later one. Let the "
                    "scenarios branch earlier, or move the row."
                )
            elif values[0] is not None:
                found[place] = values[0]
        return found

"""The scenario tree of an instance, as a list of nodes with their values."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from pyomo_isparse.core.model import ROOT
from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.listing import Listing
from pyomo_isparse.sources.smps.distribution import Factor, Scenario
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.places import Place


class TreeNode(NamedTuple):
    """What is known at one stage. In a list of nodes the root is first, and the stages ascend."""

    name: str
    #: The position of its parent in the list.
    parent: int
    stage: int
    #: The weight of its costs in the objective.
    chance: float
    #: They replace the core's. Only those of its own stage count.
    values: Mapping[Place, float]


class _Leaf(NamedTuple):
    scenario: Scenario
    #: For each stage, what is known there. Leaves that have the same share a node.
    known: list[Hashable]


def keeps_zeros(stage: int, count: int) -> bool:
    """Whether a stage's zero entries stay. Elsewhere they may be in another stage's columns."""
    return (stage, count) == (1, 2)


def revealed(factor: Factor, instance: Instance) -> int:
    """The stage at which a factor's outcome becomes known: as stated, or else when it matters."""
    stated = [outcome.stage for outcome in factor.outcomes if outcome.stage is not None]
    needed = [instance.stages.of(place, instance.core) for place in factor.places()]
    return max(min(stated or needed, default=1), 1)


def mass(instance: Instance, stage: int) -> float:
    """What a stage's probabilities add up to as they are written. Published optima rest on that."""
    factors = instance.distribution.factors
    return math.prod(factor.total for factor in factors if revealed(factor, instance) <= stage)


def two_stage_tree(core: Listing, scenarios: Sequence[Scenario]) -> list[TreeNode]:
    """The root, and a node for each scenario."""
    # A random first-stage cost or constant enters the objective through its mean alone.
    means: dict[Place, float] = {}
    for scenario in scenarios:
        for place, value in scenario.values.items():
            if place.row == core.objective and place.part != "range":
                base = place.value(core) or 0.0
                means[place] = means.get(place, base) + scenario.probability * (value - base)
    # First-stage rows and bounds are the same in all scenarios.
    root = TreeNode("", ROOT, 0, 1.0, scenarios[0].values | means)
    return [root, *(TreeNode(one.name, ROOT, 1, one.probability, one.values) for one in scenarios)]


def multistage_tree(instance: Instance, remedy: str = "") -> list[TreeNode]:
    """The nodes of three stages or more. `remedy` ends the message if there are too many."""
    distribution, count = instance.distribution, len(instance.stages.periods)
    paths = [_paths(factor, instance) for factor in distribution.factors]
    leaves = [
        _Leaf(
            distribution.scenario(number, picks),
            [tuple(own[k][t] for own, k in zip(paths, picks, strict=True)) for t in range(count)],
        )
        for number, picks in enumerate(distribution.combinations(remedy))
    ]
    nodes: list[TreeNode] = []
    level = [(ROOT, leaves)]
    for stage in range(count):
        places = [p for p in distribution.places() if instance.stages.of(p, instance.core) == stage]
        total, following = mass(instance, stage), []
        for parent, own in level:
            scenarios = [leaf.scenario for leaf in own]
            chance = total * sum(one.probability for one in scenarios) if stage else 1.0
            values = _known_values(instance, places, scenarios, stage)
            branches: dict[Hashable, list[_Leaf]] = {}
            for leaf in own if stage + 1 < count else ():
                branches.setdefault(leaf.known[stage + 1], []).append(leaf)
            following += [(len(nodes), branch) for branch in branches.values()]
            nodes.append(TreeNode(scenarios[0].name, parent, stage, chance, values))
        level = following
    return nodes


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


def _known_values(
    instance: Instance, places: list[Place], scenarios: list[Scenario], stage: int
) -> dict[Place, float]:
    """The values at a node. A cost that is not known yet enters through its mean."""
    path, core, stages, _ = instance
    total, found = sum(scenario.probability for scenario in scenarios), {}
    for place in places:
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

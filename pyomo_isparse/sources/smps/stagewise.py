"""An instance whose stages are independent, as the arguments of `solve_stages`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pyomo.core as pyo

from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.sources.smps.building import add_stage, changed, stage_cost
from pyomo_isparse.sources.smps.distribution import Distribution
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.smps.tree import mass, revealed


class Stagewise(NamedTuple):
    """The arguments of `solve_stages` for an instance.

    A stage's model has its columns in `x` or `y`, and those of the stage before in `before`.
    """

    stage_creator: Callable[[int, Any], Any]
    outcomes: list[list[tuple[float, Any]]]
    states: dict[str, str]
    initial: dict[str, Any]


def obstacle(instance: Instance) -> str | None:
    """The reason why the instance cannot be solved stage by stage, or None if it can."""
    _, core, stages, distribution = instance
    if core.products:
        return "its costs are quadratic"
    for factor in distribution.factors:
        own = {stages.of(place, core) for place in factor.places()}
        if len(stages.periods) > 2 and factor.outcomes[0].name:
            return "its scenarios form a general tree"
        if own - {revealed(factor, instance)}:
            return f"{factor.label} concerns another period than the one that it is known in"
    if any(stages.rows[row] - stages.columns[j] not in (0, 1) for row, j in _entries(instance)):
        return "its rows reach back more than one stage"
    if max(own.size for own in _by_stage(instance)) > MAX_SCENARIOS // 10:
        return f"a stage has more than {MAX_SCENARIOS // 10:,} outcomes"
    return None


def by_stage(instance: Instance) -> Stagewise:
    stages = instance.stages
    states: list[set[int]] = [set() for _ in range(len(stages.periods) + 1)]
    for row, column in _entries(instance):
        if stages.columns[column] < stages.rows[row]:
            states[stages.rows[row]].add(column)
    outcomes = [
        [(one.probability, one.values) for one in own.scenarios()] for own in _by_stage(instance)
    ]
    creator = partial(_stage_model, instance, [sorted(own) for own in states])
    return Stagewise(creator, outcomes, {"before": "after"}, {"before": {}})


def _entries(instance: Instance) -> list[tuple[int, int]]:
    rows = instance.core.rows
    listed = [(i, j) for i, row in enumerate(rows) for j, value in row.entries.items() if value]
    listed += [(p.row, p.column) for p in instance.distribution.places() if p.part == "entry"]  # type: ignore[misc]
    return [(row, column) for row, column in listed if rows[row].kind != "N"]


def _by_stage(instance: Instance) -> list[Distribution]:
    factors = instance.distribution.factors
    return [
        Distribution([factor for factor in factors if revealed(factor, instance) == stage])
        for stage in instance.stages.periods.values()
    ]


def _stage_model(
    instance: Instance, states: list[list[int]], stage: int, values: Mapping[Place, float]
) -> pyo.ConcreteModel:
    _, core, stages, _ = instance
    model, listing = pyo.ConcreteModel(name=core.name), changed(core, values)
    model.before = pyo.Var([core.columns[j].name for j in states[stage]])
    earlier = dict(zip(states[stage], model.before.values(), strict=True))
    variables = add_stage(model, listing, stages, stage, earlier)
    model.after = pyo.Reference(
        {core.columns[j].name: variables[j] for j in states[stage + 1]}, ctype=pyo.Var
    )
    cost = stage_cost(listing.rows[core.objective], core, stages, stage, variables)
    model.objective = pyo.Objective(expr=mass(instance, stage) * cost, sense=core.sense)
    return model

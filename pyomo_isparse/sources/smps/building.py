"""A core and its scenarios as a Pyomo model with one block a scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.sources.listing import Listing, Row, add_rows, add_variables, objective_terms
from pyomo_isparse.sources.smps.distribution import Scenario
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.smps.stages import Stages


def build_two_stage(
    core: Listing, stages: Stages, scenarios: Sequence[Scenario]
) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel(name=core.name)
    with PauseGC():
        # First-stage rows and bounds are the same in all scenarios.
        common = changed(core, scenarios[0].values)
        first = add_stage(model, common, stages, 0, {})
        names = [one.name for one, late in zip(core.columns, stages.columns, strict=True) if late]
        model.recourse_columns = pyo.Set(initialize=names)
        model.scenario = pyo.Block([scenario.name for scenario in scenarios])
        expected = []
        for scenario in scenarios:
            block = model.scenario[scenario.name]
            listing = changed(core, scenario.values)
            variables = add_stage(block, listing, stages, 1, first, model.recourse_columns)
            cost = stage_cost(listing.rows[core.objective], core, stages, 1, variables)
            block.cost = pyo.Expression(expr=cost)
            block.probability = pyo.Param(initialize=scenario.probability)
            expected.append(scenario.probability * block.cost)
        cost = stage_cost(_mean_objective(core, scenarios), core, stages, 0, first)
        model.objective = pyo.Objective(expr=cost + sum(expected), sense=core.sense)
    return model


def add_stage(
    block: Any,
    listing: Listing,
    stages: Stages,
    stage: int,
    earlier: Mapping[int, Any],
    index: Any = None,
) -> dict[int, Any]:
    """Add the stage's variables and rows. Returns those and the `earlier` variables, by column.

    `index` is a Set of the stage's columns, for blocks to share.
    """
    numbers = [column for column, its in enumerate(stages.columns) if its == stage]
    columns = [listing.columns[column] for column in numbers]
    added = add_variables(block, "y" if stage else "x", columns, index)
    variables = {**dict(zip(numbers, added, strict=True)), **earlier}
    rows = [row for row, its in zip(listing.rows, stages.rows, strict=True) if its == stage]
    if stage < len(stages.periods) - 1 or stage > 1:
        # A row can hold columns of other stages, with the coefficient zero.
        rows = [replace(row, entries={j: a for j, a in row.entries.items() if a}) for row in rows]
    add_rows(block, rows, variables)
    return variables


def stage_cost(
    row: Row, core: Listing, stages: Stages, stage: int, variables: Mapping[int, Any]
) -> Any:
    """One stage's part of the objective. The constant goes with the first."""
    part = Row(row.name, "N", _of_stage(row, stages, stage), 0.0 if stage else row.rhs)
    products = {
        (i, j): value
        for (i, j), value in core.products.items()
        if max(stages.columns[i], stages.columns[j]) == stage
    }
    return objective_terms(part, products, variables)


def _of_stage(row: Row, stages: Stages, stage: int) -> dict[int, float]:
    return {j: value for j, value in row.entries.items() if value and stages.columns[j] == stage}


def _mean_objective(core: Listing, scenarios: Sequence[Scenario]) -> Row:
    """A random first-stage cost or constant enters the objective through its mean alone."""
    means: dict[Place, float] = {}
    for scenario in scenarios:
        for place, value in scenario.values.items():
            if place.row == core.objective and place.part != "range":
                base = place.value(core) or 0.0
                means[place] = means.get(place, base) + scenario.probability * (value - base)
    return changed(core, means).rows[core.objective]


def changed(core: Listing, values: Mapping[Place, float]) -> Listing:
    """The core with `values` put in. What they do not touch is shared."""
    rows, columns = list(core.rows), list(core.columns)
    for number in {place.row for place in values if place.row is not None}:
        rows[number] = replace(rows[number], entries=dict(rows[number].entries))
    for place, value in values.items():
        if place.row is None:
            assert place.column is not None
            columns[place.column] = column = replace(columns[place.column])
            setattr(column, place.part, value)
        elif place.column is None:
            setattr(rows[place.row], place.part, value)
        else:
            rows[place.row].entries[place.column] = value
    return replace(core, rows=rows, columns=columns)

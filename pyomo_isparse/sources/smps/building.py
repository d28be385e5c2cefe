"""An instance as a Pyomo model, with a block for each node of its tree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.sources.listing import Listing, Row, add_rows, add_variables, objective_terms
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.smps.stages import Stages
from pyomo_isparse.sources.smps.tree import TreeNode, keeps_zeros


def build_tree(core: Listing, stages: Stages, nodes: Sequence[TreeNode]) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel(name=core.name)
    names: dict[int, list[str]] = {stage: [] for stage in stages.periods.values()}
    for column, stage in zip(core.columns, stages.columns, strict=True):
        names[stage].append(column.name)
    model.columns = pyo.Set(list(names), initialize=names)
    children: list[list[TreeNode]] = [[] for _ in nodes]
    for node in nodes[1:]:
        children[node.parent].append(node)
    blocks: list[Any] = []
    known: list[Mapping[int, Any]] = []
    costs = []
    with PauseGC():
        for (name, parent, stage, chance, values), branches in zip(nodes, children, strict=True):
            block, earlier = (
                (blocks[parent].scenario[name], known[parent]) if stage else (model, {})
            )
            listing = changed(core, values)
            variables = add_stage(block, listing, stages, stage, earlier, model.columns[stage])
            cost = stage_cost(listing.rows[core.objective], core, stages, stage, variables)
            if stage:
                block.cost = pyo.Expression(expr=cost)
                block.probability = pyo.Param(initialize=chance)
            if branches:
                block.scenario = pyo.Block([branch.name for branch in branches])
            costs.append(chance * block.cost if stage else cost)
            blocks.append(block)
            known.append(variables if branches else {})
        model.objective = pyo.Objective(expr=sum(costs), sense=core.sense)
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
    if not keeps_zeros(stage, len(stages.periods)):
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

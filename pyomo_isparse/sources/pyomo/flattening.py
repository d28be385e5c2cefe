"""The one reader of Pyomo: it makes a `Model` whose labels are the components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model, Nesting
from pyomo_isparse.core.problem import Ints, Program
from pyomo_isparse.sources.pyomo.columns import Columns, read_limits
from pyomo_isparse.sources.pyomo.hints import block_positions, first_stage_columns
from pyomo_isparse.sources.pyomo.objective import NO_OBJECTIVE, read_objective
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.rows import read_rows


class Flattened(NamedTuple):
    """A Pyomo model as arrays, its active objective, and the columns of the wanted variables."""

    model: Model
    objective: Any
    wanted: Ints


def flatten(
    model: Any,
    clock: Clock,
    wanted: Sequence[Any] = (),
    *,
    with_objective: bool = True,
    blocks: Any = None,
    first_stage: Any = None,
) -> Flattened:
    """Read the active part of `model`, which is not changed.

    The `wanted` variables bring their bounds even if the model does not use them. `blocks` and
    `first_stage` are the options of those names.
    """
    with PauseGC():
        outline = Outline(model)
        active = outline.objective() if with_objective else None
        chosen = None if blocks is None else block_positions(blocks, outline)
        columns = Columns(outline, clock)
        objective = NO_OBJECTIVE if active is None else read_objective(active, columns, clock)
        listed = columns.of(wanted)
        rows = read_rows(outline, columns, clock)
        first = None if first_stage is None else first_stage_columns(first_stage, outline, columns)
    used = np.zeros(len(columns), dtype=bool)
    used[rows.matrix.indices] = used[objective.columns] = used[listed] = True
    lower, upper, integer, fixed = read_limits(columns.variables, np.flatnonzero(used), clock)
    cost = np.bincount(objective.columns, objective.coefficients, len(columns)).astype(float)
    owners = [block.parent_component() for block in outline.blocks]
    siblings = [len(owner) if owner.is_indexed() else 0 for owner in owners]
    homes = np.array(columns.homes), rows.homes
    flat = Model(
        Program(cost, lower, upper, integer, rows.matrix, rows.lower, rows.upper),
        columns.variables,
        rows.constraints,
        objective.offset,
        objective.sense,
        objective.terms + rows.terms,
        families=np.array(columns.families),
        nesting=Nesting(outline.blocks, outline.parents, siblings, *homes),
        fixed=fixed,
        used=used,
        blocks=chosen,
        first_stage=first,
    )
    return Flattened(flat, active, listed)

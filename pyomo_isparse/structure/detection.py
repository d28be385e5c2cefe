"""Chooses among the user's options, the model's declared blocks and the blocks of its matrix."""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Flags
from pyomo_isparse.structure import flat
from pyomo_isparse.structure.declared import DeclaredBlocks, levels
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition

#: How much better the matrix's split must score to replace the model's own blocks.
DECLARED_ADVANTAGE = 1.7


def find_blocks(
    model: Model, extensive: Extensive, incidence: Incidence, clock: Clock
) -> Partition:
    """The blocks that the user chose, or else the best of those declared and those detected."""
    blocks, first_stage = model.blocks, None
    if model.first_stage is not None:
        listed = extensive.column_of[model.first_stage]
        first_stage = incidence.marked(listed[listed != NO_COLUMN])
    first = incidence.required if first_stage is None else incidence.required | first_stage
    if blocks is not None:
        extensive.nesting.check_not_nested(blocks)
        units = DeclaredBlocks(blocks, extensive, incidence)
        partition = units.partition(first, complete=first_stage is not None)
    else:
        declared = []
        for positions in levels(extensive):
            clock.check()
            units = DeclaredBlocks(positions, extensive, incidence)
            units.drop_first_stage_units()
            declared.append(units.partition(first, complete=first_stage is not None))
        if first_stage is None:
            partition = _detected(declared, incidence, clock)
        else:
            partition = _around(first, declared, incidence)
    return partition


def _detected(declared: list[Partition], incidence: Incidence, clock: Clock) -> Partition:
    """The best of the `declared` partitions, unless the matrix has one that is far better."""
    scores = [incidence.score(partition) for partition in declared]
    best = max(scores, default=0.0)
    independent = [p for p in declared if best == 0 and _is_independent(p, incidence)]
    if independent:
        return _finest(independent)
    found = flat.best_split(incidence, DECLARED_ADVANTAGE * best, clock)
    if found is not None:
        return found
    if best > 0:
        return declared[scores.index(best)]
    if incidence.curved.any():
        # The first stage is linear, so a convex term needs blocks even where they are poor.
        return flat.split(incidence, incidence.integer | incidence.required)
    return Partition(np.full(incidence.num_columns, FIRST))


def _is_independent(partition: Partition, incidence: Incidence) -> bool:
    """Whether there are several blocks, which need no first stage and hold most of the model."""
    return (
        partition.num_blocks > 1
        and np.mean(partition.labels != FIRST) >= flat.CONVINCING_SHARE
        and not len(incidence.integer_convex_blocks(partition.labels))
    )


def _finest(partitions: list[Partition]) -> Partition:
    """The partition with the most blocks, among those with the smallest first stage."""
    return min(partitions, key=lambda p: (np.count_nonzero(p.labels == FIRST), -p.num_blocks))


def _around(first: Flags, declared: list[Partition], incidence: Incidence) -> Partition:
    """The blocks that a given first stage leaves: the model's own, if they need no other."""
    others = ~first & (incidence.degrees > 0)
    fitting = [p for p in declared if p.num_blocks > 1 and (p.labels[others] != FIRST).all()]
    return _finest(fitting) if fitting else flat.split(incidence, first, complete=True)

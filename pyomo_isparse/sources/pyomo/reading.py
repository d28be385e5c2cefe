"""Reads a Pyomo model into a `Problem`, and keeps the way back to its components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Solution
from pyomo_isparse.errors import ModelError
from pyomo_isparse.reductions.widening import only_rows
from pyomo_isparse.sources.pyomo.flattening import Flattened, flatten
from pyomo_isparse.sources.pyomo.rows import is_turned
from pyomo_isparse.structure.decomposition import Structure
from pyomo_isparse.structure.extensive import NO_COLUMN, extensive_of


class Reading(Structure):
    """The structure of a Pyomo model, whose labels are its components."""

    def __init__(self, flat: Flattened, clock: Clock, **choices: Any) -> None:
        super().__init__(flat.model, clock, **choices)
        self.objective, self._declared = flat.objective, flat.model.columns

    def first_positions(self) -> ComponentMap:
        """The first-stage column of each of its variables, and of each of their copies."""
        pairs = zip(self._declared, self.first_places().tolist(), strict=True)
        return ComponentMap(pair for pair in pairs if pair[1] != NO_COLUMN)

    def assignments(self, solution: Solution) -> Iterator[tuple[Any, float]]:
        """Every free variable that the model uses, with its value in `solution`."""
        return self._by_variable(self.values(solution))

    def _by_variable(self, numbers: Floats) -> Iterator[tuple[Any, float]]:
        known = self.solved_for()
        variables = map(self._declared.__getitem__, known.tolist())
        return zip(variables, numbers[known].tolist(), strict=True)

    def prices(self, solution: Solution, duals: Solution) -> tuple[ComponentMap, ComponentMap]:
        """The `multipliers` by constraint and by variable, for the bodies that Pyomo gives rows."""
        (rows, reduced), constraints = self.multipliers(solution, duals), self.constraints()
        rows = rows * [-1 if is_turned(constraint) else 1 for constraint in constraints] + 0.0
        by_constraint = ComponentMap(zip(constraints, rows.tolist(), strict=True))
        return by_constraint, ComponentMap(self._by_variable(reduced))

    def completed(self, known: dict[int, float]) -> dict[int, float]:
        """By `id`, the value of each variable, `known` or current, and of each `Auxiliary`."""
        labels = list(self._declared)
        values = np.array([known.get(id(one), one.value or 0.0) for one in labels], float)
        if self.convex is not None:
            labels, values = labels + self._auxiliaries, self.convex.completed(values)
        return dict(zip(map(id, labels), values.tolist(), strict=True))

    def start(self) -> Floats:
        """The first stage's current values, with NaN where no copy of a variable has one."""
        return self.first_values(np.array([one.value for one in self._declared], dtype=float))


def read(
    model: Any, *, blocks: Any = None, first_stage: Any = None, clock: Clock | None = None
) -> Reading:
    """Read `model` and find its blocks. The model is not changed, and nothing is cached."""
    clock = clock or Clock()
    with PauseGC():
        return Reading(flatten(model, clock, blocks=blocks, first_stage=first_stage), clock)


def read_constraints(model: Any, extra_variables: Iterable[Any] = ()) -> tuple[Program, list[Any]]:
    """The model's linear rows as one program at no cost, and the variable behind each column.

    Any objective is ignored. The columns are the free variables in the rows and in
    `extra_variables`; fixed ones are constants, and copies are not merged.
    """
    clock = Clock()
    flat = flatten(model, clock, list(extra_variables), with_objective=False)
    for term in flat.model.terms:
        raise ModelError(f"Constraint '{flat.model.rows[term.row]}' is nonlinear, in {term.label}.")
    extensive = extensive_of(flat.model, clock)
    program = only_rows(extensive.program, np.flatnonzero(extensive.needed_rows()))
    return program, list(extensive.variables)

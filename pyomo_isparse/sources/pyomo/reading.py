"""Reads a Pyomo model into a `Problem`, and keeps the way back to its components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.staleflag import StaleFlagManager
from pyomo.core.util import quicksum

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Solution
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.nonlinear import Function, sort_terms
from pyomo_isparse.sources.pyomo.objective import NO_OBJECTIVE, read_objective
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.rows import is_turned, read_rows
from pyomo_isparse.structure.decomposition import Decomposition, decompose
from pyomo_isparse.structure.detection import find_blocks
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive, assemble
from pyomo_isparse.structure.hints import block_positions, first_stage_columns
from pyomo_isparse.structure.incidence import Incidence
from pyomo_isparse.structure.slicing import Piece


class Reading:
    """A model as arrays, with the Pyomo components that they came from.

    The model's objective is `problem.sense * (problem.offset + problem.first.cost @
    first_variables)` plus the sum of `block_term(k)`. Where variables are copies of each other,
    one of them stands for all.
    """

    def __init__(
        self, objective: Any, extensive: Extensive, decomposition: Decomposition, notes: list[str]
    ) -> None:
        self.problem, self._first_columns, self._parts = decomposition[:3]
        self.objective = objective
        self.notes = notes
        self._variables = extensive.variables
        self._constraints = extensive.constraints
        self._declared = extensive.declared
        self._column_of = extensive.column_of
        self._implied = extensive.implied
        self._ties = extensive.ties
        self._first_rows = decomposition.first_rows
        whole = extensive.program
        #: The model's size, under the names that Pyomo's results have.
        self.counts = {
            "constraints": len(self._constraints),
            "variables": len(whole.cost) + extensive.num_merged,
            "nonzeros": whole.matrix.nnz,
            "binary_variables": int(whole.binary.sum()),
            "integer_variables": int(whole.integer.sum()),
            "continuous_variables": int((~whole.integer).sum()) + extensive.num_merged,
        }
        self._lower, self._upper, self._integer = whole.lower, whole.upper, whole.integer
        self.first_variables = [self._variables[j] for j in self._first_columns.tolist()]

    def constraints(self) -> list[Any]:
        return self._constraints

    def first_constraints(self) -> list[Any]:
        return [self._constraints[i] for i in self._first_rows]

    def first_positions(self) -> ComponentMap:
        """The first-stage column of each of its variables, and of each of their copies."""
        positions = np.full(len(self._variables) + 1, -1)
        positions[self._first_columns] = np.arange(len(self._first_columns))
        pairs = zip(self._declared, positions[self._column_of].tolist(), strict=True)
        return ComponentMap(pair for pair in pairs if pair[1] >= 0)

    def block_variables(self, k: int) -> list[Any]:
        """The variable behind each column of block k."""
        part = self._parts[k]
        return [self._variables[j] for j in part.columns] if isinstance(part, Piece) else []

    def block_constraints(self, k: int) -> list[Any]:
        """The constraint behind each row of block k, less the last rows that tie private copies."""
        part = self._parts[k]
        return [self._constraints[i] for i in part.rows] if isinstance(part, Piece) else []

    def block_term(self, k: int) -> Any:
        """Block k's part of the objective, as a Pyomo expression in the model's own sense."""
        part, sense = self._parts[k], self.problem.sense
        if isinstance(part, Function):
            return quicksum(sense * term.factor * term.expression for term in part.terms)
        program, variables = part.block.program, self.block_variables(k)
        costs = (sense * program.cost).tolist()
        terms = [cost * y for cost, y in zip(costs, variables, strict=True) if cost]
        if program.hessian is not None:
            entries = program.hessian.tocoo()
            halves = (sense * entries.data / 2).tolist()
            for i, j, half in zip(entries.row, entries.col, halves, strict=True):
                terms.append(half * variables[i] * variables[j])
        return quicksum(terms)

    def assignments(self, solution: Solution) -> Iterator[tuple[Any, float]]:
        """Every free variable that the model uses, with its value in `solution`."""
        declared = self._declared_values(solution)
        known = np.flatnonzero(~np.isnan(declared))
        variables = map(self._declared.__getitem__, known.tolist())
        return zip(variables, declared[known].tolist(), strict=True)

    def _declared_values(self, solution: Solution) -> Floats:
        values = np.empty(len(self._variables))
        values[self._first_columns] = solution.first
        for part, recourse in zip(self._parts, solution.recourse, strict=True):
            if isinstance(part, Piece):
                own = len(part.columns) - part.num_copies
                values[part.columns[:own]] = recourse[:own]
        values = np.where(self._integer, np.round(values), values)
        values = np.clip(values, self._lower, self._upper) + 0.0
        declared = self._implied.copy()
        free = self._column_of != NO_COLUMN
        declared[free] = values[self._column_of[free]]
        return declared

    def prices(self, solution: Solution, duals: Solution) -> tuple[ComponentMap, ComponentMap]:
        """The constraints' duals and the variables' reduced costs, with HiGHS's signs.

        `duals` has an entry for each row of the first stage and of each block.
        """
        problem, rows = self.problem, np.zeros(len(self._constraints))
        reduced, first = np.zeros(len(self._variables)), self._first_columns
        rows[self._first_rows] = duals.first
        reduced[first] = problem.first.cost - duals.first @ problem.first.matrix
        for part, values, own in zip(self._parts, solution.recourse, duals.recourse, strict=True):
            if isinstance(part, Piece):
                program = part.block.program
                rows[part.rows] = own[: len(part.rows)]
                slope = program.cost + (0 if program.hessian is None else program.hessian @ values)
                reduced[part.columns] += slope - own @ program.matrix
                reduced[first[part.block.linking]] -= own @ part.block.technology
        declared = np.append(reduced, 0.0)[self._column_of]
        if self._ties is not None:
            point = np.nan_to_num(self._declared_values(solution))
            declared[self._ties.columns] = self._ties.spread(rows, point)
        signs = [-1 if is_turned(constraint) else 1 for constraint in self._constraints]
        used = np.flatnonzero((self._column_of != NO_COLUMN) | ~np.isnan(self._implied))
        costs = (problem.sense * declared[used] + 0.0).tolist()
        return (
            ComponentMap(
                zip(self._constraints, (problem.sense * rows * signs + 0.0).tolist(), strict=True)
            ),
            ComponentMap(zip((self._declared[j] for j in used), costs, strict=True)),
        )

    def load(self, solution: Solution) -> None:
        """Set the variables' values. As after any Pyomo solve, all others become stale."""
        assignments = self.assignments(solution)
        StaleFlagManager.mark_all_as_stale()
        for variable, value in assignments:
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def start(self) -> Floats:
        """The first stage's current values, with NaN where no copy of a variable has one."""
        values = np.full(len(self._variables), np.nan)
        for j in np.flatnonzero(np.isin(self._column_of, self._first_columns)).tolist():
            if self._declared[j].value is not None:
                values[self._column_of[j]] = self._declared[j].value
        own = np.array([variable.value for variable in self.first_variables], dtype=float)
        return np.where(np.isnan(own), values[self._first_columns], own)


def read(
    model: Any, *, blocks: Any = None, first_stage: Any = None, clock: Clock | None = None
) -> Reading:
    """Read `model` and find its blocks. The model is not changed, and nothing is cached."""
    clock = clock or Clock()
    with PauseGC():
        outline = Outline(model)
        active_objective = outline.objective()
        units = None if blocks is None else block_positions(blocks, outline)
        columns = Columns(outline, clock)
        objective = read_objective(active_objective, columns, clock)
        rows = read_rows(outline, columns, clock)
        listed = None if first_stage is None else first_stage_columns(first_stage, outline, columns)
        extensive = assemble(outline, columns, rows, objective, clock, merge_copies=True)
        del rows, columns
        nonlinear = sort_terms(objective.terms, extensive, clock)
        incidence = Incidence(extensive, nonlinear)
        first = None
        if listed is not None:
            listed = extensive.column_of[listed]
            first = incidence.marked(listed[listed != NO_COLUMN])
        clock.check()
        partition = find_blocks(outline, extensive, incidence, units, first, clock)
        clock.check()
        parts = decompose(extensive, nonlinear, incidence, partition, objective.sense, clock)
    return Reading(active_objective, extensive, parts, extensive.notes() + partition.notes)


def read_constraints(model: Any, extra_variables: Iterable[Any] = ()) -> tuple[Program, list[Any]]:
    """The model's rows as one program at no cost, and the variable behind each column.

    Any objective is ignored. The columns are the free variables in the rows and in
    `extra_variables`; fixed ones are constants, and copies are not merged.
    """
    clock = Clock()
    with PauseGC():
        outline = Outline(model)
        columns = Columns(outline, clock)
        extra = np.array(columns.of(list(extra_variables)), dtype=np.int64)
        mentions = NO_OBJECTIVE._replace(columns=extra, coefficients=np.zeros(len(extra)))
        rows = read_rows(outline, columns, clock)
        extensive = assemble(outline, columns, rows, mentions, clock, merge_copies=False)
    whole, needed = extensive.program, np.flatnonzero(extensive.needed_rows())
    program = replace(
        whole,
        matrix=whole.matrix[needed],
        row_lower=whole.row_lower[needed],
        row_upper=whole.row_upper[needed],
    )
    return program, extensive.variables

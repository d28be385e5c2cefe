"""From a `Model` to a `Problem` with blocks, and back to the model's columns and rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Block, Floats, FunctionBlock, Ints, Problem, Solution
from pyomo_isparse.structure.detection import find_blocks
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive, extensive_of
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition
from pyomo_isparse.structure.nonlinear import Nonlinear, sort_terms
from pyomo_isparse.structure.slicing import DROPPED, SlicedBlock, Slicer, cut_pieces, repeated_rows

#: Chooses the blocks of a model.
Finder = Callable[[Model, Extensive, Incidence, Clock], Partition]


class Structure:
    """A model as a `problem` with blocks. Where columns are copies, one of them stands for all.

    "Variables" and "constraints" are the labels of the model's columns and rows.
    """

    def __init__(
        self, model: Model, clock: Clock, find: Finder = find_blocks, merge_copies: bool = True
    ) -> None:
        extensive = extensive_of(model, clock, merge_copies=merge_copies)
        nonlinear = sort_terms(extensive, clock)
        incidence = Incidence(extensive, nonlinear)
        clock.check()
        partition = find(model, extensive, incidence, clock)
        clock.check()
        self.problem, self._pieces, self._first_columns, self._first_rows = _sliced(
            extensive, nonlinear, incidence, partition, model.sense, clock
        )
        if find is find_blocks and model.blocks is None and model.first_stage is None:
            self.problem = replace(self.problem, detected=True)
        #: Lines for the log.
        self.notes = extensive.notes() + partition.notes
        whole = extensive.program
        #: The model's size, under the names that Pyomo's results have.
        self.counts = {
            "constraints": len(model.rows),
            "variables": len(whole.cost) + extensive.num_merged,
            "nonzeros": whole.matrix.nnz,
            "binary_variables": int(whole.binary.sum()),
            "integer_variables": int(whole.integer.sum()),
            "continuous_variables": int((~whole.integer).sum()) + extensive.num_merged,
        }
        # The blocks hold the entries now, so the whole matrix need not stay in memory.
        self._whole = replace(extensive, program=replace(whole, matrix=csr_array((0, 0))))

    @cached_property
    def first_variables(self) -> list[Any]:
        return self._variables(self._first_columns)

    def block_variables(self, k: int) -> list[Any]:
        """The variable behind each column of block k."""
        return self._variables(self._pieces[k].columns) if k < len(self._pieces) else []

    def variables_at(self, places: Ints) -> list[Any]:
        """The variables at `places` among the columns of the first stage and then of each block."""
        columns = np.concatenate([self._first_columns, *(piece.columns for piece in self._pieces)])
        return self._variables(columns[places])

    def constraints_at(self, places: Ints) -> list[Any]:
        """Likewise for rows. Those that tie private copies have no constraint, and are left out."""
        padded = (np.append(piece.rows, np.full(piece.num_copies, -1)) for piece in self._pieces)
        rows = np.concatenate([self._first_rows, *padded])[places]
        return [self._whole.constraints[row] for row in rows[rows >= 0].tolist()]

    def _variables(self, columns: Ints) -> list[Any]:
        return list(map(self._whole.declared.__getitem__, self._whole.kept[columns].tolist()))

    def constraints(self) -> Sequence[Any]:
        return self._whole.constraints

    def first_constraints(self) -> list[Any]:
        return [self._whole.constraints[i] for i in self._first_rows]

    def block_constraints(self, k: int) -> list[Any]:
        """The constraint behind each row of block k, less the last rows that tie private copies."""
        rows = self._pieces[k].rows if k < len(self._pieces) else ()
        return [self._whole.constraints[i] for i in rows]

    def first_places(self) -> Ints:
        """The first-stage column of each of the model's columns, or NO_COLUMN."""
        places = np.full(len(self._whole.kept) + 1, NO_COLUMN)
        places[self._first_columns] = np.arange(len(self._first_columns))
        return places[self._whole.column_of]

    def first_values(self, values: Floats) -> Floats:
        """The first stage's part of `values`, with NaN where no copy of a column has one."""
        places, first = self.first_places(), np.full(len(self._first_columns), np.nan)
        known = (places != NO_COLUMN) & ~np.isnan(values)
        first[places[known]] = values[known]
        own = values[self._whole.kept[self._first_columns]]
        return np.where(np.isnan(own), first, own)

    def constants(self) -> Floats:
        """The value of each of the model's columns that is fixed or unused, and NaN for others."""
        return self._whole.constant

    def solved_for(self) -> Ints:
        """The model's columns that a solve determines: those that are used, and not fixed."""
        whole = self._whole
        return np.flatnonzero((whole.column_of != NO_COLUMN) | ~np.isnan(whole.implied))

    def values(self, solution: Solution) -> Floats:
        """The value of each of the model's columns."""
        whole, program = self._whole, self._whole.program
        values = np.empty(len(whole.kept))
        values[self._first_columns] = solution.first
        for piece, recourse in zip(self._pieces, solution.recourse, strict=False):
            own = len(piece.columns) - piece.num_copies
            values[piece.columns[:own]] = recourse[:own]
        values = np.clip(program.rounded(values), program.lower, program.upper) + 0.0
        declared = np.where(np.isnan(whole.implied), whole.constant, whole.implied)
        free = whole.column_of != NO_COLUMN
        declared[free] = values[whole.column_of[free]]
        return declared

    def multipliers(self, solution: Solution, duals: Solution) -> tuple[Floats, Floats]:
        """The duals of the model's rows and the reduced costs of its columns.

        Each is the change in the user's objective for a unit more on a side or a bound.

        `duals` has an entry for each row of the first stage and of each block.
        """
        problem, whole, first = self.problem, self._whole, self._first_columns
        rows, reduced = np.zeros(len(whole.constraints)), np.zeros(len(whole.kept))
        rows[self._first_rows] = duals.first
        reduced[first] = problem.first.cost - duals.first @ problem.first.matrix
        for (block, columns, own_rows, _), values, own in zip(
            self._pieces, solution.recourse, duals.recourse, strict=False
        ):
            program = block.program
            rows[own_rows] = own[: len(own_rows)]
            slope = program.cost + (0 if program.hessian is None else program.hessian @ values)
            reduced[columns] += slope - own @ program.matrix
            reduced[first[block.linking]] -= own @ block.technology
        declared = np.append(reduced, 0.0)[whole.column_of]
        if whole.ties is not None:
            declared[whole.ties.columns] = whole.ties.spread(rows, self.values(solution))
        return problem.sense * rows + 0.0, problem.sense * declared + 0.0


def _sliced(
    extensive: Extensive,
    nonlinear: Nonlinear,
    incidence: Incidence,
    partition: Partition,
    sense: int,
    clock: Clock,
) -> tuple[Problem, list[SlicedBlock], Ints, Ints]:
    """The problem, the origin of each block, and the first stage's columns and rows.

    Formulas are the last blocks. They have no columns or rows, and so no origin.
    """
    whole = replace(extensive.program, cost=extensive.program.cost + nonlinear.cost)
    row_labels, group_labels = np.split(
        incidence.row_labels(partition.labels), [incidence.num_real_rows]
    )
    row_labels[~extensive.needed_rows()] = DROPPED
    if extensive.num_merged:
        row_labels[repeated_rows(whole, np.flatnonzero(row_labels == FIRST))] = DROPPED

    product_labels = group_labels[nonlinear.quadratic.groups]
    names = partition.names or _names(extensive, partition)
    names = names + _move_first_stage_products_to_blocks(
        product_labels, len(names), nonlinear, extensive
    )
    slicer = Slicer(whole, partition.labels, row_labels, len(names))
    pieces = cut_pieces(slicer, names, nonlinear.quadratic, product_labels, clock)

    blocks: list[Block | FunctionBlock] = [piece.block for piece in pieces]
    blocks += [
        FunctionBlock(function.name, slicer.positions[function.columns], function.evaluator)
        for function in nonlinear.functions
    ]
    problem = Problem(slicer.first(), blocks, extensive.offset + nonlinear.constant, sense)
    return problem, pieces, slicer.columns[FIRST], slicer.rows[FIRST]


def _names(extensive: Extensive, partition: Partition) -> list[str]:
    """Blocks found in the matrix are named after their first variable."""
    labels, firsts = np.unique(partition.labels, return_index=True)
    return [f"block of {extensive.declared[j]}" for j in extensive.kept[firsts[labels != FIRST]]]


def _move_first_stage_products_to_blocks(
    labels: Ints, num_blocks: int, nonlinear: Nonlinear, extensive: Extensive
) -> list[str]:
    """Relabel the products of first-stage columns into new blocks, and return their names."""
    homeless = labels == FIRST
    if not homeless.any():
        return []
    left, right = nonlinear.quadratic.left[homeless], nonlinear.quadratic.right[homeless]
    components = connect(left, right, len(extensive.variables))[left]
    _, firsts, numbers = np.unique(components, return_index=True, return_inverse=True)
    labels[homeless] = num_blocks + numbers
    return [f"quadratic cost of {extensive.variables[j]}" for j in left[firsts]]

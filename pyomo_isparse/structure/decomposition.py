"""From a `Model` to a `Problem` with blocks, and back to the model's columns and rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Block, Floats, FunctionBlock, Ints, Problem, Solution
from pyomo_isparse.structure.detection import find_blocks
from pyomo_isparse.structure.exactness import Exact, Expressions
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive, extensive_of
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition
from pyomo_isparse.structure.nonlinear import Nonlinear, sort_terms
from pyomo_isparse.structure.slicing import DROPPED, SlicedBlock, Slicer, cut_pieces, repeated_rows

#: Chooses the blocks of a model.
Finder = Callable[[Model, Extensive, Incidence, Clock], Partition]


class Auxiliary(NamedTuple):
    """The label of a column that stands for a part of a convex term. They are counted from 0."""

    number: int
    owner: Any

    def __str__(self) -> str:
        return f"a part of {self.owner}"


class Structure:
    """A model as a `problem` with blocks. Where columns are copies, one of them stands for all.

    "Variables" and "constraints" are the labels of the model's columns and rows.
    """

    def __init__(
        self,
        model: Model,
        clock: Clock,
        find: Finder = find_blocks,
        merge_copies: bool = True,
        shared: Iterable[int] = (),
    ) -> None:
        """`shared` is as in `sort_terms`."""
        extensive = extensive_of(model, clock, merge_copies=merge_copies)
        nonlinear = sort_terms(extensive, clock, shared)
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
        self.convex = nonlinear.convex
        self._expressions = None if self.convex is None else Expressions(self.convex, whole)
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
        """Likewise for rows. Those that have no constraint are left out."""
        padded = (np.append(piece.rows, np.full(piece.num_copies, -1)) for piece in self._pieces)
        rows = np.concatenate([self._first_rows, *padded])[places]
        return self._constraints(rows[rows >= 0])

    def _constraints(self, rows: Ints) -> list[Any]:
        labels = self._whole.constraints
        return [labels[row] for row in rows[rows < len(labels)].tolist()]

    def _variables(self, columns: Ints) -> list[Any]:
        declared, kept = self._whole.declared, self._whole.kept
        labels = list(map(declared.__getitem__, kept[columns[columns < len(kept)]].tolist()))
        for place in np.flatnonzero(columns >= len(kept)).tolist():
            labels.insert(place, self._auxiliaries[columns[place] - len(kept)])
        return labels

    @cached_property
    def _auxiliaries(self) -> list[Auxiliary]:
        assert self.convex is not None
        labels = {owner.number: owner.label for owner in self.convex.owners}
        return [
            Auxiliary(k, labels[own]) for k, own in enumerate(self.convex.column_owners.tolist())
        ]

    def constraints(self) -> Sequence[Any]:
        return self._whole.constraints

    def first_constraints(self) -> list[Any]:
        return [self._whole.constraints[i] for i in self._first_rows]

    def block_constraints(self, k: int) -> list[Any]:
        """The constraint behind each row of block k, less the last rows, which have none."""
        return self._constraints(self._pieces[k].rows) if k < len(self._pieces) else []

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
        whole, values = self._whole, self._extensive_values(solution)[0]
        values = values if self._expressions is None else self._expressions.defined(values)
        declared = np.where(np.isnan(whole.implied), whole.constant, whole.implied)
        free = whole.column_of != NO_COLUMN
        declared[free] = values[whole.column_of[free]]
        return declared

    def _extensive_values(self, solution: Solution) -> tuple[Floats, Floats]:
        """The values of the extensive form's columns, and those of the convex terms' new ones."""
        program, width = self._whole.program, len(self._whole.kept)
        values = np.empty(width + (len(self.convex.column_owners) if self.convex else 0))
        values[self._first_columns] = solution.first
        for piece, recourse in zip(self._pieces, solution.recourse, strict=False):
            own = len(piece.columns) - piece.num_copies
            values[piece.columns[:own]] = recourse[:own]
        real = np.clip(program.rounded(values[:width]), program.lower, program.upper) + 0.0
        return real, values[width:]

    def by_expressions(self, solution: Solution) -> Exact:
        """The solution as the user's expressions see it. Its `cost` is the whole objective."""
        problem, convex, (values, new) = self.problem, self.convex, self._extensive_values(solution)
        every = np.append(values, new)
        first = every[self._first_columns]
        total = problem.offset + problem.first.value(first)
        total += sum(piece.block.program.value(every[piece.columns]) for piece in self._pieces)
        for block in problem.blocks[len(self._pieces) :]:
            total += float(cast(FunctionBlock, block).function(first[None, block.linking])[0])
        if convex is None or self._expressions is None:
            return Exact(values, total, None, True)
        exact = self._expressions.exact(values)
        lifted = np.concatenate([np.append(values, 0.0)[convex.column_of], new])
        return exact._replace(cost=total - convex.offset - convex.added.value(lifted) + exact.cost)

    def multipliers(self, solution: Solution, duals: Solution) -> tuple[Floats, Floats]:
        """The duals of the model's rows and the reduced costs of its columns.

        Each is the change in the user's objective for a unit more on a side or a bound.

        `duals` has an entry for each row of the first stage and of each block.
        """
        problem, whole, first, convex = self.problem, self._whole, self._first_columns, self.convex
        height, width = len(whole.constraints), len(whole.kept)
        more = (len(convex.row_owners), len(convex.column_owners)) if convex else (0, 0)
        rows, reduced = np.zeros(height + more[0]), np.zeros(width + more[1])
        rows[self._first_rows] = duals.first
        reduced[first] = problem.first.cost - duals.first @ problem.first.matrix
        for (block, columns, own_rows, _), values, own in zip(
            self._pieces, solution.recourse, duals.recourse, strict=False
        ):
            rows[own_rows] = own[: len(own_rows)]
            reduced[columns] += block.program.reduced_costs(values, own)
            reduced[first[block.linking]] -= own @ block.technology
        declared, slopes = (
            np.append(reduced[:width], 0.0)[whole.column_of],
            np.zeros(len(whole.column_of)),
        )
        if convex is not None:
            lifted = np.append(self.values(solution), self._extensive_values(solution)[1])
            slopes = convex.added.reduced_costs(lifted, rows)
        rows = rows[:height]
        if whole.ties is not None:
            declared[whole.ties.columns] = whole.ties.spread(rows, self.values(solution), slopes)
        if convex is not None:
            rows = convex.undivided(rows, lifted)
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
    whole, labels = nonlinear.applied(extensive.program), partition.labels
    homes = incidence.row_labels(labels)
    names = partition.names or _names(extensive, partition)
    product_labels = homes[incidence.first_group + nonlinear.quadratic.groups]
    names = names + _move_first_stage_products_to_blocks(
        product_labels, len(names), nonlinear, extensive
    )
    for owner in nonlinear.convex.owners if nonlinear.convex else ():
        if homes[owner.number] == FIRST:  # the first stage is linear
            homes[owner.number] = len(names)
            names.append(str(owner.label))
    row_labels = np.where(extensive.needed_rows(), homes[: incidence.num_real_rows], DROPPED)
    if extensive.num_merged:
        row_labels[repeated_rows(whole, np.flatnonzero(row_labels == FIRST))] = DROPPED
    if (convex := nonlinear.convex) is not None:
        labels = np.append(labels, homes[convex.column_owners])
        row_labels = np.append(row_labels, homes[convex.row_owners])
    slicer = Slicer(whole, labels, row_labels, len(names))
    pieces = cut_pieces(slicer, names, nonlinear.quadratic, product_labels, clock)

    blocks: list[Block | FunctionBlock] = [piece.block for piece in pieces]
    blocks += [
        FunctionBlock(name, slicer.positions[columns], evaluator, summed=summed)
        for name, columns, evaluator, summed in nonlinear.functions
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

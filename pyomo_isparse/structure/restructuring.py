"""Seeks a better split for a problem in which detection has found none, or a poor one.

The problem is joined into one program and simplified. If that removes a row, such as one that
names the total cost, detection has a second try. Otherwise the program is cut through time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import ARGUMENT, VALUE
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import (
    Floats,
    Ints,
    Problem,
    Program,
    Solution,
    entry_rows,
    program_blocks,
)
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.base import Chain, Reduction
from pyomo_isparse.reductions.bounds import rows_as_bounds
from pyomo_isparse.reductions.budgets import with_budgets
from pyomo_isparse.reductions.definitions import substitute
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reductions.squares import Squared
from pyomo_isparse.structure.chains import WIDEST, Uncut, cut_chains
from pyomo_isparse.structure.detection import find_blocks
from pyomo_isparse.structure.extensive import NO_COLUMN, extensive_of
from pyomo_isparse.structure.incidence import FIRST, Incidence
from pyomo_isparse.structure.nonlinear import sort_terms
from pyomo_isparse.structure.slicing import Slicer

#: A split is lopsided if the first stage or one block has more than this share of the entries.
_POOR = 0.3
#: Totals of totals are substituted to this depth.
_DEPTH = 5

#: The last result of `cut_chains`, by a digest of the pattern of nonzeros that it rests on.
KnownPieces = dict[bytes, Ints | Uncut]


@dataclass(frozen=True, eq=False)
class Partitioned(Reduction):
    """A problem without blocks, divided into a first stage and blocks."""

    #: The given columns and rows, in the order of the first stage and then of each block.
    #: A block's copy of a first-stage column, and the row that ties it, have -1.
    columns: Ints
    rows: Ints

    def restore(self, solution: Solution) -> Solution:
        duals = solution.duals and Solution(_in_order(solution.duals, self.rows), [])
        return Solution(_in_order(solution, self.columns), [], duals)

    def carry(self, start: Solution) -> Floats:
        return start.first[self.columns[: len(self.problem.first.cost)]]


class Restructured(NamedTuple):
    """The result of `restructure`. Without a better split, the chain has no steps.

    Columns and rows are numbered as in the given problem: its first stage, and then each block.
    """

    chain: Chain
    #: The column behind each one of the new first stage, or NO_COLUMN for a budget.
    origins: Ints
    #: Whether the blocks are pieces of time, or else why they could not be.
    through_time: bool = False
    uncut: Uncut | None = None


def restructure(
    problem: Problem,
    clock: Clock,
    may_cut: bool,
    is_of_no_use: Callable[[Problem], object],
    known: KnownPieces | None = None,
) -> Restructured:
    """Split `problem` anew, unless the user chose its split. Only if `may_cut`, through time.

    `is_of_no_use` tells of a split that the plan would gain nothing by, however even it is.
    """

    def is_poor(split: Problem) -> bool:
        return _is_lopsided(split) or (may_cut and bool(is_of_no_use(split)))

    unchanged = Restructured(Chain(problem), np.arange(len(problem.first.cost)))
    has_rows = len(program_blocks(problem.blocks)) == len(problem.blocks)
    if not (problem.detected and has_rows and is_poor(problem)):
        return unchanged
    chain, origins, row_origins, substituted = _simplified(problem, clock)
    found, pattern = unchanged, _pattern(chain.problem.first)
    if substituted:
        step = _partitioned(chain.problem, _detected(pattern, clock), "part")
        if (count := len(step.problem.blocks)) > 2 * max(len(problem.blocks), 1):
            note = f"Substituted the variables that name totals, which leaves {count:,} blocks."
            found = _ended(chain, replace(step, note=note), origins)
    best = found.chain.problem
    if not may_cut or not is_poor(best) or _has_binary_links(best):
        return found
    pieces = _cones(chain.problem.first) or _pieces(pattern, clock, known)
    if isinstance(pieces, Uncut):
        reason, columns, rows = pieces
        if rows is None:
            rows = np.flatnonzero(np.diff(chain.problem.first.matrix[:, columns].indptr))
        rows = rows[rows < len(row_origins)]
        return found._replace(uncut=Uncut(reason, origins[columns], row_origins[rows]))
    pieces = _with_costs_in_pieces(chain.problem.first, pieces)
    chain = chain.then(with_budgets(chain.problem, pieces))
    budgets = len(chain.problem.first.cost) - len(pieces)
    step = _partitioned(chain.problem, np.append(pieces, np.full(budgets, FIRST)), "piece")
    note = (
        f"Cut through time into {len(step.problem.blocks):,} pieces. They share "
        f"{np.count_nonzero(pieces == FIRST):,} of the variables, and {budgets:,} budgets."
    )
    origins = np.append(origins, np.full(budgets, NO_COLUMN))
    return _ended(chain, replace(step, note=note), origins)._replace(through_time=True)


def _pattern(program: Program) -> Program:
    """A linear program with the same ties between columns: a row stands for each curve."""
    if (curves := program.curves) is None:
        return program
    sides = np.zeros(len(curves)), np.full(len(curves), np.inf)
    return program.linear_part().with_rows(curves.pattern(len(program.cost)), *sides)


def _cones(program: Program) -> Uncut | None:
    """The interior-point method takes only curves of one argument."""
    if (curves := program.curves) is None or not curves.has_scale.any():
        return None
    return Uncut("it has norms, cones or perspectives, in", curves[curves.has_scale].used_columns)


def _with_costs_in_pieces(program: Program, pieces: Ints) -> Ints:
    """A capacity's convex cost needs no column in the first stage, so it goes to a piece."""
    if program.curves is None:
        return pieces
    pieces, own = pieces.copy(), program.curves.columns[program.only_priced()]
    pieces[own[:, VALUE]] = pieces[own[:, [ARGUMENT, VALUE]]].max(axis=1, initial=0)
    return pieces


def _pieces(program: Program, clock: Clock, known: KnownPieces | None) -> Ints | Uncut:
    if known is None:
        return cut_chains(program, clock)
    matrix = program.matrix
    pattern = digest(matrix.indptr, matrix.indices, program.integer)
    if (pieces := known.get(pattern)) is None:
        known.clear()
        known[pattern] = pieces = cut_chains(program, clock)
    return pieces


def _has_binary_links(problem: Problem) -> bool:
    """Whether the problem's blocks depend on binaries alone, and so get I-sparse cuts uncut."""
    links = np.concatenate([np.empty(0, np.int64), *(block.linking for block in problem.blocks)])
    return bool(len(links) and problem.first.binary[links].all())


def _is_lopsided(problem: Problem) -> bool:
    first = problem.first
    sizes = [first.matrix.nnz + len(first.cost), *(block.size for block in problem.blocks)]
    return max(sizes) > _POOR * sum(sizes) or int((~first.integer).sum()) > WIDEST


def _simplified(problem: Problem, clock: Clock) -> tuple[Chain, Ints, Ints, bool]:
    """The steps to one simple program, its columns' and rows' origins, and if columns have gone."""
    whole = absorb(problem)
    meant = Problem(as_meant(whole.problem.first), [], problem.offset, problem.sense)
    squared = Squared.of(meant)
    bounded = rows_as_bounds(squared.problem)
    chain = Chain(problem).then(replace(whole, problem=meant)).then(squared).then(bounded)
    columns, height = squared.origins(), len(squared.problem.first.row_lower)
    rows = np.arange(height) if bounded is None else bounded.kept
    for _ in range(_DEPTH):
        clock.check()
        if (step := substitute(chain.problem)) is None:
            break
        chain, columns, rows = chain.then(step), columns[step.kept_columns], rows[step.kept_rows]
    rows = rows[rows < len(meant.first.row_lower)]  # those of the squares come last
    return chain, columns, rows, len(columns) < len(squared.problem.first.cost)


def _detected(program: Program, clock: Clock) -> Ints:
    """Each column's block, as detection finds it from the matrix alone."""
    height, width = program.matrix.shape
    model = Model(program, range(width), range(height), used=np.ones(width, bool))
    extensive = extensive_of(model, clock)
    incidence = Incidence(extensive, sort_terms(extensive, clock))
    return find_blocks(model, extensive, incidence, clock).labels


def _partitioned(problem: Problem, labels: Ints, noun: str) -> Partitioned:
    """Divide a problem by the `labels` of its columns. No row may have those of two blocks."""
    program, count = problem.first, int(labels.max(initial=FIRST)) + 1
    entries, row_labels = labels[program.matrix.indices], np.full(len(program.row_lower), FIRST)
    row_labels[entry_rows(program.matrix)[entries != FIRST]] = entries[entries != FIRST]
    slicer = Slicer(program, labels, row_labels, count)
    blocks, columns, rows = [], [slicer.columns[FIRST]], [slicer.rows[FIRST]]
    for k in range(count):
        piece, none = slicer.piece(k, f"{noun} {k + 1}"), np.empty(0, np.int64)
        if (curves := slicer.curves(k)) is not None:
            piece = slicer.with_nonlinear(piece, none, none, np.empty(0), curves)
        blocks.append(piece.block)
        columns += slicer.columns[k], np.full(piece.num_copies, -1)
        rows += slicer.rows[k], np.full(piece.num_copies, -1)
    divided = Problem(slicer.first(), blocks, problem.offset, problem.sense)
    return Partitioned(divided, np.concatenate(columns), np.concatenate(rows))


def _ended(chain: Chain, step: Partitioned, origins: Ints) -> Restructured:
    return Restructured(chain.then(step), origins[step.columns[: len(step.problem.first.cost)]])


def _in_order(values: Solution, places: Ints) -> Floats:
    ordered = np.empty(np.count_nonzero(places >= 0))
    ordered[places[places >= 0]] = np.concatenate([values.first, *values.recourse])[places >= 0]
    return ordered

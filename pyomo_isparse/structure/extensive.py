"""The whole model as one program, without its fixed variables and with its copies merged.

Two variables are copies when a row says that they are equal. Scenario models are often joined
in this way, and show their blocks only once each set of copies is one column.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.holding import snapped, touching
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.sources.pyomo.columns import Columns, Domains, round_inward
from pyomo_isparse.sources.pyomo.objective import Objective, Term
from pyomo_isparse.sources.pyomo.outline import Outline, listing
from pyomo_isparse.sources.pyomo.quadratics import affine_factors, expand
from pyomo_isparse.sources.pyomo.rows import Rows
from pyomo_isparse.structure.rounding import FixedTerms, without_rounding
from pyomo_isparse.structure.ties import Ties

#: In place of a column: the variable is a constant, or appears nowhere.
NO_COLUMN = -1


@dataclass(frozen=True, eq=False)
class Extensive:
    """`program` has a row for each of `constraints`, and a column for each of `variables`.

    `declared` lists all of the model's variables. For each, `column_of` holds its column, and
    `implied` the value that a fixed copy forces on it (NaN otherwise).
    """

    program: Program
    offset: float
    variables: list[Any]
    column_homes: Ints
    families: Ints
    constraints: list[Any]
    row_homes: Ints
    declared: list[Any]
    column_of: Ints
    implied: Floats
    num_merged: int
    ties: Ties | None

    def needed_rows(self) -> Flags:
        """All rows but those that have no variables and hold."""
        program = self.program
        empty = np.diff(program.matrix.indptr) == 0
        return ~empty | (program.row_lower > 0) | (program.row_upper < 0)

    def notes(self) -> list[str]:
        """Lines for the log."""
        notes = []
        if self.num_merged:
            notes.append(f"Merged {self.num_merged} variables into others that they equal.")
        crossed = np.flatnonzero(self.program.lower > self.program.upper)
        if len(crossed):
            names = listing([self.variables[j] for j in crossed])
            notes.append(f"No value fits the bounds, domain and equal variables of {names}.")
        return notes


def assemble(
    outline: Outline,
    columns: Columns,
    rows: Rows,
    objective: Objective,
    clock: Clock,
    *,
    merge_copies: bool,
) -> Extensive:
    count = len(columns)
    used = np.zeros(count, dtype=bool)
    used[rows.matrix.indices] = used[objective.columns] = True
    own = columns.domains(np.flatnonzero(used), clock)
    matrix = _tidy(rows.matrix, rows.matrix.indices, count)
    homes = np.array(columns.homes)
    leaders = _leaders(matrix, rows, own, homes) if merge_copies else np.arange(count)
    copies = np.flatnonzero(leaders != np.arange(count))
    shared = _intersect(own, leaders, copies)
    for copy in copies.tolist():
        homes[leaders[copy]] = outline.common_ancestor(homes[leaders[copy]], homes[copy])
    clock.check()

    # Copies that contradict their fixed value keep a column, whose crossed bounds show it.
    settled = shared.fixed & (shared.lower == shared.upper)
    for term in objective.terms:
        settled[leaders[list(term.columns)]] = False
    kept = np.flatnonzero((leaders == np.arange(count)) & ~settled)
    column_of = np.full(count, NO_COLUMN)
    column_of[kept] = np.arange(len(kept))
    column_of = column_of[leaders]
    constants = np.where(settled, shared.lower, 0.0)[leaders]

    cost = np.bincount(objective.columns, objective.coefficients, count).astype(float)
    ties = _ties(matrix, rows, own, leaders, cost, objective.terms, clock) if len(copies) else None
    shift = matrix @ constants
    written = np.where(own.fixed & settled[leaders], own.written, constants)
    fixed_terms = FixedTerms.of(matrix, constants, written)
    program = Program(
        cost=np.bincount(leaders, cost, count).astype(float)[kept],
        lower=shared.lower[kept],
        upper=shared.upper[kept],
        integer=shared.integer[kept],
        matrix=_renumbered(matrix, column_of, len(kept)),
        row_lower=rows.lower - shift,
        row_upper=rows.upper - shift,
    )
    return Extensive(
        program=without_rounding(program, fixed_terms),
        offset=objective.offset + float(cost @ constants),
        variables=[columns.variables[j] for j in kept.tolist()],
        column_homes=homes[kept],
        families=np.asarray(columns.families)[kept],
        constraints=rows.constraints,
        row_homes=rows.homes,
        declared=columns.variables,
        column_of=np.where(own.fixed, NO_COLUMN, column_of),
        implied=np.where(settled[leaders] & ~own.fixed, constants, np.nan),
        num_merged=int(np.count_nonzero(~own.fixed[copies])),
        ties=ties,
    )


def _tidy(matrix: csr_array, indices: Any, width: int) -> csr_array:
    """`matrix` on the given columns, sorted, summed and without zeros. It reuses the arrays."""
    tidy = csr_array((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], width))
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy


def _renumbered(matrix: csr_array, column_of: Ints, width: int) -> csr_array:
    matrix.data[(column_of == NO_COLUMN)[matrix.indices]] = 0.0
    matrix.eliminate_zeros()
    return _tidy(matrix, column_of.astype(matrix.indices.dtype)[matrix.indices], width)


def _equations(matrix: csr_array, rows: Rows) -> Ints:
    """The rows that say that two variables are equal."""
    pairs = np.flatnonzero((np.diff(matrix.indptr) == 2) & (rows.lower == 0) & (rows.upper == 0))
    starts = matrix.indptr[pairs]
    return pairs[matrix.data[starts] == -matrix.data[starts + 1]]


def _ties(
    matrix: csr_array,
    rows: Rows,
    own: Domains,
    leaders: Ints,
    cost: Floats,
    terms: list[Term],
    clock: Clock,
) -> Ties:
    copied = np.bincount(leaders)[leaders] > 1
    tied, equations = np.flatnonzero(copied), _equations(matrix, rows)
    equations = equations[copied[matrix.indices[matrix.indptr[equations]]]]
    curved = [t for t in terms if copied[list(t.columns)].any() and affine_factors(t) is not None]
    quadratic = expand(curved, np.arange(len(cost)), len(cost), clock)
    slopes = (cost + quadratic.cost)[tied], csr_array(quadratic.hessian()[tied])
    columns = csc_array(matrix[:, tied]), *slopes, own.lower[tied], own.upper[tied]
    return Ties(tied, leaders[tied], *columns, (own.fixed | own.integer)[tied], equations)


def _leaders(matrix: csr_array, rows: Rows, domains: Domains, homes: Ints) -> Ints:
    """For each variable, the copy that stands for it: a free one, and as far out as can be."""
    count = matrix.shape[1]
    starts = matrix.indptr[_equations(matrix, rows)]
    one, other = matrix.indices[starts], matrix.indices[starts + 1]
    if not len(starts):
        return np.arange(count)
    ties = csr_array((np.ones(len(starts)), (one, other)), shape=(count, count))
    _, classes = connected_components(ties, directed=False)
    order = np.lexsort((homes, ~domains.integer, domains.fixed))
    _, firsts = np.unique(classes[order], return_index=True)
    leaders = order[firsts][classes]
    # Where every copy is fixed, the rows stay as they are: they hold or they do not.
    return np.where(domains.fixed[leaders], np.arange(count), leaders)


def _intersect(own: Domains, leaders: Ints, copies: Ints) -> Domains:
    """The domains, with each leader's cut down to what all of its copies allow."""
    lower, upper = own.lower.copy(), own.upper.copy()
    integer, fixed = own.integer.copy(), own.fixed.copy()
    np.logical_or.at(integer, leaders[copies], own.integer[copies])
    np.logical_or.at(fixed, leaders[copies], own.fixed[copies])
    free, held = copies[~own.fixed[copies]], copies[own.fixed[copies]]
    np.maximum.at(lower, leaders[free], own.lower[free])
    np.minimum.at(upper, leaders[free], own.upper[free])
    if len(held):
        at = leaders[held]
        ends = np.array([own.lower[held], own.upper[held]])
        least, most = snapped(ends, lower[at], upper[at], integer[at])
        np.maximum.at(lower, at, least)
        np.minimum.at(upper, at, most)
    lower, upper = round_inward(lower, upper, integer)
    integer |= fixed & (lower == np.round(lower))
    lower = np.where(touching(lower, upper), upper, lower)
    return Domains(lower, upper, integer, fixed, own.written)

"""The whole model as one program, without its fixed variables and with its copies merged.

Two variables are copies when a row says that they are equal. Scenario models are often joined
in this way, and show their blocks only once each set of copies is one column.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import OBJECTIVE, Term, product_term
from pyomo_isparse.core.holding import snapped, touching
from pyomo_isparse.core.model import LazyLabels, Model, Nesting, first_few, round_inward
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.quadratics import affine_factors, expand
from pyomo_isparse.structure.rounding import FixedTerms, without_rounding
from pyomo_isparse.structure.ties import Ties

#: In place of a column: the variable is a constant, or appears nowhere.
NO_COLUMN = -1


class Domains(NamedTuple):
    """Bounds and integrality by column.

    A fixed variable has its value, without a solver's rounding, as both bounds.
    """

    lower: Floats
    upper: Floats
    integer: Flags
    fixed: Flags
    #: The values of the fixed variables as they stand in the model, and 0 for the others.
    written: Floats

    @staticmethod
    def of(lower: Floats, upper: Floats, integer: Flags, given: Floats) -> Domains:
        """`given` holds the values of the fixed variables, and NaN for the others."""
        fixed = ~np.isnan(given)
        lower, upper, integer = lower.astype(float), upper.astype(float), integer.copy()
        values = snapped(given[fixed], lower[fixed], upper[fixed], integer[fixed])
        lower[fixed] = upper[fixed] = values
        # HiGHS calls an integer variable that is fixed at a fraction infeasible, and so do we.
        integer[fixed] &= values != np.round(values)
        written = np.where(fixed, given, 0.0)
        return Domains(*round_inward(lower, upper, integer), integer, fixed, written)


@dataclass(frozen=True, eq=False)
class Extensive:
    """`program` has a row for each of `constraints`, and a column for each of `variables`.

    `declared` labels all of the model's columns, and `kept` lists those that `program` has. For
    each declared one, `column_of` holds its column here, `implied` the value that a fixed copy
    forces on it (NaN otherwise), and `constant` its value if it is fixed or unused (or NaN).
    """

    program: Program
    offset: float
    #: The nonlinear terms of the objective and the rows, in the declared columns.
    terms: list[Term]
    constraints: Sequence[Any]
    families: Ints
    nesting: Nesting
    declared: Sequence[Any]
    kept: Ints
    column_of: Ints
    implied: Floats
    constant: Floats
    num_merged: int
    ties: Ties | None

    @property
    def variables(self) -> Sequence[Any]:
        # Not stored, since a transformed model holds this object and must clone and pickle.
        return LazyLabels(len(self.kept), lambda column: self.declared[self.kept[column]])

    def needed_rows(self) -> Flags:
        """Which rows a solve needs: all but those that have no variables and hold."""
        program = self.program
        empty = np.diff(program.matrix.indptr) == 0
        empty[nonlinear_rows(self.terms)] = False
        return ~empty | (program.row_lower > 0) | (program.row_upper < 0)

    def notes(self) -> list[str]:
        """Lines for the log on merged copies and on crossed bounds."""
        notes = []
        if self.num_merged:
            notes.append(f"Merged {self.num_merged} variables into others that they equal.")
        crossed = np.flatnonzero(self.program.lower > self.program.upper)
        if len(crossed):
            names = first_few(self.variables, crossed)
            notes.append(f"No value fits the bounds, domain and equal variables of {names}.")
        return notes


def extensive_of(model: Model, clock: Clock, *, merge_copies: bool = False) -> Extensive:
    """Check the model's numbers, and take out its fixed and unused columns."""
    model.check()
    given, labels = model.program, model.columns
    terms = [*model.terms, *(product_term(*product, labels) for product in model.products())]
    count, nonlinear = len(labels), nonlinear_rows(terms)
    given = linear_rows_of(given, nonlinear)
    own = _domains(model, terms)
    matrix = given.matrix.astype(float)
    matrix = _tidy(matrix, matrix.indices, count)
    nesting = model.declared_blocks()
    homes = nesting.column_homes.copy()
    leaders = _leaders(matrix, given, own, homes) if merge_copies else np.arange(count)
    copies = np.flatnonzero(leaders != np.arange(count))
    shared = _intersect(own, leaders, copies)
    for copy in copies[homes[copies] != homes[leaders[copies]]].tolist():
        homes[leaders[copy]] = nesting.common_ancestor(homes[leaders[copy]], homes[copy])
    clock.check()

    # Copies that contradict their fixed value keep a column, whose crossed bounds show it.
    settled = shared.fixed & (shared.lower == shared.upper)
    for term in terms:
        settled[leaders[list(term.columns)]] = False
    kept = np.flatnonzero((leaders == np.arange(count)) & ~settled)
    column_of = np.full(count, NO_COLUMN)
    column_of[kept] = np.arange(len(kept))
    column_of = column_of[leaders]
    constants = np.where(settled, shared.lower, 0.0)[leaders]

    cost = given.cost
    ties = _ties(matrix, given, own, leaders, cost, terms, clock) if len(copies) else None
    shift = matrix @ constants
    written = np.where(own.fixed & settled[leaders], own.written, constants)
    fixed_terms = FixedTerms.of(matrix, constants, written)
    program = Program(
        cost=np.bincount(leaders, cost, count).astype(float)[kept],
        lower=shared.lower[kept],
        upper=shared.upper[kept],
        integer=shared.integer[kept],
        matrix=_renumbered(matrix, column_of, len(kept)),
        row_lower=given.row_lower - shift,
        row_upper=given.row_upper - shift,
    )
    program = without_rounding(program, fixed_terms)
    if len(nonlinear):
        sides = np.array([program.row_lower, program.row_upper])
        as_given = np.array([model.program.row_lower, model.program.row_upper]) - shift
        sides[:, nonlinear] = as_given[:, nonlinear]
        program = replace(program, row_lower=sides[0], row_upper=sides[1])
    return Extensive(
        program=program,
        offset=model.offset + float(cost @ constants),
        terms=terms,
        constraints=model.rows,
        families=np.zeros_like(kept) if model.families is None else model.families[kept],
        nesting=nesting._replace(column_homes=homes[kept]),
        declared=labels,
        kept=kept,
        column_of=np.where(own.fixed, NO_COLUMN, column_of),
        implied=np.where(settled[leaders] & ~own.fixed, constants, np.nan),
        constant=np.where(own.fixed, own.lower, np.nan),
        num_merged=int(np.count_nonzero(~own.fixed[copies])),
        ties=ties,
    )


def nonlinear_rows(terms: Sequence[Term]) -> Ints:
    return np.unique(np.array([term.row for term in terms if term.row != OBJECTIVE], np.int64))


def linear_rows_of(program: Program, nonlinear: Ints) -> Program:
    """`program` with no sides on the `nonlinear` rows, of which its matrix has only a part."""
    if not len(nonlinear):
        return program
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    lower[nonlinear], upper[nonlinear] = -np.inf, np.inf
    return replace(program, row_lower=lower, row_upper=upper)


def _domains(model: Model, terms: list[Term]) -> Domains:
    """The columns' domains. An unused column is fixed at its value that is nearest to zero."""
    program, used = model.program, model.used
    lower, upper = round_inward(program.lower, program.upper, program.integer)
    if used is None:
        used = (program.cost != 0) | (lower > upper)
        used[program.matrix.indices] = used[[j for term in terms for j in term.columns]] = True
    fixed = np.nan if model.fixed is None else model.fixed
    fixed = np.where(used, fixed, np.clip(0.0, lower, upper))
    return Domains.of(program.lower, program.upper, program.integer, fixed)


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


def copy_rows(matrix: csr_array, given: Program) -> Ints:
    """The rows that say that two variables are equal. `matrix` is that of `given`, tidied."""
    zero = (given.row_lower == 0) & (given.row_upper == 0)
    pairs = np.flatnonzero((np.diff(matrix.indptr) == 2) & zero)
    starts = matrix.indptr[pairs]
    return pairs[matrix.data[starts] == -matrix.data[starts + 1]]


def _ties(
    matrix: csr_array,
    given: Program,
    own: Domains,
    leaders: Ints,
    cost: Floats,
    terms: list[Term],
    clock: Clock,
) -> Ties:
    copied = np.bincount(leaders)[leaders] > 1
    tied, equations = np.flatnonzero(copied), copy_rows(matrix, given)
    equations = equations[copied[matrix.indices[matrix.indptr[equations]]]]
    curved = [t for t in terms if t.row == OBJECTIVE and copied[list(t.columns)].any()]
    products = [(t.factor, t.call) for t in curved if affine_factors(t.call)]
    quadratic = expand(products, np.arange(len(cost)), len(cost), clock)
    slopes = (cost + quadratic.cost)[tied], csr_array(quadratic.hessian()[tied])
    columns = csc_array(matrix[:, tied]), *slopes, own.lower[tied], own.upper[tied]
    return Ties(tied, leaders[tied], *columns, (own.fixed | own.integer)[tied], equations)


def _leaders(matrix: csr_array, given: Program, domains: Domains, homes: Ints) -> Ints:
    """For each variable, the copy that stands for it: a free one, in the outermost block."""
    count = matrix.shape[1]
    starts = matrix.indptr[copy_rows(matrix, given)]
    one, other = matrix.indices[starts], matrix.indices[starts + 1]
    if not len(starts):
        return np.arange(count)
    classes = connect(one, other, count)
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

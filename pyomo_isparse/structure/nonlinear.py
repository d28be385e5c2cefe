"""Sorts the nonlinear terms into functions of binaries, a convex quadratic, and convex terms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import triu

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import OBJECTIVE, Evaluator, Formula, Term, product_term
from pyomo_isparse.core.problem import MAX_SUPPORT, Floats, Ints, Program
from pyomo_isparse.errors import ModelError
from pyomo_isparse.structure.convex_terms import ConvexTerms, convex_terms
from pyomo_isparse.structure.convexity import concave_sum
from pyomo_isparse.structure.extensive import Extensive
from pyomo_isparse.structure.quadratics import Quadratic, affine_factors, concave_column, expand


class Function(NamedTuple):
    """The sum of the terms on one set of binaries, whose columns are sorted."""

    name: str
    columns: Ints
    evaluator: Evaluator
    #: As in `FunctionBlock`.
    summed: Floats | None = None


class Nonlinear(NamedTuple):
    """The objective's terms, as constant + cost x + functions + the products of `quadratic`.

    `convex` has the objective's other terms, and those of the rows.
    """

    constant: float
    cost: Floats
    functions: list[Function]
    quadratic: Quadratic
    convex: ConvexTerms | None = None

    def applied(self, program: Program) -> Program:
        """The extensive form's `program` with all terms but the functions and the products."""
        program = replace(program, cost=program.cost + self.cost)
        return program if self.convex is None else self.convex.applied(program)

    def as_one(self, program: Program) -> Program:
        """As `applied`, with the products as a Hessian."""
        program, hessian = self.applied(program), self.quadratic.hessian()
        hessian.resize((len(program.cost),) * 2)
        return replace(program, hessian=hessian if hessian.nnz else None)


def sort_terms(extensive: Extensive, clock: Clock, shared: Iterable[int] = ()) -> Nonlinear:
    """Sort the terms. One that is neither in few binaries nor proved convex is an error.

    Where the model is only a part of a problem, `shared` are the declared columns that others use.
    """
    binary, constant = extensive.program.binary, 0.0
    narrow, wide, continuous, others = (list[Term]() for _ in range(4))
    for term in extensive.terms:
        clock.check()
        support = _support(term, extensive)
        quadratic, in_binaries = affine_factors(term.call), all(binary[j] for j in support)
        if term.row != OBJECTIVE:
            others.append(term)
        elif not support:
            constant += _constant_value(term)
        elif in_binaries and len(support) <= MAX_SUPPORT:
            narrow.append(term)
        elif quadratic:
            (wide if in_binaries else continuous).append(term)
        else:
            others.append(term)
    quadratic_part, narrow = _convex_part(continuous, narrow, extensive, clock)
    pairs = _expanded(wide, extensive, clock)
    hessian = pairs.hessian()
    functions = _functions(narrow + _products(hessian, extensive, clock), extensive, clock)
    concave, others = _concave_sums(others, extensive, clock)
    convex = convex_terms(others, extensive, clock, shared)
    return Nonlinear(
        constant + quadratic_part.constant + pairs.constant + (convex.offset if convex else 0.0),
        # The square of a binary is the binary itself.
        quadratic_part.cost + pairs.cost + hessian.diagonal() / 2,
        functions + concave,
        quadratic_part,
        convex,
    )


def _expanded(terms: list[Term], extensive: Extensive, clock: Clock) -> Quadratic:
    products = [(term.factor, term.call) for term in terms]
    return expand(products, extensive.column_of, len(extensive.kept), clock)


def _concave_sums(
    terms: list[Term], extensive: Extensive, clock: Clock
) -> tuple[list[Function], list[Term]]:
    """The objective's terms that are concave functions of one sum of binaries, and the rest."""
    program, functions, rest = extensive.program, list[Function](), list[Term]()
    for term in terms:
        clock.check()
        formula, total = Formula(calls=[(term.factor, term.call)]), None
        if term.row == OBJECTIVE and program.binary[extensive.column_of[list(term.columns)]].all():
            total = concave_sum(formula, clock)
        if total is None:
            rest.append(term)
            continue
        columns, places = np.unique(extensive.column_of[list(total)], return_inverse=True)
        evaluator = Evaluator(formula, dict(zip(total, places.tolist(), strict=True)))
        summed = np.bincount(places, list(total.values())).astype(float)
        functions.append(Function(str(term.label), columns, evaluator, summed))
    return functions, rest


def _support(term: Term, extensive: Extensive) -> frozenset[int]:
    return frozenset(int(extensive.column_of[column]) for column in term.columns)


def _constant_value(term: Term) -> float:
    """The value of a term whose variables cancel."""
    evaluator = Evaluator(Formula(calls=[(term.factor, term.call)]), {0: 0})
    value = float(evaluator(np.zeros((1, 1)))[0])
    if not np.isfinite(value):
        raise ModelError(f"The objective's term {term.label} is undefined. Correct its data.")
    return value


def _convex_part(
    terms: list[Term], narrow: list[Term], extensive: Extensive, clock: Clock
) -> tuple[Quadratic, list[Term]]:
    """The checked sum of `terms`, and what is left of the terms in binaries alone.

    These are drawn in only if convexity needs them, as when (y - x)**2 is written out.
    """
    quadratic = _expanded(terms, extensive, clock)
    column = concave_column(quadratic.hessian())
    if column is None:
        return quadratic, narrow
    reached = frozenset().union(*(_support(term, extensive) for term in terms))
    drawn = list(terms)
    left: list[Term] = []
    for term in narrow:
        fits = affine_factors(term.call) is not None and _support(term, extensive) <= reached
        (drawn if fits else left).append(term)
    quadratic = _expanded(drawn, extensive, clock)
    if concave_column(quadratic.hessian()) is None:
        return quadratic, left
    suspects = [term for term in terms if column in _support(term, extensive)]
    culprit = min(suspects, key=lambda term: (len(term.columns) == 1, term.factor))
    raise ModelError(
        f"The objective is nonconvex in '{extensive.variables[column]}': see its term "
        f"{culprit.label}. A quadratic must be convex when minimising and concave when "
        "maximising, unless all its variables are binary. Linearise the term."
    )


def _products(hessian: Any, extensive: Extensive, clock: Clock) -> list[Term]:
    """A term for each product of two different binaries."""
    upper = triu(hessian, k=1).tocoo()
    if not upper.nnz:
        return []
    declared = extensive.kept.tolist()
    terms = []
    for one, other, factor in zip(upper.row, upper.col, upper.data.tolist(), strict=True):
        clock.check()
        terms.append(product_term(factor, declared[one], declared[other], extensive.declared))
    return terms


def _functions(terms: list[Term], extensive: Extensive, clock: Clock) -> list[Function]:
    by_support: dict[frozenset[int], list[Term]] = {}
    for term in terms:
        by_support.setdefault(_support(term, extensive), []).append(term)
    functions = []
    for support, alike in by_support.items():
        clock.check()
        columns = sorted(support)
        formula = Formula(calls=[(term.factor, term.call) for term in alike])
        positions = {j: columns.index(extensive.column_of[j]) for j in formula.columns()}
        name = str(alike[0].label)
        if len(alike) > 1:
            name += f" (and {len(alike) - 1} more in the same variables)"
        functions.append(Function(name, np.array(columns), Evaluator(formula, positions)))
    return functions

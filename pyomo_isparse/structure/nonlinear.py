"""Sorts the objective's nonlinear terms into functions of binaries and a convex quadratic."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import triu

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Evaluator, Formula, Term, product_term
from pyomo_isparse.core.problem import MAX_SUPPORT, Floats, Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.structure.extensive import Extensive
from pyomo_isparse.structure.quadratics import Quadratic, affine_factors, concave_column, expand


class Function(NamedTuple):
    """The sum of the terms on one set of binaries, whose columns are sorted."""

    name: str
    columns: Ints
    evaluator: Evaluator


class Nonlinear(NamedTuple):
    """The objective's terms, as constant + cost x + functions + the products of `quadratic`."""

    constant: float
    cost: Floats
    functions: list[Function]
    quadratic: Quadratic


def sort_terms(extensive: Extensive, clock: Clock) -> Nonlinear:
    """Sort the terms. One that is neither in few binaries nor a convex quadratic is an error."""
    binary = extensive.program.binary
    narrow, wide, continuous, constant = [], [], [], 0.0
    for term in extensive.terms:
        clock.check()
        support = _support(term, extensive)
        quadratic = affine_factors(term) is not None
        if not support:
            constant += _constant_value(term)
        elif not all(binary[column] for column in support):
            if not quadratic:
                raise _not_binary(term, extensive.variables[min(support, key=binary.__getitem__)])
            continuous.append(term)
        elif len(support) <= MAX_SUPPORT:
            narrow.append(term)
        elif quadratic:
            wide.append(term)
        else:
            raise ModelError(
                f"The objective's term {term.label} has {len(support)} binaries, and the limit is "
                f"{MAX_SUPPORT}. Write it as a sum of narrower terms, or linearise it."
            )
    convex, narrow = _convex_part(continuous, narrow, extensive, clock)
    pairs = expand(wide, extensive.column_of, len(binary), clock)
    hessian = pairs.hessian()
    return Nonlinear(
        constant + convex.constant + pairs.constant,
        # The square of a binary is the binary itself.
        convex.cost + pairs.cost + hessian.diagonal() / 2,
        _functions(narrow + _products(hessian, extensive, clock), extensive, clock),
        convex,
    )


def _support(term: Term, extensive: Extensive) -> frozenset[int]:
    return frozenset(int(extensive.column_of[column]) for column in term.columns)


def _constant_value(term: Term) -> float:
    """The value of a term whose variables cancel."""
    evaluator = Evaluator(Formula(calls=[(term.factor, term.call)]), {0: 0})
    value = float(evaluator(np.zeros((1, 1)))[0])
    if not np.isfinite(value):
        raise ModelError(f"The objective's term {term.label} is undefined. Correct its data.")
    return value


def _not_binary(term: Term, variable: Any) -> ModelError:
    return ModelError(
        f"The objective's term {term.label} is nonlinear in '{variable}', which is not "
        "binary. Only convex quadratic terms may hold such variables: linearise it."
    )


def _convex_part(
    terms: list[Term], narrow: list[Term], extensive: Extensive, clock: Clock
) -> tuple[Quadratic, list[Term]]:
    """The checked sum of `terms`, and what is left of the terms in binaries alone.

    These are drawn in only if convexity needs them, as when (y - x)**2 is written out.
    """
    size = len(extensive.variables)
    quadratic = expand(terms, extensive.column_of, size, clock)
    column = concave_column(quadratic.hessian())
    if column is None:
        return quadratic, narrow
    reached = frozenset().union(*(_support(term, extensive) for term in terms))
    drawn = list(terms)
    left: list[Term] = []
    for term in narrow:
        fits = affine_factors(term) is not None and _support(term, extensive) <= reached
        (drawn if fits else left).append(term)
    quadratic = expand(drawn, extensive.column_of, size, clock)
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

"""Reads the objective as a linear part and a list of nonlinear terms, always minimising."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Formula, Term
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.formulas import FormulaParser
from pyomo_isparse.sources.pyomo.walker import NonlinearPart, Walker, evaluating, excerpt


class Excerpt(NamedTuple):
    """The label of a nonlinear term: its expression, and the named Expression that holds it."""

    expression: Any
    source: Any

    def __str__(self) -> str:
        text = excerpt(self.expression)
        return text if self.source is None else f"{text} in '{self.source.name}'"


class Objective(NamedTuple):
    """The objective to minimise: offset + the sum of coefficients * columns + the terms.

    `columns` has every variable that it mentions, even at no cost, and may list one twice.
    """

    sense: int
    offset: float
    columns: Ints
    coefficients: Floats
    terms: list[Term]


NO_OBJECTIVE = Objective(1, 0.0, np.zeros(0, dtype=np.int64), np.zeros(0), [])


def read_objective(objective: Any, columns: Columns, clock: Clock) -> Objective:
    owner = f"Objective '{objective.name}'"
    if objective.expr is None:
        raise ModelError(f"{owner} has no expression. Give it one.")
    sense = int(objective.sense)
    walker, parser, terms = Walker(), FormulaParser(columns), []
    with evaluating(owner, objective.expr):
        offset = walker.add(objective.expr, float(sense))
        for found in walker.nonlinear:
            clock.check()
            terms.append(_parse(found, parser, owner))
    coefficients = np.array(walker.coefficients + [0.0] * len(parser.seen))
    for entry in np.flatnonzero(~np.isfinite(coefficients))[:1]:
        raise ModelError(
            f"{owner} has a NaN or infinite coefficient on '{walker.variables[entry].name}'. "
            "Correct its data."
        )
    if not math.isfinite(offset):
        raise ModelError(f"{owner} has a NaN or infinite constant. Correct its data.")
    listed = np.array(columns.of(walker.variables) + sorted(parser.seen), dtype=np.int64)
    return Objective(sense, offset, listed, coefficients, terms)


def _parse(found: NonlinearPart, parser: FormulaParser, owner: str) -> Term:
    try:
        call = parser.call(found.expression)
    except RecursionError:
        raise ModelError(
            f"{owner} has a term that is nested too deeply: {excerpt(found.expression)}. "
            "Write it as a sum of smaller terms, or linearise it."
        ) from None
    formula = Formula(calls=[(found.factor, call)])
    term = Term(found.factor, call, formula.columns(), Excerpt(found.expression, found.source))
    if not formula.is_finite():
        raise ModelError(f"{owner} has NaN or infinite data in {term.label}. Correct its data.")
    return term

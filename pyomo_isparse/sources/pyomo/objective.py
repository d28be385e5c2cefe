"""Reads the objective as a linear part and a list of nonlinear terms, always minimising."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Term
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.formulas import FormulaParser
from pyomo_isparse.sources.pyomo.walker import Walker, evaluating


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
            terms.append(parser.term(found, owner))
    coefficients = np.array(walker.coefficients + [0.0] * len(parser.seen), float)
    for entry in np.flatnonzero(~np.isfinite(coefficients))[:1]:
        raise ModelError(
            f"{owner} has a NaN or infinite coefficient on '{walker.variables[entry].name}'. "
            "Correct its data."
        )
    if not math.isfinite(offset):
        raise ModelError(f"{owner} has a NaN or infinite constant. Correct its data.")
    listed = np.append(columns.of(walker.variables), np.array(sorted(parser.seen), np.int64))
    return Objective(sense, offset, listed, coefficients, terms)

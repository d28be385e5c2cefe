"""A stage's sides as the user wrote them, before any rounding is forgiven.

Policy files hold digests of these numbers, so a change here makes saved policies look out of date.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Flags, Floats
from pyomo_isparse.core.tolerances import CANCELLATION, SOLVER_PRIMAL, ZERO


class DigestedSides(NamedTuple):
    """The rows' sides, with the fixed variables' terms moved there."""

    lower: Floats
    upper: Floats
    #: All rows but those that have no variables and hold.
    needed: Flags
    #: The values of the fixed variables that were moved, and 0 for the others.
    values: Floats

    @staticmethod
    def of(model: Model) -> DigestedSides:
        assert model.fixed is not None
        program, fixed, values = model.program, ~np.isnan(model.fixed), np.nan_to_num(model.fixed)
        for term in model.terms:
            values[list(term.columns)] = 0.0
        matrix = program.matrix.copy()
        matrix.sum_duplicates()
        shift, empty = matrix @ values, abs(matrix) @ ~fixed == 0
        lower, upper = program.row_lower - shift, program.row_upper - shift
        error = CANCELLATION * (abs(matrix) @ np.abs(values)) * empty
        lower[(lower > SOLVER_PRIMAL) & (lower <= error)] = 0.0
        upper[(upper < -SOLVER_PRIMAL) & (upper >= -error)] = 0.0
        needed = ~empty | (lower > ZERO) | (upper < -ZERO)
        return DigestedSides(lower, upper, needed, values)

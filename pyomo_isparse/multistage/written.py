"""A stage's sides and constant as the user wrote them, before any rounding is forgiven.

Policy files hold digests of these numbers, so a change here makes saved policies look out of date.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats
from pyomo_isparse.core.tolerances import CANCELLATION, SOLVER_PRIMAL, ZERO
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.objective import Objective
from pyomo_isparse.sources.pyomo.rows import Rows


class DigestedSides(NamedTuple):
    """The rows' sides and the objective's constant, with the fixed variables' terms moved there."""

    lower: Floats
    upper: Floats
    #: All rows but those that have no variables and hold.
    needed: Flags
    offset: float

    @staticmethod
    def of(columns: Columns, rows: Rows, objective: Objective) -> DigestedSides:
        fixed = np.array([one.fixed for one in columns.variables], bool)
        values = np.array([one.value if one.fixed else 0.0 for one in columns.variables], float)
        values[~np.isfinite(values)] = 0.0
        for term in objective.terms:
            values[list(term.columns)] = 0.0
        matrix = rows.matrix.copy()
        matrix.sum_duplicates()
        shift, empty = matrix @ values, abs(matrix) @ ~fixed == 0
        lower, upper = rows.lower - shift, rows.upper - shift
        error = CANCELLATION * (abs(matrix) @ np.abs(values)) * empty
        lower[(lower > SOLVER_PRIMAL) & (lower <= error)] = 0.0
        upper[(upper < -SOLVER_PRIMAL) & (upper >= -error)] = 0.0
        cost = np.bincount(objective.columns, objective.coefficients, len(values)).astype(float)
        needed = ~empty | (lower > ZERO) | (upper < -ZERO)
        return DigestedSides(lower, upper, needed, objective.offset + float(cost @ values))

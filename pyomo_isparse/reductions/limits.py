"""Bounds as their authors mean them: 1e20 is no limit, and 0.1 + 0.2 does not exceed 0.3."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.holding import holds, touching
from pyomo_isparse.core.problem import Floats, Program, entry_rows
from pyomo_isparse.core.tolerances import NO_LIMIT


def as_meant(program: Program, technology: csr_array | None = None) -> Program:
    """`program` with huge limits made infinite, and limits that cross by rounding made equal.

    A row's side is no limit only if the row's variables would have to be huge to reach it.
    """
    columns, rows = (program.lower, program.upper), (program.row_lower, program.row_upper)
    empty = np.diff(program.matrix.indptr) == 0
    if technology is not None:
        empty &= np.diff(technology.indptr) == 0
    if _are_ordinary(*columns) and _are_ordinary(*rows) and not empty.any():
        return program
    steepest = np.ones(len(program.row_lower))
    for matrix in program.matrix, *([] if technology is None else [technology]):
        np.maximum.at(steepest, entry_rows(matrix), np.abs(matrix.data))
    lower, upper = _meant(*columns, NO_LIMIT)
    row_lower, row_upper = _meant(*rows, NO_LIMIT * steepest)
    # A row of fixed variables may miss by what the solver that gave their values allowed.
    idle = empty & holds(np.zeros(len(empty)), row_lower, row_upper)
    row_lower, row_upper = np.where(idle, -np.inf, row_lower), np.where(idle, np.inf, row_upper)
    return replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def _are_ordinary(lower: Floats, upper: Floats) -> bool:
    far = np.concatenate([-lower, upper])
    return not ((lower > upper).any() or (far[far >= NO_LIMIT] < np.inf).any())


def _meant(lower: Floats, upper: Floats, far: Floats | float) -> tuple[Floats, Floats]:
    """Limits beyond `far` become infinite, unless both are far in the same direction."""
    lower = np.where(touching(lower, upper), upper, lower)
    return (
        np.where((lower <= -far) & (upper > -far), -np.inf, lower),
        np.where((upper >= far) & (lower < far), np.inf, upper),
    )

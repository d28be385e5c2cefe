"""A small block as dense arrays, in which only bounds depend on the first stage."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.reductions.implied import Recourse


class Dense(NamedTuple):
    """A scaled block. Bounds cover columns, then rows; their last axis is (slopes, constant)."""

    matrix: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    unit: float


def dense_form(recourse: Recourse) -> Dense:
    """The block as dense arrays, without its parallel rows, and scaled to entries near 1."""
    program = recourse.program
    matrix, links = program.matrix.toarray(), recourse.technology.toarray()
    count, size = len(program.cost), links.shape[1]
    slopes = np.vstack([np.zeros((count, size)), -links])
    lower = np.column_stack([slopes, np.concatenate([program.lower, program.row_lower])])
    upper = np.column_stack([slopes, np.concatenate([program.upper, program.row_upper])])
    moving = np.flatnonzero(recourse.switch >= 0)
    upper[moving, recourse.switch[moving]] = recourse.step[moving]

    # A row gives its sides to an earlier multiple of it, or to its only column, if they are free.
    kept = np.ones(len(lower), bool)
    shapes: dict[bytes, tuple[Any, float]] = {}
    for row in np.flatnonzero(matrix.any(axis=1)):
        used = np.flatnonzero(matrix[row])
        lead = matrix[row, used[0]]
        shape = (matrix[row] / lead + 0.0).tobytes()
        v, first = shapes.setdefault(
            shape, (count + row, lead) if used[1:].size else (used[0], 1.0)
        )
        sides = lower[count + row] * first / lead, upper[count + row] * first / lead
        pairs = zip((lower, upper), sides if first / lead > 0 else sides[::-1], strict=True)
        finite = [(bounds, side) for bounds, side in pairs if math.isfinite(side[-1])]
        if v != count + row and all(math.isinf(bounds[v, -1]) for bounds, _ in finite):
            kept[count + row] = False
            for bounds, side in finite:
                bounds[v] = side
    matrix, lower, upper = matrix[kept[count:]], lower[kept], upper[kept]

    row_unit = _power(np.abs(matrix).max(axis=1, initial=0.0))
    matrix = matrix / row_unit[:, None]
    column_unit = _power(np.abs(matrix).max(axis=0, initial=0.0))
    factors = np.concatenate([column_unit, 1 / row_unit])[:, None]
    lower, upper, cost = lower * factors, upper * factors, program.cost / column_unit
    # Small right-hand sides are raised, to keep the feasibility tolerance small beside them.
    sides = np.abs(np.concatenate([lower, upper]))
    reach = float(_power(np.minimum(sides.max(initial=0.0, where=sides < math.inf), 1.0)))
    unit = float(_power(np.abs(cost).max(initial=0.0)))
    return Dense(matrix / column_unit, cost / unit, lower / reach, upper / reach, unit * reach)


def _power(sizes: Floats) -> Floats:
    """The nearest powers of two, which scale without rounding; 1 for a size of zero."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))

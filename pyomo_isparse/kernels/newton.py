"""Finds the multipliers of a convex block with few rows, by Newton's method on its dual.

Tangents alone converge slowly where many curves share a row. But given the rows' multipliers, each
curve has a best point in closed form. The multipliers are right when those points meet the rows.
A linear column has no single best value, so it is drawn to its last one until it comes to rest.
Nothing here is trusted: the caller proves the result with tangents at those points.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.curves import ARGUMENT, SCALE, VALUE
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import CANCELLATION, FAR, PRECISION, SINGULAR, ZERO
from pyomo_isparse.kernels.compiler import helper, lean_helper
from pyomo_isparse.kernels.curves import function, height, with_derivative
from pyomo_isparse.kernels.dual_simplex import Workspace
from pyomo_isparse.kernels.signatures import IntMatrix, Matrix

#: The most rows, the most steps, and the most trials along one step.
TALLEST, _STEPS, _TRIALS = 150, 60, 40
#: How far a linear column moves for a unit of reduced cost.
_PULL = 1e4


class _Response(NamedTuple):
    """How the columns, and then the slacks, answer the multipliers."""

    #: The linear ones, and the values that they are drawn to.
    plain: Ints
    anchors: Floats
    #: How fast each value rises as its reduced cost falls; for a curve's value, with its argument.
    gains: Floats
    #: The centre of each curve: the point whose slope the multipliers ask for.
    centres: Floats


@lean_helper
def _respond(
    work: Workspace, columns: IntMatrix, numbers: Matrix, own: _Response, step: float
) -> tuple[float, float]:
    """Set the best values after `step` times `rates` is taken off the reduced costs.

    Returns the dual's slope along that step, and how fast that slope falls.
    """
    x, reduced, rates, slope, bend = work.x, work.reduced, work.rates, 0.0, 0.0
    for v in own.plain:
        wanted = own.anchors[v] - _PULL * (reduced[v] - step * rates[v])
        x[v] = min(max(wanted, work.lower[v]), work.upper[v])
        own.gains[v] = _PULL if work.lower[v] < wanted < work.upper[v] else 0.0
        slope, bend = slope - rates[v] * x[v], bend + rates[v] ** 2 * own.gains[v]
    for k in range(len(columns)):
        t, e, curve = columns[k, ARGUMENT], columns[k, VALUE], numbers[k]
        d = max(work.lower[columns[k, SCALE]], 0.0) if columns[k, SCALE] >= 0 else 1.0
        exponent, inner, price = (
            curve[layout.EXPONENT],
            curve[layout.SLOPE],
            reduced[e] - step * rates[e],
        )
        scale = max(price, ZERO) * curve[layout.WEIGHT] * inner
        own.centres[k] = centre = with_derivative(exponent, (step * rates[t] - reduced[t]) / scale)
        point = min(
            max(centre, curve[layout.LOW], -FAR * abs(inner)), curve[layout.HIGH], FAR * abs(inner)
        )
        wanted = (d * (point - curve[layout.SHIFT]) + curve[layout.OFFSET]) / inner
        x[t], own.gains[t], own.gains[e] = min(max(wanted, work.lower[t]), work.upper[t]), 0.0, 0.0
        x[e] = height(curve, x[t], d)[1] + _PULL * max(-price, 0.0)
        if point == centre and x[t] == wanted:
            rate = function(exponent, point)[1]
            second = (
                2.0
                if exponent == 2
                else rate
                if exponent == layout.EXP
                else rate * (exponent - 1) / point
            )
            gain = d / (scale * inner * second)
            own.gains[t] = gain if gain < _PULL else _PULL
            own.gains[e] = curve[layout.WEIGHT] * inner * rate
        slope -= rates[t] * x[t] + (rates[e] * x[e] if rates[e] != 0 else 0.0)
        bend += (rates[t] + own.gains[e] * rates[e]) ** 2 * own.gains[t]
        bend += _PULL * rates[e] ** 2 * (price < 0)
    return slope, bend


@lean_helper
def _times_columns(work: Workspace, vector: Floats, products: Floats) -> None:
    """Fill `products` with each column and slack of the first rows, times `vector`."""
    starts, columns, entries = work.rows
    for j in range(len(work.cost)):
        products[j] = 0.0
    for i in range(len(vector)):
        products[len(work.cost) + i] = vector[i]
        for at in range(starts[i], starts[i + 1]):
            products[columns[at]] += vector[i] * entries[at]


@lean_helper
def _add_product(work: Workspace, one: int, other: int, factor: float, matrix: Matrix) -> None:
    """Add `factor` times the outer product of two columns to the lower half of `matrix`."""
    starts, rows, entries = work.columns
    for at in range(starts[one], starts[one + 1] if factor != 0 else 0):
        for to in range(starts[other], starts[other + 1] if rows[at] < len(matrix) else 0):
            if rows[to] <= rows[at]:
                matrix[rows[at], rows[to]] += factor * entries[at] * entries[to]


@lean_helper
def _direction(
    work: Workspace, columns: IntMatrix, own: _Response, matrix: Matrix, move: Floats
) -> None:
    """Turn the dual's gradient in `move` into Newton's step."""
    n, m = len(work.cost), len(move)
    for i in range(m):
        for j in range(i):
            matrix[i, j] = 0.0
        matrix[i, i] = own.gains[n + i]
    for v in own.plain:
        if v < n:
            _add_product(work, v, v, own.gains[v], matrix)
    for k in range(len(columns)):
        t, e = columns[k, ARGUMENT], columns[k, VALUE]
        gain, slope = own.gains[t], own.gains[e]
        _add_product(work, t, t, gain, matrix)
        _add_product(work, t, e, gain * slope, matrix)
        _add_product(work, e, t, gain * slope, matrix)
        _add_product(work, e, e, gain * slope**2 + _PULL * (work.reduced[e] < 0), matrix)
    for i in range(m):  # Cholesky's factor, with a floor under its pivots, and the solve with it
        floor = PRECISION * matrix[i, i] + ZERO
        for j in range(i + 1):
            total = matrix[i, j]
            for at in range(j):
                total -= matrix[i, at] * matrix[j, at]
            matrix[i, j] = total / matrix[j, j] if j < i else np.sqrt(max(total, floor))
        for j in range(i):
            move[i] -= matrix[i, j] * move[j]
        move[i] /= matrix[i, i]
    for i in range(m - 1, -1, -1):
        move[i] /= matrix[i, i]
        for j in range(i):
            move[j] -= matrix[i, j] * move[i]


@lean_helper
def _step_length(
    work: Workspace, columns: IntMatrix, numbers: Matrix, own: _Response, first: float
) -> float:
    """A step near the top of the dual along `rates`, where its slope is `first`; or NaN."""
    short, long, step, rise, fall = 0.0, np.inf, 1.0, first, 0.0
    for trial in range(_TRIALS):
        slope, bend = _respond(work, columns, numbers, own, step)
        if abs(slope) <= 0.01 * first:
            return step
        if slope > 0:
            short, rise = step, slope
        else:
            long, fall = step, slope
        step = step + slope / bend if bend > 0 else np.inf
        if long == np.inf:
            step = min(step, 100 * short)
        elif not short < step < long:
            share = (
                rise / (rise - fall) if trial % 2 and fall > -np.inf else 0.5 if short > 0 else 0.01
            )
            step = short + share * (long - short)
    return short if short > 0 and long < np.inf else np.nan


@helper
def solve(
    work: Workspace, columns: IntMatrix, numbers: Matrix, duals: Floats, centres: Floats
) -> bool:
    """Improve the `duals` of the first rows, from the values in `work.x`. Returns whether that has
    converged. The values, the reduced costs and the `centres` then belong to the duals."""
    n, m = len(work.cost), len(duals)
    uses = np.zeros(n + m, np.int64)
    for k in range(len(columns)):
        uses[columns[k, ARGUMENT]] += 1
        uses[columns[k, VALUE]] += 1
        scale = columns[k, SCALE]
        if scale >= 0 and work.lower[scale] < work.upper[scale]:
            return False
    if m > TALLEST or uses.max() > 1:
        return False
    own = _Response(np.flatnonzero(uses == 0), work.x[: n + m].copy(), np.zeros(n + m), centres)
    matrix, move = np.empty((m, m)), np.empty(m)
    starts, indices, entries = work.rows
    for _ in range(_STEPS):
        _times_columns(work, duals, work.rates)
        for v in range(n + m):
            work.reduced[v], work.rates[v] = (work.cost[v] if v < n else 0.0) - work.rates[v], 0.0
        _respond(work, columns, numbers, own, 0.0)
        is_met = True
        for i in range(m):
            move[i], size = -work.x[n + i], 0.0
            for at in range(starts[i], starts[i + 1]):
                move[i] -= entries[at] * work.x[indices[at]]
                size += abs(entries[at] * work.x[indices[at]])
            is_met &= abs(move[i]) <= ZERO + PRECISION * size
        if is_met:
            is_at_rest = True
            for v in own.plain:
                drift = abs(work.x[v] - own.anchors[v]) * (own.gains[v] > 0)
                is_at_rest &= drift <= _PULL * (
                    SINGULAR + CANCELLATION * (abs(work.cost[v]) if v < n else 0.0)
                )
                own.anchors[v] = work.x[v]
            if is_at_rest:
                return True
            continue
        gradient = move.copy()
        _direction(work, columns, own, matrix, move)
        _times_columns(work, move, work.rates)
        step = _step_length(work, columns, numbers, own, (gradient * move).sum())
        for i in range(m):
            duals[i] += step * move[i]
        if not np.abs(duals).max() < FAR * FAR:
            return False
    return False

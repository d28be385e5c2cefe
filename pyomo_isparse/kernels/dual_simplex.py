"""A bounded dual simplex for small LPs, with a dense inverse and the long-step ratio test.

The LP has n columns y and m rows s = A y, numbered together with the columns first. All that it
keeps between solves is a state for each of them. Its answers are not trusted: callers check them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.kernels.compiler import helper
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.problem import Floats, Ints
from pyomo_isparse.tolerances import BLOCK_DUAL, CANCELLATION, DROP, FAR, INTEGRALITY, PIVOT, ZERO

#: A variable's state. One without bounds rests at zero.
AT_LOWER, AT_UPPER, BASIC, FREE = range(4)
OPTIMAL, INFEASIBLE, UNFINISHED = range(3)
_GOLDEN = 0.6180339887498949


class Work(NamedTuple):
    """Room for one solve at a time. All arrays but `inverse` may be longer than needed."""

    #: Each variable's bounds, value, reduced cost, and entry in the leaving row.
    lower: Floats
    upper: Floats
    x: Floats
    reduced: Floats
    rates: Floats
    #: The candidates of the ratio test, as a heap.
    ratios: Floats
    heap: Ints
    #: For each row: its basic variable, its multiplier, and two vectors.
    basic: Ints
    duals: Floats
    column: Floats
    pushed: Floats
    inverse: Floats


@helper
def room(variables: int, rows: int) -> Work:
    wide, tall = np.empty((6, variables)), np.empty((3, rows))
    heap, basic = np.empty(variables, np.int64), np.empty(rows, np.int64)
    return Work(
        wide[0], wide[1], wide[2], wide[3], wide[4], wide[5], heap, basic,
        tall[0], tall[1], tall[2], np.empty((rows, rows)),
    )  # fmt: skip


@helper
def _push(columns: Rows, n: int, v: int, amount: float, pushed: Floats) -> None:
    """Add that much of variable v's column."""
    starts, rows, entries = columns
    if v >= n:
        pushed[v - n] -= amount
    else:
        for at in range(starts[v], starts[v + 1]):
            pushed[rows[at]] += amount * entries[at]


@helper
def _solve_pushed(work: Work, m: int) -> None:
    """`column` becomes the inverse times `pushed`, which is cleared."""
    column, pushed, inverse = work.column, work.pushed, work.inverse
    for r in range(m):
        column[r] = 0.0
    for i in range(m):
        amount = pushed[i]
        if amount != 0:
            pushed[i] = 0.0
            for r in range(m):
                column[r] += amount * inverse[r, i]


@helper
def _exchange(work: Work, m: int, row: int, v: int) -> None:
    """Variable v, whose solved column is in `column`, becomes basic in that row."""
    column, inverse = work.column, work.inverse
    pivot, scale = inverse[row], 1.0 / column[row]
    for i in range(m):
        pivot[i] *= scale
    for r in range(m):
        factor = column[r]
        if r != row and abs(factor) > DROP:
            line = inverse[r]
            for i in range(m):
                line[i] -= factor * pivot[i]
    work.basic[row] = v


@helper
def _factor(columns: Rows, n: int, m: int, states: np.ndarray, work: Work) -> None:
    """Invert the basis that `states` name, or as much of it as is regular."""
    basic, column = work.basic, work.column
    for r in range(m):
        for i in range(m):
            work.inverse[r, i] = 0.0
        work.inverse[r, r], basic[r], work.pushed[r] = -1.0, n + r, 0.0
    for j in range(n):
        if states[j] == BASIC:
            _push(columns, n, j, 1.0, work.pushed)
            _solve_pushed(work, m)
            row, largest = -1, PIVOT
            for r in range(m):
                if abs(column[r]) > largest and states[basic[r]] != BASIC:
                    row, largest = r, abs(column[r])
            if row < 0:
                states[j] = AT_LOWER
            else:
                _exchange(work, m, row, j)
    for r in range(m):
        states[basic[r]] = BASIC


@helper
def _price(rows: Rows, n: int, m: int, weights: Floats, out: Floats) -> None:
    """Add each variable's entry in the rows' sum with these weights."""
    starts, columns, entries = rows
    for i in range(m):
        weight = weights[i]
        if abs(weight) > DROP:
            out[n + i] -= weight
            for at in range(starts[i], starts[i + 1]):
                out[columns[at]] += weight * entries[at]


@helper
def _start(
    rows: Rows, columns: Rows, cost: Floats, shake: float, states: np.ndarray, work: Work
) -> None:
    """Compute the duals, rest each variable at the bound that they favour, and solve for the rest.

    Where that bound is missing, one far away stands in. `shake` parts equal reduced costs.
    """
    n, m = len(cost), len(rows[0]) - 1
    lower, upper, x, reduced, duals = work.lower, work.upper, work.x, work.reduced, work.duals
    for i in range(m):
        duals[i] = 0.0
    for r in range(m):
        if work.basic[r] < n and cost[work.basic[r]] != 0:
            for i in range(m):
                duals[i] += cost[work.basic[r]] * work.inverse[r, i]
    for v in range(n + m):
        reduced[v] = 0.0
    _price(rows, n, m, duals, reduced)
    for v in range(n + m):
        pull = reduced[v] = (cost[v] if v < n else 0.0) - reduced[v]
        if states[v] == BASIC:
            reduced[v] = 0.0
            continue
        if abs(pull) > BLOCK_DUAL:
            states[v] = AT_LOWER if pull > 0 else AT_UPPER
        elif upper[v] < np.inf and (states[v] == AT_UPPER or lower[v] == -np.inf):
            states[v] = AT_UPPER
        else:
            states[v] = AT_LOWER if lower[v] > -np.inf else FREE
        nudge = shake * (1 + abs(pull)) * (1 + (v + 1) * _GOLDEN % 1.0)
        if states[v] == AT_LOWER:
            x[v] = lower[v] if lower[v] > -np.inf else min(upper[v], 0.0) - FAR
            reduced[v] += nudge
        elif states[v] == AT_UPPER:
            x[v] = upper[v] if upper[v] < np.inf else max(lower[v], 0.0) + FAR
            reduced[v] -= nudge
        else:
            x[v] = 0.0
        if x[v] != 0:
            _push(columns, n, v, x[v], work.pushed)
    _solve_pushed(work, m)
    for r in range(m):
        x[work.basic[r]] = -work.column[r]


@helper
def _leaving(work: Work, m: int) -> int:
    """The violated row with the steepest edge; -1 if there is none."""
    row, best = -1, 0.0
    for r in range(m):
        v = work.basic[r]
        miss = max(work.lower[v] - work.x[v], work.x[v] - work.upper[v])
        if miss > 0.5 * ZERO + CANCELLATION * abs(work.x[v]):
            length = 0.0
            for i in range(m):
                length += work.inverse[r, i] ** 2
            if miss * miss > best * length:
                row, best = r, miss * miss / length
    return row


@helper
def _sink(ratios: Floats, heap: Ints, at: int, count: int) -> None:
    ratio, v = ratios[at], heap[at]
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and ratios[child + 1] < ratios[child]:
            child += 1
        if ratios[child] >= ratio:
            break
        ratios[at], heap[at], at = ratios[child], heap[child], child
    ratios[at], heap[at] = ratio, v


@helper
def _entering(columns: Rows, n: int, m: int, miss: float, states: np.ndarray, work: Work) -> int:
    """The variable to pivot on, or -1. Those whose whole range mends less than `miss` flip.

    `rates` holds what each variable's rise does to mend it. The flips are left in `pushed`.
    """
    lower, upper, x, rates, ratios, heap = (
        work.lower,
        work.upper,
        work.x,
        work.rates,
        work.ratios,
        work.heap,
    )
    count = 0
    for v in range(n + m):
        rate, state = rates[v], states[v]
        helps = state == FREE or state == (AT_LOWER if rate > 0 else AT_UPPER)
        if helps and abs(rate) > ZERO and upper[v] > lower[v]:
            ratios[count], heap[count] = max(work.reduced[v] / rate, 0.0), v
            count += 1
    for at in range(count // 2 - 1, -1, -1):
        _sink(ratios, heap, at, count)
    chosen, reach = -1, np.inf
    while count and ratios[0] <= reach:
        v, ratio = heap[0], ratios[0]
        count -= 1
        ratios[0], heap[0] = ratios[count], heap[count]
        _sink(ratios, heap, 0, count)
        rate = abs(rates[v])
        target = upper[v] if rates[v] > 0 else lower[v]
        if chosen < 0 and rate * abs(target - x[v]) < miss - 0.5 * ZERO:
            miss -= rate * abs(target - x[v])
            _push(columns, n, v, target - x[v], work.pushed)
            x[v], states[v] = target, AT_UPPER if rates[v] > 0 else AT_LOWER
        else:  # as in Harris's test, take the largest pivot among those that all but tie
            reach = min(reach, ratio + 0.1 * BLOCK_DUAL / rate)
            if chosen < 0 or rate > abs(rates[chosen]):
                chosen = v
    return chosen


@helper
def _pivots(
    rows: Rows, columns: Rows, n: int, most: int, states: np.ndarray, work: Work
) -> tuple[int, int]:
    """The outcome, and the number of pivots. Without a solution, `duals` become a ray."""
    m, x, rates, duals = len(rows[0]) - 1, work.x, work.rates, work.duals
    for count in range(most):
        row = _leaving(work, m)
        if row < 0:
            return OPTIMAL, count
        leaving = work.basic[row]
        rises = x[leaving] < work.lower[leaving]
        target = work.lower[leaving] if rises else work.upper[leaving]
        for i in range(m):
            duals[i] = -work.inverse[row, i] if rises else work.inverse[row, i]
        for v in range(n + m):
            rates[v] = 0.0
        _price(rows, n, m, duals, rates)
        entering = _entering(columns, n, m, abs(target - x[leaving]), states, work)
        _solve_pushed(work, m)
        if entering < 0:
            return INFEASIBLE, count
        for r in range(m):
            x[work.basic[r]] -= work.column[r]
        step = work.reduced[entering] / rates[entering]
        for v in range(n + m):
            work.reduced[v] -= step * rates[v]
        _push(columns, n, entering, 1.0, work.pushed)
        _solve_pushed(work, m)
        move = (x[leaving] - target) / work.column[row]
        for r in range(m):
            x[work.basic[r]] -= move * work.column[r]
        x[entering] += move
        x[leaving], states[leaving] = target, AT_LOWER if rises else AT_UPPER
        states[entering] = BASIC
        _exchange(work, m, row, entering)
    return UNFINISHED, most


@helper
def solve(
    rows: Rows, columns: Rows, cost: Floats, states: np.ndarray, work: Work
) -> tuple[int, int]:
    """Solve within `work`'s bounds, from `states`. Returns the outcome and the number of pivots.

    An optimum counts once it stands with its values and duals computed anew.
    """
    n, m = len(cost), len(rows[0]) - 1
    shake, total, count = 0.0, 0, m
    for _ in range(12):
        if 2 * count >= m:
            _factor(columns, n, m, states, work)
        _start(rows, columns, cost, shake, states, work)
        outcome, count = _pivots(rows, columns, n, 20 + 2 * m, states, work)
        total += count
        if outcome == INFEASIBLE or (count == 0 and shake == 0):
            return outcome, total
        shake = INTEGRALITY if outcome == UNFINISHED else 0.0
    return UNFINISHED, total

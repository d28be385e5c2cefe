"""A bounded dual simplex with a sparse inverse and the long-step ratio test.

The LP has n columns y and m slacks t = -A y, numbered together with the columns first. All that it
keeps between solves is a state for each of them. Its answers are not trusted: callers check them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import BLOCK_DUAL, CANCELLATION, DROP, FAR, GOLDEN, SHAKE, ZERO
from pyomo_isparse.kernels import etas
from pyomo_isparse.kernels.compiler import helper, lean_helper
from pyomo_isparse.kernels.duality import Rows
from pyomo_isparse.kernels.etas import Etas, backward, exchange, forward

#: A variable's state. One without bounds rests at zero.
AT_LOWER, AT_UPPER, BASIC, FREE = range(4)
OPTIMAL, INFEASIBLE, UNFINISHED = range(3)
#: Pivots between two factorisations, and pivots without gain after which the costs are perturbed.
_REFACTOR, _STALL = 40, 12


class Workspace(NamedTuple):
    """An LP, with the arrays that the simplex needs to solve it."""

    rows: Rows
    columns: Rows
    cost: Floats
    states: np.ndarray
    #: Each variable's bounds, value, reduced cost, entry in the leaving row, and Devex weight.
    lower: Floats
    upper: Floats
    x: Floats
    reduced: Floats
    rates: Floats
    weights: Floats
    #: The variables that the leaving row has.
    touched: Ints
    marks: Flags
    #: The candidates of the ratio test, as a heap.
    ratios: Floats
    heap: Ints
    #: For each row: its multiplier, and a vector that is all zero between uses.
    duals: Floats
    column: Floats
    inverse: Etas


@helper
def allocate(rows: Rows, columns: Rows, cost: Floats, states: np.ndarray) -> Workspace:
    n, m = len(cost), len(rows[0]) - 1
    wide, whole, tall = np.zeros((7, n + m)), np.empty((2, n + m + 1), np.int64), np.zeros((2, m))
    return Workspace(
        rows, columns, cost, states, wide[0], wide[1], wide[2], wide[3], wide[4], wide[5],
        whole[0], np.zeros(n + m, np.bool_), wide[6], whole[1], tall[0], tall[1],
        etas.allocate(n, m, _REFACTOR, rows[0][m]),
    )  # fmt: skip


@helper
def with_cost(work: Workspace, cost: Floats, states: np.ndarray) -> Workspace:
    """The same LP and arrays, with other costs and another basis."""
    return Workspace(
        work.rows, work.columns, cost, states, work.lower, work.upper, work.x, work.reduced,
        work.rates, work.weights, work.touched, work.marks, work.ratios, work.heap, work.duals,
        work.column, work.inverse,
    )  # fmt: skip


@lean_helper
def _add_column(work: Workspace, v: int, amount: float) -> None:
    """Add `amount` times variable v's column to `column`."""
    starts, rows, entries = work.columns
    if v >= len(work.cost):
        work.column[v - len(work.cost)] += amount
    else:
        for at in range(np.uint32(starts[v]), np.uint32(starts[v + 1])):
            work.column[np.uint32(rows[at])] += amount * entries[at]


@lean_helper
def _update_basics(work: Workspace) -> None:
    """Move the basic variables so that they offset `column`, and clear it."""
    forward(work.inverse, 0, work.column)
    for r in range(len(work.column)):
        work.x[work.inverse.basic[r]] -= work.column[r]
        work.column[r] = 0.0


@lean_helper
def factor(work: Workspace) -> bool:
    """Invert the basis that the states name. Returns False if it was singular, and was repaired."""
    states, basic, named = work.states, work.inverse.basic, 0
    etas.factor(work.inverse, work.rows, work.columns, states, BASIC, work.column)
    for v in range(len(states)):
        named += states[v] == BASIC
    same = named == len(basic)
    for r in range(len(basic)):
        same &= states[basic[r]] == BASIC
    if not same:
        for v in range(len(states)):
            states[v] = AT_LOWER if states[v] == BASIC else states[v]
        for r in range(len(basic)):
            states[basic[r]] = BASIC
    return same


@lean_helper
def compute_duals(work: Workspace) -> None:
    """Fill `duals` with the multipliers that the basis gives to the costs."""
    n, basic = len(work.cost), work.inverse.basic
    for r in range(len(work.duals)):
        work.duals[r] = work.cost[basic[r]] if basic[r] < n else 0.0
    backward(work.inverse, work.duals)


@lean_helper
def _start(work: Workspace) -> None:
    """Compute the duals, rest each variable at the bound that they favour, and solve for the rest.

    Where that bound is missing, one far away stands in.
    """
    cost, states, duals = work.cost, work.states, work.duals
    lower, upper, x, reduced = work.lower, work.upper, work.x, work.reduced
    n, m = len(cost), len(duals)
    starts, columns, entries = work.rows
    compute_duals(work)
    for j in range(n):
        reduced[j] = cost[j]
    for i in range(m):
        reduced[n + i] = -duals[i]
        if duals[i] != 0:
            for at in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                reduced[np.uint32(columns[at])] -= duals[i] * entries[at]
    for v in range(n + m):
        pull, x[v], work.weights[v] = reduced[v], 0.0, 1.0
        if states[v] == BASIC:
            reduced[v] = 0.0
            continue
        if abs(pull) > BLOCK_DUAL:
            states[v] = AT_LOWER if pull > 0 else AT_UPPER
        elif upper[v] < np.inf and (states[v] == AT_UPPER or lower[v] == -np.inf):
            states[v] = AT_UPPER
        else:
            states[v] = AT_LOWER if lower[v] > -np.inf else FREE
        if states[v] == AT_LOWER:
            x[v] = lower[v] if lower[v] > -np.inf else min(upper[v], 0.0) - FAR
        elif states[v] == AT_UPPER:
            x[v] = upper[v] if upper[v] < np.inf else max(lower[v], 0.0) + FAR
        if x[v] != 0:
            _add_column(work, v, x[v])
    _update_basics(work)


@lean_helper
def _perturb(work: Workspace) -> None:
    """Perturb the reduced costs, to break the ties that make the simplex stall."""
    for v in range(len(work.states)):
        if work.states[v] <= AT_UPPER:
            nudge = SHAKE * (1 + (v + 1) * GOLDEN % 1.0)
            work.reduced[v] += nudge if work.states[v] == AT_LOWER else -nudge


@lean_helper
def _leaving(work: Workspace) -> int:
    """The leaving row: the violated one with the best Devex score, or -1 if there is none."""
    row, best, basic = -1, 0.0, work.inverse.basic
    for r in range(len(basic)):
        v = np.uint64(basic[r])
        miss = max(work.lower[v] - work.x[v], work.x[v] - work.upper[v])
        if miss > 0.5 * ZERO + CANCELLATION * abs(work.x[v]) and miss**2 > best * work.weights[v]:
            row, best = r, miss**2 / work.weights[v]
    return row


@lean_helper
def _price(work: Workspace) -> tuple[int, float]:
    """Compute the pivot row into `rates`. Returns its length, and the duals' squared norm."""
    starts, columns, entries = work.rows
    rates, touched, marks, count, length = work.rates, work.touched, work.marks, 0, 0.0
    for i in range(len(work.duals)):
        weight = work.duals[i]
        if abs(weight) > DROP:
            length += weight * weight
            touched[count], rates[len(work.cost) + i] = len(work.cost) + i, weight
            count += 1
            for at in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                j = np.uint32(columns[at])
                rates[j] += weight * entries[at]
                touched[count] = j
                count += not marks[j]
                marks[j] = True
    return count, length


@lean_helper
def _sift_down(ratios: Floats, heap: Ints, at: int, count: int) -> None:
    ratio, v = ratios[at], heap[at]
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and ratios[child + 1] < ratios[child]:
            child += 1
        if ratios[child] >= ratio:
            break
        ratios[at], heap[at], at = ratios[child], heap[child], child
    ratios[at], heap[at] = ratio, v


@lean_helper
def _entering(work: Workspace, touched: int, miss: float) -> tuple[int, bool]:
    """The entering variable or -1, and whether the ratio test has flipped any bound.

    `rates` holds how fast each variable's rise reduces `miss`. The flips are left in `column`.
    """
    lower, upper, x, states = work.lower, work.upper, work.x, work.states
    rates, ratios, heap, count, reach = work.rates, work.ratios, work.heap, 0, np.inf
    for at in range(touched):
        v = np.uint64(work.touched[at])
        rate, state = rates[v], states[v]
        helps = state == FREE or state == (AT_LOWER if rate > 0 else AT_UPPER)
        if helps and abs(rate) > ZERO and upper[v] > lower[v]:
            ratio = max(work.reduced[v] / rate, 0.0)
            if ratio <= reach:
                ratios[count], heap[count] = ratio, v
                count += 1
                if abs(rate * ((upper[v] if rate > 0 else lower[v]) - x[v])) >= miss:
                    reach = min(reach, ratio + 0.1 * BLOCK_DUAL / abs(rate))
    for at in range(count // 2 - 1, -1, -1):
        _sift_down(ratios, heap, at, count)
    chosen, flipped = -1, False
    while count and ratios[0] <= reach:
        j, ratio = heap[0], ratios[0]
        count -= 1
        ratios[0], heap[0] = ratios[count], heap[count]
        _sift_down(ratios, heap, 0, count)
        rate = abs(rates[j])
        target = upper[j] if rates[j] > 0 else lower[j]
        if chosen < 0 and rate * abs(target - x[j]) < miss - 0.5 * ZERO:
            miss -= rate * abs(target - x[j])
            _add_column(work, j, target - x[j])
            x[j], states[j], flipped = target, AT_UPPER if rates[j] > 0 else AT_LOWER, True
        else:  # as in Harris's test, take the largest pivot among those that all but tie
            reach = min(reach, ratio + 0.1 * BLOCK_DUAL / rate)
            if chosen < 0 or rate > abs(rates[chosen]):
                chosen = j
    return chosen, flipped


@lean_helper
def _pivots(work: Workspace, most: int) -> tuple[int, int]:
    """Pivot up to `most` times. Returns the outcome and the count. INFEASIBLE leaves a ray."""
    x, rates, duals, column, inverse = work.x, work.rates, work.duals, work.column, work.inverse
    basic, weights, stalled = inverse.basic, work.weights, 0
    for count in range(most):
        stale = inverse.sizes[0] - inverse.sizes[1] >= _REFACTOR or etas.is_full(inverse)
        if stale and (not factor(work) or etas.is_full(inverse)):
            return UNFINISHED, count
        row = _leaving(work)
        if row < 0:
            return OPTIMAL, count
        leaving = basic[row]
        rises = x[leaving] < work.lower[leaving]
        target = work.lower[leaving] if rises else work.upper[leaving]
        for i in range(len(duals)):
            duals[i] = 0.0
        duals[row] = -1.0 if rises else 1.0
        backward(inverse, duals)
        touched, length = _price(work)
        entering, flipped = _entering(work, touched, abs(target - x[leaving]))
        step = work.reduced[entering] / rates[entering] if entering >= 0 else 0.0
        for at in range(touched):
            v = np.uint64(work.touched[at])
            work.reduced[v] -= step * rates[v]
            rates[v], work.marks[v] = 0.0, False
        if flipped:
            _update_basics(work)
        if entering < 0:
            return INFEASIBLE, count
        _add_column(work, entering, 1.0)
        forward(inverse, 0, column)
        move, weights[entering] = (x[leaving] - target) / column[row], length / column[row] ** 2
        for r in range(len(column)):
            if column[r] != 0:
                x[basic[r]] -= move * column[r]
                weights[basic[r]] = max(weights[basic[r]], column[r] ** 2 * weights[entering])
        x[entering] += move
        x[leaving], work.states[leaving] = target, AT_LOWER if rises else AT_UPPER
        work.states[entering] = BASIC
        exchange(inverse, row, entering, column)
        if not abs(move) < np.inf:
            return UNFINISHED, most
        stalled += abs(step) <= BLOCK_DUAL
        if stalled == _STALL:
            _perturb(work)
            stalled += 1
    return UNFINISHED, most


@lean_helper
def resume(work: Workspace) -> int:
    """Solve again from an optimum, after a change of the slacks' bounds alone. Returns the outcome.

    It takes no time for the columns that stay where they are, so its values are not computed anew.
    """
    n, x = len(work.cost), work.x
    for v in range(n, len(x)):
        if work.states[v] <= AT_UPPER:
            side = work.lower[v] if work.states[v] == AT_LOWER else work.upper[v]
            if abs(side) < np.inf:
                work.column[v - n], x[v] = side - x[v], side
    _update_basics(work)
    for r in range(len(work.duals)):
        work.weights[work.inverse.basic[r]] = 1.0
    outcome, _ = _pivots(work, 30 + 3 * len(work.duals))
    if outcome == OPTIMAL:
        compute_duals(work)
    return outcome


@lean_helper
def solve(work: Workspace) -> tuple[int, int]:
    """Solve within `work`'s bounds, after `factor`. Returns the outcome and the number of pivots.

    An optimum counts once it stands with its values and duals computed anew.
    """
    total = 0
    for _ in range(8):
        _start(work)
        outcome, count = _pivots(work, 30 + 3 * len(work.duals))
        total += count
        if outcome == INFEASIBLE or (outcome == OPTIMAL and count == 0):
            return outcome, total
        if outcome == UNFINISHED:
            factor(work)
    return UNFINISHED, total

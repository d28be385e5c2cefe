"""Depth-first branch and bound for small MIPs, in which weak duality proves every pruning."""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import DUAL_DOUBT, PRECISION, RAY_DOUBT, SOLVER_PRIMAL, ZERO
from pyomo_isparse.kernels import dual_simplex
from pyomo_isparse.kernels.compiler import engine, helper, lean_helper
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, OPTIMAL, UNFINISHED, Work
from pyomo_isparse.kernels.duality import Rows, lagrangian


@helper
def _proven(work: Work, sides: tuple[Floats, Floats], cost: Floats, ray: bool) -> float:
    n, m = len(cost), len(work.duals)
    if ray:
        largest = 0.0
        for i in range(m):
            largest = max(largest, abs(work.duals[i]))
        for i in range(m):
            dual = work.duals[i] / largest
            work.duals[i] = dual if abs(dual) > PRECISION else 0.0
    no_links = np.zeros(m + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    doubt, noise = (RAY_DOUBT, 0.0) if ray else (DUAL_DOUBT, PRECISION)
    return lagrangian(
        work.rows, no_links, sides[0], sides[1], work.lower, work.upper, np.full(n, -1, np.int32),
        cost, cost, work.duals, doubt, noise, no_links[2],
    )  # fmt: skip


@lean_helper
def _choose(work: Work, integer: Flags, gains: Floats) -> int:
    """The fractional column whose branches promise most; -1 if there is none."""
    chosen, best = -1, -1.0
    for r in range(len(work.duals)):
        j = work.inverse.basic[r]
        if j < len(integer) and integer[j]:
            part = work.x[j] - np.floor(work.x[j])
            if ZERO < part < 1 - ZERO:
                prior = abs(work.cost[j]) + ZERO
                down = prior + gains[0, j] / (gains[2, j] + 1)
                up = prior + gains[1, j] / (gains[3, j] + 1)
                score = down * part * up * (1 - part)
                if score > best:
                    chosen, best = j, score
    return chosen


@lean_helper
def _narrow(work: Work, trail: Floats, top: int, j: int, lower: float, upper: float) -> int:
    """Change a column's bounds, and note the old ones. Returns the trail's new length."""
    trail[top, 0], trail[top, 1], trail[top, 2] = j, work.lower[j], work.upper[j]
    work.lower[j], work.upper[j] = lower, upper
    return top + 1


@engine
def branch_and_bound(
    rows: Rows,
    columns: Rows,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    cost: Floats,
    shaken: Floats,
    integer: Flags,
    value: float,
    gap: float,
    most: int,
    best: Floats,
    counts: Ints,
) -> tuple[int, float, float]:
    """Search up to `most` nodes for solutions that are `gap` better than the best, or `value`.

    The LPs are solved for the `shaken` costs, and their bounds proven for the true ones.
    Returns the outcome, a bound, and the value of the solution in `best`. `counts` gets the nodes
    and the pivots. The bounds of integer columns are whole.
    """
    n, m = len(cost), len(sides[0])
    work = dual_simplex.room(rows, columns, shaken, np.zeros(n + m, np.int8))
    lower, upper, x = work.lower, work.upper, work.x
    for j in range(n):
        lower[j], upper[j] = box[0][j], box[1][j]
    for i in range(m):
        lower[n + i], upper[n + i] = -sides[1][i], -sides[0][i]
    dual_simplex.factor(work)
    # For each column: the gains down and up, and how often each was seen.
    gains, nothing = np.zeros((4, n)), np.zeros(n)
    # For each branch that waits: the trail's length, its column, where that was, its side, a bound.
    trail, waiting = np.empty((4 * n + 100, 3)), np.empty((4 * n + 100, 5))
    top = depth = side = 0
    column, place, parent = -1, 0.0, -np.inf
    discarded = np.inf
    while counts[0] < most and top + n < len(trail):
        outcome, pivots = dual_simplex.solve(work)
        counts[0] += 1
        counts[1] += pivots
        if outcome == UNFINISHED:
            break
        if outcome == INFEASIBLE and not _proven(work, sides, nothing, True) > SOLVER_PRIMAL:
            break
        bound = np.inf if outcome == INFEASIBLE else _proven(work, sides, cost, False)
        if bound == -np.inf:
            break
        if column >= 0 and min(bound, value) < np.inf:
            rate = max(min(bound, value) - parent, 0.0) / abs(np.floor(place) + side - place)
            gains[side, column] += rate
            gains[2 + side, column] += 1
        column = _choose(work, integer, gains) if bound < value - gap else -1
        if column < 0 and bound < value - gap:
            found = 0.0
            for j in range(n):
                found += cost[j] * x[j]
            for j in range(n if found < value else 0):
                best[j] = x[j]
            value = min(value, found)
        if column >= 0:
            for j in range(n if value < np.inf else 0):
                pull = work.reduced[j] + cost[j] - shaken[j]
                rise, rests = bound + abs(pull), x[j] == (lower[j] if pull > 0 else upper[j])
                if integer[j] and rests and rise >= value - gap and upper[j] > lower[j]:
                    top = _narrow(work, trail, top, j, x[j], x[j])
                    discarded = min(discarded, rise)
            place, parent = x[column], bound
            side = int(place - np.floor(place) > 0.3)
            waiting[depth, 0], waiting[depth, 1], waiting[depth, 2] = top, column, place
            waiting[depth, 3], waiting[depth, 4] = 1 - side, bound
            depth += 1
        else:
            discarded = min(discarded, bound)
            while depth and waiting[depth - 1, 4] >= value - gap:
                depth -= 1
                discarded = min(discarded, waiting[depth, 4])
            if not depth:
                return OPTIMAL if value < np.inf else INFEASIBLE, min(discarded, value), value
            depth -= 1
            while top > waiting[depth, 0]:
                top -= 1
                lower[int(trail[top, 0])], upper[int(trail[top, 0])] = trail[top, 1], trail[top, 2]
            column, place = int(waiting[depth, 1]), waiting[depth, 2]
            side, parent = int(waiting[depth, 3]), waiting[depth, 4]
        if side:
            top = _narrow(work, trail, top, column, np.floor(place) + 1, upper[column])
        else:
            top = _narrow(work, trail, top, column, lower[column], np.floor(place))
    return UNFINISHED, -np.inf, value

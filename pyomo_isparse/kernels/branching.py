"""Depth-first branch and bound for small MIPs, in which weak duality proves every pruning."""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL, ZERO
from pyomo_isparse.kernels import dual_simplex
from pyomo_isparse.kernels.compiler import engine, helper, lean_helper
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, OPTIMAL, UNFINISHED, Workspace
from pyomo_isparse.kernels.duality import Rows, lagrangian, normalise_ray


@helper
def _proven(work: Workspace, sides: tuple[Floats, Floats], cost: Floats, ray: bool) -> float:
    """The bound that the simplex's duals prove. A `ray` proves infeasibility if it is positive."""
    if ray:
        normalise_ray(work.duals)
    links = np.zeros(len(work.duals) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    bounds = sides[0], sides[1], work.lower, work.upper
    switch: np.ndarray = np.full(len(cost), -1, np.int32)  # as in `blocks.py`, to compile it once
    return lagrangian(work.rows, links, bounds, switch, cost, cost, work.duals, ray, links[2])


@lean_helper
def _branching_column(work: Workspace, integer: Flags, gains: Floats) -> int:
    """The fractional column with the best pseudocost score; -1 if there is none."""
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
def _narrow(work: Workspace, trail: Floats, top: int, j: int, lower: float, upper: float) -> int:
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
    perturbed: Floats,
    integer: Flags,
    value: float,
    gap: float,
    most: int,
    best: Floats,
    counts: Ints,
) -> tuple[int, float, float]:
    """Search up to `most` nodes for solutions that are `gap` better than the best, or `value`.

    The LPs are solved for the `perturbed` costs, and their bounds proven for the true ones.
    Returns the outcome, a bound, and the value of the solution in `best`. `counts` gets the nodes
    and the pivots. The bounds of integer columns are whole.
    """
    n, m = len(cost), len(sides[0])
    work = dual_simplex.allocate(rows, columns, perturbed, np.zeros(n + m, np.int8))
    lower, upper, x = work.lower, work.upper, work.x
    for j in range(n):
        lower[j], upper[j] = box[0][j], box[1][j]
    for i in range(m):
        lower[n + i], upper[n + i] = -sides[1][i], -sides[0][i]
    dual_simplex.factor(work)
    # For each column: the gains down and up, and how often each was seen.
    gains = np.zeros((4, n))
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
        if outcome == INFEASIBLE and not _proven(work, sides, cost, True) > SOLVER_PRIMAL:
            break
        bound = np.inf if outcome == INFEASIBLE else _proven(work, sides, cost, False)
        if bound == -np.inf:
            break
        if column >= 0 and min(bound, value) < np.inf:
            rate = max(min(bound, value) - parent, 0.0) / abs(np.floor(place) + side - place)
            gains[side, column] += rate
            gains[2 + side, column] += 1
        column = _branching_column(work, integer, gains) if bound < value - gap else -1
        if column < 0 and bound < value - gap:
            found = 0.0
            for j in range(n):
                found += cost[j] * x[j]
            for j in range(n if found < value else 0):
                best[j] = x[j]
            value = min(value, found)
        if column >= 0:
            for j in range(n if value < np.inf else 0):
                pull = work.reduced[j] + cost[j] - perturbed[j]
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

"""Solves a small, well-scaled MIP on the compiled branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.core.problem import Flags, Floats, Program, Status, entry_rows
from pyomo_isparse.core.tolerances import INTEGRALITY, PRECISION, ZERO
from pyomo_isparse.kernels.branching import branch_and_bound
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, OPTIMAL, UNFINISHED
from pyomo_isparse.kernels.duality import arrays
from pyomo_isparse.reductions.plain import row_bounds

#: The costs are searched for a common step of which the largest has at most this many.
_FINEST = 2**20
#: The share of the gap that perturbing the costs may take from a bound.
_PERTURBATION = 0.01
#: The search restarts once the total of nodes has grown by `_GROWTH`, plus `_FIRST_NODES`.
_FIRST_NODES, _GROWTH = 500, 1.3


def solve_small(program: Program, gap: float, most: int) -> MipAnswer:
    """Solve to within `gap` in `most` nodes; or return FAILED, perhaps with a solution."""
    single = np.diff(program.matrix.indptr) == 1
    single[single] = program.matrix.data[program.matrix.indptr[:-1][single]] != 0
    lower, upper = row_bounds(program, single)
    free = lower < upper
    if (lower > upper).any():  # perhaps by rounding alone
        return MipAnswer(Status.FAILED, None, -math.inf)
    values = np.where(free, 0.0, lower)
    matrix = program.matrix[~single]
    shift, fixed = matrix @ values, float(program.cost @ values)
    sides = program.row_lower[~single] - shift, program.row_upper[~single] - shift
    core = Program(
        program.cost[free], lower[free], upper[free], program.integer[free], matrix[:, free], *sides
    )
    core = replace(core, integer=core.integer | _implied_integers(core))
    step, best = _objective_step(core), np.empty(len(core.cost))
    outcome, bound, value, nodes = _search(core, max(gap, 0.99 * step), most, best)
    if outcome == INFEASIBLE:
        return MipAnswer(Status.INFEASIBLE, None, math.inf, nodes)
    if value < math.inf:
        values[free] = core.rounded(best)
        values = program.tidied(values)
    if value == math.inf or program.violation(values) > ZERO:
        return MipAnswer(Status.FAILED, None, -math.inf, nodes)
    if outcome != OPTIMAL:
        return MipAnswer(Status.FAILED, values, -math.inf, nodes)
    if value - bound <= 0.995 * step:  # no solution's value lies in between
        bound = value - PRECISION * core.terms(best)
    return MipAnswer(Status.OPTIMAL, values, min(bound + fixed, program.value(values)), nodes)


def _search(program: Program, gap: float, most: int, best: Floats) -> tuple[int, float, float, int]:
    """Search with restarts, each longer than the last and with its ties broken differently."""
    box, sides = (program.lower, program.upper), (program.row_lower, program.row_upper)
    given = arrays(program.matrix), arrays(program.matrix.tocsc()), sides, box, program.cost
    spread = program.upper - program.lower
    room = np.where(spread < math.inf, _PERTURBATION * gap / (spread * max(len(sides[0]), 1)), 0.0)
    counts, value, random = np.zeros(2, np.int64), math.inf, np.random.default_rng(0)
    while True:
        perturbed = program.cost + room * random.random(len(room))
        until = min(int(_GROWTH * counts[0]) + _FIRST_NODES, most)
        outcome, bound, value = branch_and_bound(
            *given, perturbed, program.integer, value, gap, until, best, counts
        )
        if outcome != UNFINISHED or not until <= counts[0] < most:
            return outcome, bound, value, int(counts[0])


def _implied_integers(program: Program) -> Flags:
    """The slacks of rows whose other terms are integral, which some optimum has integral too."""
    matrix, rows = program.matrix, entry_rows(program.matrix)

    def whole(*arrays: Floats) -> Flags:
        return np.logical_and.reduce([array == np.round(array) for array in arrays])

    count, loose = len(program.row_lower), ~program.integer[matrix.indices]
    plain = whole(program.row_lower, program.row_upper)
    plain &= np.bincount(rows, ~whole(matrix.data), count) == 0
    plain &= np.bincount(rows, loose, count) == 1
    slacks = np.zeros(len(program.cost), bool)
    slacks[matrix.indices[loose & plain[rows] & (np.abs(matrix.data) == 1)]] = True
    alone = np.bincount(matrix.indices, minlength=len(slacks)) == 1
    return slacks & alone & whole(program.lower, program.upper)


def _objective_step(program: Program) -> float:
    """The number of which every solution's value is a multiple; 0 if none is found."""
    costs = np.unique(np.abs(program.cost[program.cost != 0]))
    if not len(costs) or program.cost[~program.integer].any():
        return 0.0
    step = costs[0]
    while _FINEST * step >= costs[-1]:
        misses = np.abs(costs - step * np.round(costs / step))
        if (misses <= 0.01 * PRECISION * costs).all():
            return float(step)
        if misses.max() <= INTEGRALITY * step:
            break
        step = misses[misses > INTEGRALITY * step].min()
        step = costs[0] / np.round(costs[0] / step) if _divides(step, costs[0]) else step
    return 0.0


def _divides(step: float, cost: float) -> bool:
    return bool(abs(cost / step - round(cost / step)) <= INTEGRALITY)

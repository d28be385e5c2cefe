"""Programs and checks that find out what a solver can do, and whether to believe it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import LOOSEST, SOLVER_COSTS, SOLVER_PRIMAL, ZERO


def _program(cost: Any, matrix: Any, lower: Any, upper: Any, integer: bool = False) -> Program:
    width = len(cost)
    return Program(
        np.array(cost, float),
        np.zeros(width),
        np.full(width, 20.0),
        np.full(width, integer),
        csr_array(np.array(matrix, float)),
        np.array(lower, float),
        np.array(upper, float),
    )


#: Binding rows of each form, in the order of the forms, then ranged rows at either end.
DUALS = _program(
    [2, -3, 5, 7, -11, 40],
    np.column_stack([np.eye(5), np.ones(5)]),
    [1, -np.inf, 3, 4, 1],
    [np.inf, 2, 3, 9, 5],
)
TRUE_DUALS = DUALS.cost[:5]

#: For each feature, a program and its only optimum.
FEATURES = {
    "integer variables": (_program([-3, -2], [[4, 3]], [-np.inf], [7.5], integer=True), [1, 1]),
}


def cost_boost(program: Program) -> float:
    """A power of two that lifts the smallest costs above a solver's tolerance, room permitting.

    A solver takes a cost below it for zero, and calls a point optimal that is far from it.
    """
    sizes = np.abs(program.cost[program.cost != 0])
    if not len(sizes):
        return 1.0
    wanted = min(SOLVER_COSTS[0] / sizes.min(), SOLVER_COSTS[1] / sizes.max())
    return float(2.0 ** np.floor(np.log2(max(1.0, wanted))))


def plainly_infeasible(program: Program) -> bool:
    """Whether bounds cross or an empty row is violated. Pyomo raises errors on those."""
    empty = abs(program.matrix).sum(axis=1) == 0
    violated = (program.row_lower > SOLVER_PRIMAL) | (program.row_upper < -SOLVER_PRIMAL)
    crossed = (program.lower > program.upper + ZERO).any()
    return bool(
        crossed or (program.row_lower > program.row_upper + ZERO).any() or (empty & violated).any()
    )


def plainly_bounded(program: Program) -> bool:
    """Whether the columns' bounds alone bound the objective."""
    cheapest = np.where(program.cost > 0, program.lower, program.upper)
    return bool(np.isfinite(cheapest[program.cost != 0]).all())


def is_feasible(program: Program, values: Floats) -> bool:
    """Whether `values` solve the program, within the loosest tolerance that solvers use."""
    if not np.isfinite(values).all():
        return False
    activity = program.matrix @ values
    row_error = np.maximum(program.row_lower - activity, activity - program.row_upper)
    error = np.maximum(program.lower - values, values - program.upper)
    return bool(
        (row_error <= LOOSEST * (1 + abs(program.matrix) @ (1 + np.abs(values)))).all()
        and (error <= LOOSEST * (1 + np.abs(values))).all()
        and (np.abs(values - np.round(values))[program.integer] <= LOOSEST).all()
    )

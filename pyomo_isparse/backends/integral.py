"""A MIP solve whose solution survives rounding.

Solvers accept 1e-6 as zero, which a big-M turns into real capacity. Such a solution is repaired
by an LP, and where that costs more than the gap allows, the leaking variable is branched on.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_isparse.backends.base import Backend, MipAnswer
from pyomo_isparse.clock import Clock
from pyomo_isparse.problem import FEASIBILITY, Floats, Program, Status

_MOST_BRANCHES = 500


def solve_integral(
    backend: Backend,
    program: Program,
    clock: Clock,
    closed: Callable[[float, float], bool],
    gaps: tuple[float, float],
    start: Floats | None = None,
    progress: Callable[[Floats | None, float], None] | None = None,
) -> MipAnswer:
    """Solve `program`, which `backend` holds, to the relative and absolute `gaps`.

    `closed(value, bound)` says whether a solution is good enough. The values that come back are
    integral and satisfy the rows.
    """
    best, value = None, math.inf
    bounds: list[float] = []
    boxes = [(-math.inf, program.lower, program.upper)]
    status, nodes = Status.OPTIMAL, 0
    while boxes and status is Status.OPTIMAL:
        inherited, lower, upper = boxes.pop()
        if closed(value, inherited):
            bounds.append(inherited)
            continue
        backend.set_bounds(lower, upper)
        answer = backend.solve_mip(*gaps, start, progress)
        start = progress = None
        nodes += answer.nodes
        bound = max(inherited, answer.bound)
        if answer.status is not Status.INFEASIBLE:
            status = answer.status
        if answer.values is not None:
            with clock.overtime():
                values = _repaired(backend, program, answer.values)
            if values is not None and program.value(values) < value:
                best, value = values, program.value(values)
            if status is Status.OPTIMAL and not closed(value, bound):
                halves = _halves(program, answer.values, lower, upper)
                if halves and len(bounds) + len(boxes) < _MOST_BRANCHES:
                    boxes += [(bound, *half) for half in halves]
                    continue
                if halves or values is None:
                    status = Status.FAILED
        bounds.append(bound)
    backend.set_bounds(program.lower, program.upper)
    if status is Status.OPTIMAL and best is None:
        status = Status.INFEASIBLE
    return MipAnswer(status, best, min(value, *bounds, *(box[0] for box in boxes)), nodes)


def _repaired(backend: Backend, program: Program, values: Floats) -> Floats | None:
    values = program.rounded(values)
    for afresh in (False, True, None):
        if program.violation(values) <= FEASIBILITY:
            return values
        if afresh is not None:
            backend.set_bounds(
                np.where(program.integer, values, program.lower),
                np.where(program.integer, values, program.upper),
            )
            if backend.solve_lp(afresh) is Status.OPTIMAL:
                values = program.rounded(backend.values())
    return None


def _halves(
    program: Program, values: Floats, lower: Floats, upper: Floats
) -> list[tuple[Floats, Floats]]:
    """The two sides of the variable whose rounding moves the rows most; none if all are exact."""
    weight = abs(program.matrix).sum(axis=0) + np.abs(program.cost)
    leak = np.abs(values - program.rounded(values)) * weight * (upper > lower)
    if not leak.any():
        return []
    column = int(leak.argmax())
    below, above = upper.copy(), lower.copy()
    below[column] = min(max(math.floor(values[column]), lower[column]), upper[column] - 1)
    above[column] = below[column] + 1
    return [(lower, below), (above, upper)]

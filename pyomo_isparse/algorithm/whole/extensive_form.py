"""The whole model in one solver, where decomposition cannot be exact or cannot pay."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_isparse.algorithm.plan import absorb
from pyomo_isparse.algorithm.progress import Progress
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.backends.select import choose
from pyomo_isparse.options import Options
from pyomo_isparse.problem import FEASIBILITY, Floats, Problem, Program, Solution, Status
from pyomo_isparse.reporting.monitor import Monitor


def solve_extensive(
    problem: Problem, options: Options, monitor: Monitor, progress: Progress, start: Floats | None
) -> tuple[Status, Solution | None]:
    """The solution is None unless it beats the one that `progress` knows of."""
    absorbed = absorb(problem, range(len(problem.blocks)))
    program, unit = _scaled(absorbed.problem.first, problem.offset)
    if options.root_only:
        program = replace(program, integer=np.zeros_like(program.integer))
    if start is not None:
        start = np.concatenate([start, np.full(len(program.cost) - len(start), math.nan)])

    def closed(value: float, bound: float) -> bool:
        allowed = max(progress.allowed(unit * value), 1e-9 * unit)
        return value < math.inf and unit * (value - bound) <= 1.001 * allowed

    shown = progress.objective

    def watch(values: Floats | None, bound: float) -> None:
        nonlocal shown
        if values is not None:
            shown = min(shown, unit * program.value(values))
        monitor.bounds(max(unit * bound, progress.bound), shown)
        if values is not None:
            monitor.record()

    backend = choose(options.master_solver, "master").load(program, monitor.clock)
    gaps = options.rel_gap, max(options.abs_gap / unit, 1e-9)
    status, values, bound, nodes = solve_integral(
        backend, program, monitor.clock, closed, gaps, start, watch
    )
    monitor.report.nodes += nodes
    if status is Status.OPTIMAL and values is not None:
        # The solver's own feasibility tolerance can move the value this far.
        blur = FEASIBILITY * float(np.abs(program.cost) @ (np.abs(values) + (values != 0)))
        status = status if closed(program.value(values), bound + blur) else Status.FAILED
    progress.prove(unit * bound if status is not Status.FAILED else -math.inf)
    if options.root_only:
        monitor.report.lp_bound = monitor.report.root_bound = monitor.in_sense(progress.bound)
        if absorbed.problem.first.integer.any():
            finished = status in (Status.OPTIMAL, Status.UNBOUNDED)
            return Status.ROOT_ONLY if finished else status, None
    if values is None or unit * program.value(values) >= progress.objective:
        return status, None
    magnitude = unit * float(np.abs(program.cost) @ np.abs(values))
    progress.attain(unit * program.value(values), magnitude)
    return status, absorbed.restore(Solution(values[:-1], []))


def _scaled(program: Program, offset: float) -> tuple[Program, float]:
    """Tiny costs are raised above the solver's tolerance; the unit comes back too.

    The objective's constant becomes a fixed column, so that the solver's gap is the user's.
    """
    sizes = np.abs(program.cost[program.cost != 0])
    factor = 1.0
    if len(sizes):
        factor = 2.0 ** math.floor(math.log2(max(1.0, min(1e-2 / sizes.min(), 1e6 / sizes.max()))))
    width = len(program.cost) + 1
    matrix, hessian = program.matrix.copy(), program.hessian
    matrix.resize(matrix.shape[0], width)
    if hessian is not None:
        hessian = hessian * factor
        hessian.resize(width, width)
    widened = replace(
        program,
        cost=np.append(program.cost, offset) * factor,
        lower=np.append(program.lower, 1.0),
        upper=np.append(program.upper, 1.0),
        integer=np.append(program.integer, False),
        matrix=matrix,
        hessian=hessian,
    )
    return widened, 1 / factor

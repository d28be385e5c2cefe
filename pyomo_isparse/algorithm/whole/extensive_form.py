"""The whole model in one solver, where decomposition cannot be exact or cannot pay."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_isparse.algorithm.progress import Progress
from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.backends.select import choose
from pyomo_isparse.options import Options
from pyomo_isparse.presolve.absorbing import absorb
from pyomo_isparse.presolve.scaling import cost_unit
from pyomo_isparse.problem import Floats, Problem, Program, Solution, Status
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.tolerances import AGREEMENT, FEASIBILITY, ZERO


def solve_extensive(
    problem: Problem, options: Options, monitor: Monitor, progress: Progress, start: Floats | None
) -> tuple[Status, Solution | None]:
    """`problem` is presolved, while `start` and the solution are in the user's units.

    The solution is None unless it beats the one that `progress` knows of.
    """
    absorbed = absorb(problem, range(len(problem.blocks)))
    program, units = absorbed.problem.first, absorbed.problem.units.columns
    program, unit = _for_a_solver(program, problem.offset)
    if options.root_only:
        program = replace(program, integer=np.zeros_like(program.integer))
    if start is not None:
        start = np.append(start / units[: len(start)], np.full(len(units) - len(start), math.nan))
        start = np.append(start, 1.0)

    def closed(value: float, bound: float) -> bool:
        allowed = progress.allowed(unit * value) + AGREEMENT * abs(unit * value - problem.offset)
        return value < math.inf and unit * (value - bound) <= 1.001 * allowed

    shown, claimed = progress.objective, -math.inf

    def watch(values: Floats | None, bound: float) -> None:
        nonlocal shown, claimed
        claimed = max(claimed, bound)
        if (
            values is not None
            and program.violation(values := program.tidied(values)) <= FEASIBILITY
        ):
            shown = min(shown, unit * program.value(values))
        monitor.bounds(min(max(unit * bound, progress.bound), shown), shown)
        if values is not None:
            monitor.record()

    gaps = options.rel_gap, max(options.abs_gap / monitor.unit, ZERO) / unit
    try:
        backend = choose(options.master_solver, "master").load(program, monitor.clock)
        status, values, bound, nodes = solve_integral(
            backend, program, monitor.clock, closed, gaps, start, watch
        )
    except Trouble:
        return Status.FAILED, None
    monitor.report.nodes += nodes
    known, value = progress.objective, math.inf if values is None else unit * program.value(values)
    relaxed = options.root_only and absorbed.problem.first.integer.any()
    if values is not None and value < known and not relaxed:
        progress.attain(value, absorbed.problem.first.terms(values[:-1]))
    if progress.contradicted or (
        value < math.inf and unit * claimed > value + progress.allowed(value)
    ):
        progress.forget_bound()
    progress.prove(unit * bound)
    if options.root_only:
        monitor.report.lp_bound = monitor.report.root_bound = monitor.in_sense(progress.bound)
    if relaxed:
        return Status.ROOT_ONLY if status in (Status.OPTIMAL, Status.UNBOUNDED) else status, None
    if status is Status.OPTIMAL and progress.contradicted:  # by the solution that was known
        progress.forget_bound()
        status = Status.FAILED
    if status is Status.OPTIMAL and not (
        progress.blurred or closed(progress.objective / unit, bound)
    ):
        status = Status.FAILED
    if values is None or value >= known:
        return status, None
    return status, absorbed.restore(Solution(values[:-1] * units, []))


def _for_a_solver(program: Program, offset: float) -> tuple[Program, float]:
    """The program with its costs in a unit of their own, which comes back too.

    The objective's constant becomes a fixed column, so that the solver's gap is the user's.
    """
    unit, width = cost_unit(program), len(program.cost) + 1
    matrix, hessian = program.matrix.copy(), program.hessian
    matrix.resize(matrix.shape[0], width)
    if hessian is not None:
        hessian = hessian / unit
        hessian.resize(width, width)
    widened = replace(
        program,
        cost=np.append(program.cost, offset) / unit,
        lower=np.append(program.lower, 1.0),
        upper=np.append(program.upper, 1.0),
        integer=np.append(program.integer, False),
        matrix=matrix,
        hessian=hessian,
    )
    return widened, unit

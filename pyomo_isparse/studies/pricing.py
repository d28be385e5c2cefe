"""What scenarios cost, each for itself: under one decision, or under its own best.

Costs here minimise. An infeasible scenario costs infinity, and an unbounded one minus that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.algorithm.decomposed import begin
from pyomo_isparse.algorithm.plan import fits_one_solver
from pyomo_isparse.algorithm.progress import Progress
from pyomo_isparse.algorithm.solve import solve
from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import SolverError
from pyomo_isparse.kernels.compiler import obey
from pyomo_isparse.model.joining import Head, Store, join, seated
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import available_cores
from pyomo_isparse.presolve.steps import presolve
from pyomo_isparse.problem import Block, Floats, Problem, Program, Solution
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.studies.sources import Sample
from pyomo_isparse.tolerances import INTEGRALITY

#: These costs go into differences, so their gap is this share of the solve's.
_FINER = 0.01


def fixed(problem: Problem, values: Floats) -> Problem:
    """With the first stage at `values`, as far as they are not NaN."""
    first = problem.first
    lower, upper = np.fmax(first.lower, values), np.fmin(first.upper, values)
    return replace(problem, first=replace(first, lower=lower, upper=upper))


def solve_alone(problem: Problem, options: Options, clock: Clock) -> tuple[float, Solution | None]:
    monitor = Monitor.under(clock)
    options = Options(
        method="extensive" if fits_one_solver(problem) else "auto",
        master_solver=options.master_solver,
        block_solver=options.block_solver,
        rel_gap=_FINER * options.rel_gap,
        threads=1,
    )
    solution, report = solve(problem, options, monitor), monitor.report
    if report.status in ("infeasible", "unbounded"):
        return math.inf if report.status == "infeasible" else -math.inf, None
    if report.objective is None or report.status != "optimal":
        clock.check()
        name = problem.blocks[0].name if problem.blocks else ""
        raise SolverError(f"Scenario '{name}' could not be solved. {report.message}")
    return problem.sense * report.objective, solution


def best_costs(problems: Sequence[Problem], options: Options, clock: Clock) -> Floats:
    threads = (options.threads or available_cores()) if is_highs(options.master_solver) else 1
    if threads == 1:
        return np.array([solve_alone(problem, options, clock)[0] for problem in problems])
    pool = ThreadPoolExecutor(threads, "isparse", obey, (clock,))
    try:
        return np.array(list(pool.map(lambda p: solve_alone(p, options, clock)[0], problems)))
    finally:
        pool.shutdown(cancel_futures=True)


def costs_at(
    decision: Floats, lead: Head, samples: Sequence[Sample], options: Options, clock: Clock
) -> Floats:
    """`decision` has the values of `lead`'s shared variables."""
    heads = [head._replace(probability=None) for head in (lead, *(s.head for s in samples))]
    joined, store = join(heads), Store()
    point = np.append(decision, np.full(len(joined.outline.first.cost) - len(decision), np.nan))
    costs, verdicts = np.full(len(samples), np.nan), {}
    problems, quick, blocks = [], [], []
    for k, (sample, seat, given) in enumerate(
        zip(samples, joined.seats[1:], joined.heads[1:], strict=True)
    ):
        values, first = point[seat.columns], sample.head.first
        problems.append(fixed(sample.problem, values))
        held = ~np.isnan(given.fixed)
        if not np.allclose(given.fixed[held], decision[held], rtol=INTEGRALITY, atol=0):
            costs[k] = math.inf
        elif not np.isnan(values).any() and [type(b) for b in sample.blocks] == [Block]:
            parts = first.matrix, first.lower, first.upper, first.row_lower, first.row_upper
            if (key := (*map(id, parts), values.tobytes())) not in verdicts:
                verdicts[key] = _allows(problems[k], values, options, clock)
            costs[k] = sample.head.offset + first.cost @ values if verdicts[key] else math.inf
            if verdicts[key]:
                quick.append(k)
                blocks.append(seated(sample.blocks[0], seat._replace(weight=1.0), store))
    if quick:
        costs[quick] += _block_values(np.nan_to_num(point), blocks, options, clock)
    rest = np.flatnonzero(np.isnan(costs))
    costs[rest] = best_costs([problems[k] for k in rest], options, clock)
    return costs


def _allows(problem: Problem, values: Floats, options: Options, clock: Clock) -> bool:
    """Whether the fixed first stage satisfies its own rows and bounds."""
    first = problem.first
    if first.violation(values) <= 0:
        return True
    return solve_alone(replace(problem, blocks=[]), options, clock)[0] < math.inf


def _block_values(point: Floats, blocks: list, options: Options, clock: Clock) -> Floats:
    """All in one pass; NaN if one of them gives trouble."""
    width, none = len(point), np.empty(0)
    first = Program(
        np.zeros(width), point, point, np.zeros(width, bool), csr_array((0, width)), none, none
    )
    problem, monitor = presolve(Problem(first, blocks), clock), Monitor.under(clock)
    options = Options(
        block_solver=options.block_solver, threads=options.threads, rel_gap=options.rel_gap
    )
    limit_threads(1)
    try:
        state = begin(problem, options, monitor, Progress(options, monitor))
        with closing(state.team), suppress(Trouble):
            return state.values(problem.first.lower) * problem.units.objective
    finally:
        release_threads()
    return np.full(len(blocks), np.nan)

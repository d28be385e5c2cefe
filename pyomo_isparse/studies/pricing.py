"""What scenarios cost, each for itself: under one decision, or under its own best.

Costs here minimise. An infeasible scenario costs infinity, and an unbounded one minus that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.holding import allowance, broken_rows, holds
from pyomo_isparse.core.problem import Block, Floats, Problem, Program, Solution, program_blocks
from pyomo_isparse.errors import SolverError
from pyomo_isparse.kernels.compiler import obey
from pyomo_isparse.methods.benders.decomposed import begin
from pyomo_isparse.methods.plan import fits_one_solver
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import available_cores
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.reductions.widening import box_program, only_rows
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.structure.agreement import agree, fitted
from pyomo_isparse.structure.joining import Head, Store, join, placed_block
from pyomo_isparse.structure.rounding import blocks_without_rounding
from pyomo_isparse.studies.sources import Sample

#: These costs go into differences, so their gap is this share of the solve's.
_FINER = 0.01


def solve_alone(problem: Problem, options: Options, clock: Clock) -> tuple[float, Solution | None]:
    """Solve one scenario on one thread, silently. Returns its optimal cost and its solution."""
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


def solve_under(
    values: Floats, problem: Problem, options: Options, clock: Clock
) -> tuple[float, Solution | None]:
    """Solve with the first stage at `values`, as far as they are not NaN.

    What they miss only by a solver's rounding holds, in the second stage too.
    """
    first = problem.first
    values = fitted(values, first)
    if not _allows(first, values):
        return math.inf, None
    free = np.isnan(values)
    rows = np.flatnonzero(abs(first.matrix) @ free > 0)
    first = replace(
        only_rows(first, rows),
        lower=np.where(free, first.lower, values),
        upper=np.where(free, first.upper, values),
    )
    cost, solution = solve_alone(replace(problem, first=first), options, clock)
    inexact = np.where(free | first.integer, 0.0, values)
    if cost < math.inf:
        return cost, solution
    own = program_blocks(problem.blocks)
    eased = dict(zip(own, blocks_without_rounding(first, list(own.values())), strict=True))
    blocks = [_eased(eased[k], inexact) if k in own else b for k, b in enumerate(problem.blocks)]
    return solve_alone(replace(problem, first=first, blocks=blocks), options, clock)


def best_costs(
    problems: Sequence[Problem], options: Options, clock: Clock, at: Sequence[Floats] = ()
) -> Floats:
    """Each problem's optimum, or its cost with the first stage `at` those values."""

    def cost(k: int) -> float:
        solver = partial(solve_under, at[k]) if at else solve_alone
        return solver(problems[k], options, clock)[0]

    threads = (options.threads or available_cores()) if is_highs(options.master_solver) else 1
    if threads == 1:
        return np.array(list(map(cost, range(len(problems)))))
    pool = ThreadPoolExecutor(threads, "isparse", obey, (clock,))
    try:
        return np.array(list(pool.map(cost, range(len(problems)))))
    finally:
        pool.shutdown(cancel_futures=True)


def costs_at(
    decision: Floats, lead: Head, samples: Sequence[Sample], options: Options, clock: Clock
) -> Floats:
    """Each scenario's cost when the shared variables of `lead` have the values `decision`."""
    heads = [head._replace(probability=None) for head in (lead, *(s.head for s in samples))]
    joined, store = join(heads), Store()
    outer = joined.outline.first
    point = np.append(decision, np.full(len(outer.cost) - len(decision), np.nan))
    point = fitted(point, outer)
    costs, verdicts = np.full(len(samples), np.nan), {}
    points, quick, blocks = [], [], list[Any]()
    for k, (sample, placement, given) in enumerate(
        zip(samples, joined.placements[1:], joined.heads[1:], strict=True)
    ):
        values, first = point[placement.columns], sample.head.first
        points.append(values)
        held = np.flatnonzero(~np.isnan(given.fixed))
        if not agree(point[held], given.fixed[held]).all():
            costs[k] = math.inf
        elif not np.isnan(values).any() and [type(b) for b in sample.blocks] == [Block]:
            parts = first.matrix, first.lower, first.upper, first.row_lower, first.row_upper
            if (key := (*map(id, parts), values.tobytes())) not in verdicts:
                verdicts[key] = _allows(first, values)
            if verdicts[key]:
                costs[k] = sample.head.offset + first.cost @ values
                quick.append(k)
                blocks.append(placed_block(sample.blocks[0], placement._replace(weight=1.0), store))
    if quick:
        at = np.nan_to_num(point)
        fixed = box_program(at, at, np.zeros(len(at), bool))
        own = _block_values(fixed, blocks, options, clock)
        if len(lost := np.flatnonzero(own == math.inf)):
            eased = blocks_without_rounding(fixed, [blocks[k] for k in lost])
            own[lost] = _block_values(fixed, eased, options, clock)
        # Whether the decision's own rounding makes a block infeasible takes a solve of its own.
        doubted = (own == math.inf) & np.any(point[~outer.integer])
        costs[quick] += np.where(doubted, np.nan, own)
    rest = np.flatnonzero(np.isnan(costs)).tolist()
    problems = [samples[k].problem for k in rest]
    costs[rest] = best_costs(problems, options, clock, [points[k] for k in rest])
    return costs


def _allows(first: Program, values: Floats) -> bool:
    """Whether `values` satisfy the first stage's bounds and rows, as far as they are not NaN."""
    within = holds(values, first.lower, first.upper) | np.isnan(values)
    return bool(within.all()) and not len(broken_rows(first, values))


def _eased(block: Block, inexact: Floats) -> Block:
    """`block` with room for rounding in each row that uses the first stage's `inexact` values."""
    program, terms = block.program, abs(block.technology) @ np.abs(inexact[block.linking])
    lower = program.row_lower - (terms > 0) * allowance(program.row_lower, terms)
    upper = program.row_upper + (terms > 0) * allowance(program.row_upper, terms)
    return replace(block, program=replace(program, row_lower=lower, row_upper=upper))


def _block_values(first: Program, blocks: list, options: Options, clock: Clock) -> Floats:
    """The blocks' costs at the fixed `first`, from one pass; all NaN if one gives trouble."""
    problem, monitor = presolve(Problem(first, blocks), clock), Monitor.under(clock)
    options = Options(
        block_solver=options.block_solver, threads=options.threads, rel_gap=options.rel_gap
    )
    limit_threads(1)
    try:
        state = begin(problem, options, monitor, Progress(options, monitor))
        with closing(state.team), suppress(Trouble):
            return state.block_costs(problem.first.lower) * problem.units.objective
    finally:
        release_threads()
    return np.full(len(blocks), np.nan)

"""Solve a problem: by decomposition where that is exact and may pay, and whole otherwise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse import collector
from pyomo_isparse.algorithm.diagnosis import blame
from pyomo_isparse.algorithm.plan import inexact_blocks, linear_blocks, why_whole
from pyomo_isparse.algorithm.progress import Progress
from pyomo_isparse.algorithm.verification import flaw
from pyomo_isparse.algorithm.whole.extensive_form import solve_extensive
from pyomo_isparse.backends.highs import HighsBackend, limit_threads, release_threads
from pyomo_isparse.backends.select import choose
from pyomo_isparse.clock import Stopped
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.options import Options
from pyomo_isparse.presolve.absorbing import absorb
from pyomo_isparse.presolve.steps import presolve, presolve_blocks
from pyomo_isparse.problem import Block, Floats, FunctionBlock, Problem, Solution, Status
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.shape import describe, range_warnings

_REMEDY = "Lower the model's big-Ms and penalties, which no change of units can shrink."


class Apart(NamedTuple):
    """For a problem whose blocks are stand-ins for those that the ranks keep."""

    #: This rank's blocks, from which the units are chosen.
    sample: Sequence[Block | FunctionBlock]
    #: Given a reason, it gathers the problem with all its real blocks.
    fetch: Callable[[str], Problem]


@collector.sparing_the_old()
def solve(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    start: Floats | None = None,
    apart: Apart | None = None,
) -> Solution | None:
    """The best solution found. The monitor's report gets the status and the bounds.

    `start` holds first-stage values to try first, NaN where there is none. It and the solution
    are in the user's units, and everything in between is in those of presolve.
    """
    check_names(options)
    choose(options.block_solver, "block")  # a missing solver is an error even if it goes unused
    monitor.sense = problem.sense
    monitor.report.num_blocks = len(problem.blocks)
    if (options.tee or options.logfile) and apart is None:
        for line in [*describe(problem), *(f"Warning: {w}" for w in range_warnings(problem))]:
            monitor.say(line)
    attempts = _Attempts(problem, options, monitor, start)
    try:
        status = attempts.run(apart)
    except Stopped as stop:
        status = stop.status
    finally:
        release_threads()
    message = attempts.reason
    if attempts.solution is not None and (
        part := flaw(attempts.original, attempts.problem, attempts.solution)
    ):
        status, attempts.solution = Status.FAILED, None
        message = f"The solution misses a row of {part}, whose numbers are too far apart."
        monitor.bounds(-math.inf, math.inf)
    if status is Status.INFEASIBLE:
        with monitor.phase("finish"):
            message = blame(attempts.problem, monitor.clock)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        attempts.solution = None
        monitor.bounds(-math.inf, math.inf)
    monitor.stop(status, message)
    return attempts.solution


class _Attempts:
    """Each way to solve keeps the solution and the bound of the one before."""

    def __init__(
        self, problem: Problem, options: Options, monitor: Monitor, start: Floats | None
    ) -> None:
        self.original = self.problem = problem
        self._options = options
        self._monitor = monitor
        self._start = start
        self._progress = Progress(options, monitor)
        self.solution: Solution | None = None
        self.reason = ""

    def run(self, apart: Apart | None) -> Status:
        monitor, given = self._monitor, self.original
        monitor.clock.check()
        with monitor.phase("setup"):
            problem = presolve(
                given if apart is None else replace(given, blocks=apart.sample), monitor.clock
            )
        self.problem = problem = problem if apart is None else replace(problem, blocks=given.blocks)
        monitor.unit = problem.units.objective
        if _crossed(problem):
            return Status.INFEASIBLE
        reason = why_whole(problem, self._options) if _fits_one_solver(problem) else None
        if reason is not None:
            return self._whole(reason)
        status = self._decomposed(inexact_blocks(problem))
        if status is Status.FAILED and apart is not None:
            self.original = apart.fetch(self.reason)
            blocks = presolve_blocks(
                self.original.blocks, problem.first, problem.units, monitor.clock
            )
            self.problem = problem = replace(problem, blocks=blocks)
        if status is Status.FAILED and _fits_one_solver(problem):
            return self._whole(self.reason)
        if status is Status.FAILED and linear_blocks(problem):
            status = self._decomposed(linear_blocks(problem))
        if status is Status.FAILED and self.solution is not None and self._is_unbounded():
            return Status.UNBOUNDED
        if status is Status.FAILED:
            self.reason = f"Decomposition failed: {self.reason}. {_REMEDY}"
        return status

    def _decomposed(self, in_master: list[int]) -> Status:
        from pyomo_isparse.algorithm.decomposed import decompose

        limit_threads(1)  # the other cores are for the blocks
        absorbed, start = absorb(self.problem, in_master), self._start
        if in_master:
            self._monitor.say(f"{len(in_master)} of the blocks stay in the master.")
            start = None
        status, solution, self.reason = decompose(
            absorbed.problem,
            absorb(self.original, in_master).problem,
            self._options,
            self._monitor,
            self._progress,
            start,
        )
        if solution is not None:
            self.solution = absorbed.restore(solution)
        return status

    def _whole(self, reason: str) -> Status:
        monitor = self._monitor
        monitor.report.method, monitor.report.search = "extensive", None
        self.reason = f"Solved as the extensive form: {reason}."
        monitor.say(f"Solving the extensive form: {reason}.")
        if self._options.checkpoint:
            monitor.say("The checkpoint is not kept during that solve, which makes no cuts.")
        release_threads()
        if self._options.threads is not None:
            limit_threads(self._options.threads)
        start = self._start
        if self.solution is not None:
            start = np.concatenate([self.solution.first, *self.solution.recourse])
        with monitor.phase("extensive"):
            status, solution = solve_extensive(
                self.problem, self._options, monitor, self._progress, start
            )
            monitor.record()
        self.solution = solution or self.solution
        if status is Status.INFEASIBLE and self.solution is not None:
            self._progress.forget_bound()
            status = Status.FAILED
        if status is Status.FAILED:
            self.reason = f"The solver failed on the extensive form. {_REMEDY}"
        return status

    def _is_unbounded(self) -> bool:
        """For a feasible model: formulas are bounded, so the rest decides."""
        problem, monitor = self.problem, self._monitor
        programs = [k for k, block in enumerate(problem.blocks) if isinstance(block, Block)]
        whole = absorb(problem, programs).problem.first
        return HighsBackend(whole, monitor.clock).solve_lp(afresh=True) is Status.UNBOUNDED


def _crossed(problem: Problem) -> bool:
    programs = [problem.first, *(b.program for b in problem.blocks if isinstance(b, Block))]
    return any((p.lower > p.upper).any() or (p.row_lower > p.row_upper).any() for p in programs)


def _fits_one_solver(problem: Problem) -> bool:
    """Whether the extensive form is an LP, a MIP or a QP without integers."""
    if len(linear_blocks(problem)) == len(problem.blocks):
        return True
    return not problem.first.integer.any() and all(
        isinstance(block, Block) and not block.program.integer.any() for block in problem.blocks
    )

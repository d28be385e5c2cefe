"""The ways to solve a problem, each tried where the one before fails or does not apply."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import (
    Block,
    Floats,
    FunctionBlock,
    Problem,
    Solution,
    Status,
    inexact_blocks,
)
from pyomo_isparse.methods.diagnosis import status_after_failure
from pyomo_isparse.methods.plan import (
    choose_plan,
    fits_one_solver,
    linear_blocks,
)
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.methods.whole.extensive_form import Whole
from pyomo_isparse.methods.whole.race import Race
from pyomo_isparse.methods.whole.walls import tight_walls
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.listing import Listing
from pyomo_isparse.reductions.steps import presolve, presolve_blocks
from pyomo_isparse.reporting.monitor import Monitor

if TYPE_CHECKING:
    from pyomo_isparse.methods.benders.state import State


class Apart(NamedTuple):
    """For a problem whose blocks are stand-ins for those that the ranks keep."""

    #: This rank's blocks, from which the units are chosen.
    sample: Sequence[Block | FunctionBlock]
    #: Given a reason, it gathers the problem with all its real blocks.
    fetch: Callable[[str], Problem]


class Attempts:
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
        with monitor.phase("setup"):
            linked, reason, boxes, racing = choose_plan(
                problem, monitor.report.num_blocks, self._options, monitor.clock
            )
        if reason is not None:
            return self._whole(reason)
        for line in linked.notes:
            monitor.say(line)
        with (
            Race(problem, self._options, monitor, self._progress)
            if racing
            else nullcontext() as race
        ):
            if boxes is None:
                status = self._decomposed(linked, inexact_blocks(linked.problem), race)
            else:
                status = self._in_boxes(boxes, race)
            if race is not None:
                status = self._judged(race, status)
        if status is Status.FAILED and apart is not None:
            self.original = apart.fetch(self.reason)
            blocks = presolve_blocks(
                self.original.blocks, problem.first, problem.units, monitor.clock
            )
            self.problem = problem = replace(problem, blocks=blocks)
        if status is Status.FAILED and fits_one_solver(problem):
            return self._whole(self.reason)
        if status is Status.FAILED and linear_blocks(problem):
            status = self._decomposed(Reduction(problem), linear_blocks(problem))
        if status is Status.FAILED:
            status = status_after_failure(problem, self.solution is not None, monitor.clock)
        if status is Status.FAILED:
            self.reason = f"Decomposition failed: {self.reason}. {remedy(problem)}"
        return status

    def _decomposed(
        self, linked: Reduction, in_master: list[int], race: Race | None = None
    ) -> Status:
        from pyomo_isparse.methods.benders.decomposed import decompose

        limit_threads(1)  # the other cores are for the blocks
        absorbed, options = absorb(linked.problem, in_master), self._options
        if in_master:
            self._monitor.say(f"{len(in_master)} of the blocks stay in the master.")

        def restored(solution: Solution) -> Solution:
            return linked.restore(absorbed.restore(solution))

        def attach(state: State) -> None:
            def best() -> Floats | None:
                if (solution := state.solution()) is None:
                    return None
                first, recourse = solution
                return _flat(restored(Solution(first * absorbed.problem.units.columns, recourse)))

            if race is not None:
                race.work, race.best = lambda: state.foreseen, best
                race.cuts = lambda: tight_walls(state, len(self.problem.first.cost))
                state.after_pass.append(race.offer)

        start, width = self._start, len(absorbed.problem.first.cost)
        if start is not None:
            start = None if in_master else np.append(start, np.full(width - len(start), np.nan))
        original = absorb(self.original, in_master).problem if options.checkpoint else self.original
        status, solution, self.reason = decompose(
            absorbed.problem, original, options, self._monitor, self._progress, start, attach
        )
        if solution is not None:
            self.solution = restored(solution)
        return status

    def _in_boxes(self, listings: dict[int, Listing], race: Race | None) -> Status:
        from pyomo_isparse.methods.boxes.tree import BoxTree

        limit_threads(1)
        if race is not None:
            race.yields = True
        with self._monitor.phase("search"):
            try:
                tree = BoxTree(self.problem, listings, self._options, self._monitor, self._progress)
            except Stopped as stop:
                return stop.status
            if race is not None:
                race.work, tree.after_node = lambda: tree.work, race.offer
                race.best = lambda: (found := tree.solution()) and _flat(found)
            status, self.reason = tree.run()
        self.solution = tree.solution()
        return status

    def _judged(self, race: Race, status: Status) -> Status:
        report = self._monitor.report
        with self._monitor.phase("finish"):
            status = race.finish(status)
            self.solution = (race.whole and race.whole.solution()) or self.solution
        if report.method == "extensive":
            report.search, self.reason = None, "HiGHS on the whole model gave the bound."
        elif status is not Status.FAILED:
            self.reason = ""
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
        with monitor.phase("extensive"):
            whole = Whole(self.problem, self._options, monitor, self._progress)
            status = whole.solve(self._start if self.solution is None else _flat(self.solution))
            monitor.record()
        self.solution = whole.solution() or self.solution
        if status is Status.INFEASIBLE and self.solution is not None:
            self._progress.forget_bound()
            status = Status.FAILED
        if status is Status.FAILED:
            self.reason = f"The solver failed on the extensive form. {remedy(self.problem)}"
        return status


def _crossed(problem: Problem) -> bool:
    programs = [problem.first, *(b.program for b in problem.blocks if isinstance(b, Block))]
    return any((p.lower > p.upper).any() or (p.row_lower > p.row_upper).any() for p in programs)


def _flat(solution: Solution) -> Floats:
    return np.concatenate([solution.first, *solution.recourse])

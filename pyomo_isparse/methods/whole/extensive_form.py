"""The whole model in one solver, where decomposition cannot be exact or cannot pay."""

from __future__ import annotations

import math
from collections import deque
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_isparse.backends.base import MipAnswer, Trouble
from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.backends.select import choose, is_highs
from pyomo_isparse.child import Child, Gone
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Program, Solution, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FEASIBILITY, ZERO
from pyomo_isparse.methods.base import Context, Ending
from pyomo_isparse.methods.progress import Allowance
from pyomo_isparse.methods.whole import memory, worker
from pyomo_isparse.parallel.threads import available_cores
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.widening import Row, with_columns, with_rows

#: With more nonzeros HiGHS may be deaf to the clock for seconds, so it runs in another process.
_LONG = 20_000
_POLL = 0.05


@dataclass(frozen=True)
class _Closed:
    """Whether a solution's value and a bound, both in the solver's `unit`, are close enough."""

    allowance: Allowance
    unit: float
    offset: float

    def __call__(self, value: float, bound: float) -> bool:
        gap, value = self.unit * (value - bound), self.unit * value
        allowed = self.allowance.gap(value) + AGREEMENT * abs(value - self.offset)
        return value < math.inf and gap <= 1.001 * allowed


class Whole:
    """See `Method`. A scaled problem as one program, and what a solver's answers on it mean."""

    def __init__(self, problem: Problem, context: Context, reason: str = "") -> None:
        """`reason` says why the problem is not decomposed."""
        self._problem, self._absorbed, self._reason = problem, absorb(problem), reason
        self._options, self._monitor, self._progress = options, _, progress = context[:3]
        self.program, self.unit = _for_a_solver(self._absorbed.problem.first, problem.offset)
        self._relaxed = options.root_only and bool(self.program.integer.any())
        if self._relaxed:
            self.program = replace(self.program, integer=np.zeros_like(self.program.integer))
        self._closed = _Closed(progress.allowance, self.unit, problem.offset)
        #: The highest bound that the solver has claimed, and the value of its best solution.
        self.claimed, self.value = -math.inf, math.inf
        self._values: Floats | None = None
        self._duals: Floats | None = None
        self._shown = math.inf

    def run(self, start: Floats | None, known: Solution | None = None) -> Ending:
        """Solve it alone. A solution that is `known` from another method is the better start."""
        options, monitor = self._options, self._monitor
        monitor.report.method, monitor.report.search = "extensive", None
        monitor.say(f"Solving the extensive form: {self._reason}.")
        if options.checkpoint:
            monitor.say("The checkpoint is not kept during that solve, which makes no cuts.")
        release_threads()
        if options.threads is not None:
            limit_threads(options.threads)
        with monitor.phase("extensive"):
            try:
                status = self.solve(known or (None if start is None else Solution(start, [])))
            except Stopped as stop:
                status = stop.status
            monitor.record()
        solution = self.solution() or known
        if status is Status.INFEASIBLE and solution is not None:
            self._progress.forget_bound()
            status = Status.FAILED
        if status is Status.FAILED:
            reason = f"The solver failed on the extensive form. {remedy(self._problem)}"
            return Ending(status, solution, reason)
        return Ending(status, solution, f"Solved as the extensive form: {self._reason}.")

    def job(self, start: Solution | None, threads: int | None) -> worker.Job:
        options = self._options
        gaps = options.rel_gap, max(options.abs_gap / self._monitor.unit, ZERO) / self.unit
        values, settings = None if start is None else self.columns(start), options.highs_options
        return worker.Job(self.program, self._closed, gaps, values, threads, settings or {})

    def second_job(self, threads: int, cuts: list[Row]) -> worker.Job:
        """Go on from its best solution, with the sparsest cuts up to half the model's nonzeros."""
        cuts = sorted(cuts, key=lambda row: len(row[0]))
        fitting = np.cumsum([len(row[0]) for row in cuts]) <= self.program.matrix.nnz / 2
        program = with_rows(self.program, cuts[: np.count_nonzero(fitting)])
        return self.job(None, threads)._replace(program=program, start=self._values)

    def columns(self, solution: Solution) -> Floats:
        """Return the solver's columns for a solution, with NaN where it has no recourse."""
        units = self._absorbed.problem.units.columns
        start = np.concatenate([solution.first, *solution.recourse])
        unknown = np.full(len(units) - len(start), math.nan)
        return np.concatenate([start / units[: len(start)], unknown, [1.0]])

    def hear(self, values: Floats | None, bound: float) -> None:
        """Note a bound that the solver claims, and a solution that has been checked."""
        self.claimed = max(self.claimed, self.unit * bound)
        if values is None or (value := self.unit * self.program.value(values)) >= self.value:
            return
        self.value, self._values, self._duals = value, values, None
        if value < self._progress.objective and not self._relaxed:
            self._progress.attain(value, self._absorbed.problem.first.terms(values[:-1]))

    @property
    def refuted(self) -> bool:
        """Whether a solution lies under a bound that the solver has claimed."""
        value = min(self.value, self._progress.objective)
        return self.claimed > value + self._progress.allowed(value)

    def solution(self) -> Solution | None:
        """Return its solution in the user's units, unless a better one is known."""
        if self._values is None or self._relaxed or self.value > self._progress.objective:
            return None
        duals = None if self._duals is None else self._duals * self.unit
        return self._absorbed.restore_scaled(self._values[:-1], duals)

    def conclude(self, answer: MipAnswer) -> Status:
        """Take the solver's last answer into the solve's progress, and return the status."""
        monitor, progress = self._monitor, self._progress
        status, values, bound, nodes, duals = answer
        monitor.report.nodes += nodes
        self.hear(values, -math.inf)
        if self._values is values:
            self._duals = duals
        progress.show(-math.inf)
        if progress.contradicted or self.refuted:
            progress.forget_bound()
        progress.prove(self.unit * bound)
        if self._options.root_only:
            monitor.report.lp_bound = monitor.report.root_bound = monitor.in_sense(progress.bound)
        if self._relaxed:
            return Status.ROOT_ONLY if status in (Status.OPTIMAL, Status.UNBOUNDED) else status
        if progress.contradicted:  # by a solution that was known
            progress.forget_bound()
            return status if status in (Status.TIME_LIMIT, Status.INTERRUPTED) else Status.FAILED
        closed = progress.blurred or self._closed(progress.objective / self.unit, bound)
        return Status.FAILED if status is Status.OPTIMAL and not closed else status

    def solve(self, start: Solution | None) -> Status:
        job, clock = self.job(start, self._options.threads), self._monitor.clock
        if is_highs(self._options.master_solver) and _entries(self.program) > _LONG:
            with suppress(Gone), ExitStack() as exits:  # after `Gone`, this process has a try
                begun = (exits.enter_context(closing(worker.begin(j))) for j in self._rivals(job))
                return self.await_answer(*begun)
        try:
            solver = None if job.settings else choose(self._options.master_solver, "master")
            answer = worker.solve(job, clock, self._watch, solver)
        except Trouble:
            return Status.FAILED
        return self.conclude(answer)

    def _rivals(self, job: worker.Job) -> list[worker.Job]:
        """`job`, and if there is room, an LP also by interior points, and a QP by tangents.

        Either method can be ten times as fast as the other, and the model does not tell which.
        """
        options, program = self._options, self.program
        is_lp = program.is_linear and not program.integer.any()
        free = options.method == "auto" and "solver" not in job.settings
        room = (options.threads or available_cores()) > 1 and memory.fits(self._problem, copies=2)
        if free and room and worker.is_plain_qp(program):
            return [job, job._replace(by_tangents=True)]
        if not (is_lp and free and room):
            return [job]
        return [job, job._replace(settings={**job.settings, "solver": "ipm"})]

    def await_answer(self, *children: Child) -> Status:
        """Wait for the first of these workers that has an answer. All end here in any case."""
        waiting = deque(children)
        try:
            while (answer := self._listen(waiting)) is None:
                self._monitor.clock.check()
        except Stopped as stop:
            answer = MipAnswer(stop.status, None, self.claimed / self.unit)
        finally:
            for child in children:
                child.close()
        return self.conclude(answer)

    def _listen(self, waiting: deque[Child]) -> MipAnswer | None:
        """Hear the next worker in turn. One that fails or crashes leaves, unless it is the last."""
        child = waiting.popleft()
        try:
            news = child.receive(_POLL)
        except Gone:
            if waiting:
                return None
            raise
        if isinstance(news, MipAnswer):
            return None if news.status is Status.FAILED and waiting else news
        waiting.append(child)
        if news is not None:
            self.hear(news.values, news.bound)
            self._progress.show(-math.inf if self.refuted else self.claimed)
            if news.values is not None:
                self._monitor.record()
        return None

    def _watch(self, values: Floats | None, bound: float) -> None:
        """The solver's own values are only shown. The one that it ends with is solved again."""
        program, monitor = self.program, self._monitor
        self.hear(None, bound)
        if (
            values is not None
            and program.violation(values := program.tidied(values)) <= FEASIBILITY
        ):
            self._shown = min(self._shown, self.unit * program.value(values))
        shown = min(self._shown, self._progress.objective)
        monitor.bounds(min(max(self.unit * bound, self._progress.bound), shown), shown)
        if values is not None:
            monitor.record()


def _entries(program: Program) -> int:
    return program.matrix.nnz + (0 if program.hessian is None else program.hessian.nnz)


def _for_a_solver(program: Program, offset: float) -> tuple[Program, float]:
    """Return the program with its costs in a unit of their own, and that unit.

    The objective's constant becomes a fixed column, so that the solver's gap is the user's.
    """
    unit, program = cost_unit(program), with_columns(program, [offset], 1.0, 1.0, False)
    return program.in_cost_unit(unit), unit

"""The whole model in one solver, where decomposition cannot be exact or cannot pay."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_isparse.backends.base import MipAnswer, Trouble
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.backends.select import choose, is_highs
from pyomo_isparse.child import Child, Gone
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Program, Solution, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FEASIBILITY, ZERO
from pyomo_isparse.methods.progress import Allowance, Progress
from pyomo_isparse.methods.whole import worker
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.widening import Row, with_columns, with_rows
from pyomo_isparse.reporting.monitor import Monitor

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
    """A presolved problem as one program, and what a solver's answers on it mean for the solve."""

    def __init__(
        self, problem: Problem, options: Options, monitor: Monitor, progress: Progress
    ) -> None:
        self._absorbed = absorb(problem, range(len(problem.blocks)))
        self._options, self._monitor, self._progress = options, monitor, progress
        self.program, self.unit = _for_a_solver(self._absorbed.problem.first, problem.offset)
        self._relaxed = options.root_only and bool(self.program.integer.any())
        if self._relaxed:
            self.program = replace(self.program, integer=np.zeros_like(self.program.integer))
        self._closed = _Closed(progress.allowance, self.unit, problem.offset)
        #: The highest bound that the solver has claimed, and the value of its best solution.
        self.claimed, self.value = -math.inf, math.inf
        self._values: Floats | None = None
        self._shown = math.inf

    def job(self, start: Floats | None, threads: int | None) -> worker.Job:
        options = self._options
        gaps = options.rel_gap, max(options.abs_gap / self._monitor.unit, ZERO) / self.unit
        start = None if start is None else self.columns(start)
        return worker.Job(self.program, self._closed, gaps, start, threads)

    def second_job(self, threads: int, cuts: list[Row]) -> worker.Job:
        """From its best solution. The sparsest cuts are added, up to half the model's nonzeros."""
        cuts = sorted(cuts, key=lambda row: len(row[0]))
        fitting = np.cumsum([len(row[0]) for row in cuts]) <= self.program.matrix.nnz / 2
        program = with_rows(self.program, cuts[: np.count_nonzero(fitting)])
        return self.job(None, threads)._replace(program=program, start=self._values)

    def columns(self, start: Floats) -> Floats:
        """Values in the user's units, for the first columns or for all, as the solver's."""
        units = self._absorbed.problem.units.columns
        unknown = np.full(len(units) - len(start), math.nan)
        return np.concatenate([start / units[: len(start)], unknown, [1.0]])

    def hear(self, values: Floats | None, bound: float) -> None:
        """`values` have been checked."""
        self.claimed = max(self.claimed, self.unit * bound)
        if values is None or (value := self.unit * self.program.value(values)) >= self.value:
            return
        self.value, self._values = value, values
        if value < self._progress.objective and not self._relaxed:
            self._progress.attain(value, self._absorbed.problem.first.terms(values[:-1]))

    @property
    def refuted(self) -> bool:
        """Whether a solution lies under a bound that the solver has claimed."""
        value = min(self.value, self._progress.objective)
        return self.claimed > value + self._progress.allowed(value)

    def solution(self) -> Solution | None:
        """In the user's units. None unless it is the best one known."""
        if self._values is None or self._relaxed or self.value > self._progress.objective:
            return None
        values = self._values[:-1] * self._absorbed.problem.units.columns
        return self._absorbed.restore(Solution(values, []))

    def conclude(self, answer: MipAnswer) -> Status:
        monitor, progress, (status, values, bound, nodes) = self._monitor, self._progress, answer
        monitor.report.nodes += nodes
        self.hear(values, -math.inf)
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

    def solve(self, start: Floats | None) -> Status:
        """`start` is in the user's units."""
        job, clock = self.job(start, self._options.threads), self._monitor.clock
        if is_highs(self._options.master_solver) and self.program.matrix.nnz > _LONG:
            with suppress(Gone):  # then this process has a try
                return self.await_answer(worker.begin(job))
        try:
            solver = choose(self._options.master_solver, "master")
            backend = solver.load(self.program, clock)
            answer = solve_integral(backend, job.program, clock, *job[1:4], self._watch)
        except Trouble:
            return Status.FAILED
        return self.conclude(answer)

    def await_answer(self, child: Child) -> Status:
        """Wait for a worker, which ends here in any case."""
        clock = self._monitor.clock
        try:
            while not isinstance(news := child.receive(_POLL), MipAnswer):
                if news is not None:
                    self.hear(news.values, news.bound)
                    self._progress.show(-math.inf if self.refuted else self.claimed)
                    if news.values is not None:
                        self._monitor.record()
                clock.check()
        except Stopped as stop:
            news = MipAnswer(stop.status, None, self.claimed / self.unit)
        finally:
            child.close()
        return self.conclude(news)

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


def _for_a_solver(program: Program, offset: float) -> tuple[Program, float]:
    """The program with its costs in a unit of their own, which comes back too.

    The objective's constant becomes a fixed column, so that the solver's gap is the user's.
    """
    unit, program = cost_unit(program), with_columns(program, [offset], 1.0, 1.0, False)
    hessian = None if program.hessian is None else program.hessian / unit
    return replace(program, cost=program.cost / unit, hessian=hessian), unit

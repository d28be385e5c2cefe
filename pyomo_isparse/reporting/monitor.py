"""The clock, the report and the log of one solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from pyomo_isparse.backends.highs import release_threads
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from pyomo_isparse.kernels.compiler import compiling_within
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.display import percent
from pyomo_isparse.reporting.log import Log
from pyomo_isparse.reporting.report import Report, Round


class Monitor:
    """One solve's clock, report and log. While it is entered, Ctrl-C is a request to stop."""

    def __init__(self, options: Options) -> None:
        self.clock = Clock(options.time_limit)
        self.report = Report()
        #: 1 if the user minimises, -1 if the user maximises.
        self.sense = 1
        #: The objective's unit after presolve. All that is shown is in the user's.
        self.unit = 1.0
        self._log = Log(options.tee, options.logfile, self._now)
        #: Gives what the log ends with.
        self.summary: Callable[[], object] = lambda: self.report
        self._phase = ""
        self._since = 0.0
        self._exits = ExitStack()

    def __enter__(self) -> Monitor:
        with ExitStack() as exits:
            exits.enter_context(self._log.running())
            exits.enter_context(self.clock.catching_interrupts())
            exits.enter_context(compiling_within(self.clock, self.say))
            exits.callback(release_threads)  # or the user's HiGHS would refuse any other number
            self._exits = exits.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._exits:
            if kind is None:
                self._log.close_with(str(self.summary()))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time inside to `name`, less that of phases within it."""
        outer = self._enter(name)
        try:
            yield
        finally:
            self._enter(outer)

    @staticmethod
    def under(clock: Clock) -> Monitor:
        """A silent monitor for a solve that is a step of another, and ends when that does."""
        monitor = Monitor(Options())
        monitor.clock = clock.within(math.inf)
        return monitor

    def say(self, line: str) -> None:
        self._log.say(line)

    def bounds(self, bound: float, objective: float) -> None:
        """Put the current bound and objective into the report. Both are given as minimising."""
        self.report.bound = self.in_sense(bound)
        self.report.objective = self.in_sense(objective)

    def in_sense(self, value: float) -> float | None:
        """A minimising value as the user sees it; None if it is infinite."""
        return float(self.sense * self.unit * value) + 0.0 if math.isfinite(value) else None

    def record(self) -> None:
        """End a round, and add its row to the history and the log."""
        row = self._now()
        self.report._rounds.append(row)
        self._log.offer(row)

    def retract(self) -> None:
        """Take back the bounds so far, which a solution has shown to be unsound."""
        report, none = self.report, -self.sense * math.inf
        report.lp_bound = report.root_bound = None
        report._rounds[:] = [row._replace(bound=none, gap=math.inf) for row in report._rounds]

    def stop(self, status: Status, message: str = "") -> None:
        """Give the report its status. If the solve ended early, the cause precedes `message`."""
        self.report.status = status.value
        self.report.message = f"{self._cause(status)} {message}".strip()

    def _cause(self, status: Status) -> str:
        report = self.report
        if report.objective is None:
            state = "before a solution was found"
        elif report.bound is None:
            state = "before a bound was proved"
        else:
            state = f"with a gap of {percent(report.gap)}"
        return {
            Status.TIME_LIMIT: f"The time limit ran out {state}.",
            Status.INTERRUPTED: f"The solve was interrupted {state}.",
            Status.ROOT_ONLY: f"The solve ended at the root, as was asked, {state}.",
        }.get(status, "")

    def _enter(self, name: str) -> str:
        """Charge the time so far to the present phase, begin `name`, and return the old phase."""
        now, times, left = self.clock.elapsed(), self.report.times, self._phase
        if left:  # time between phases goes to the next one
            times[left] += now - self._since
            self.report._spans.append((left, self._since, now))
            self._since = now
        if name:
            times.setdefault(name, 0.0)
        self._phase = name
        return left

    def _now(self) -> Round:
        report = self.report
        return Round(
            self.clock.elapsed(),
            self._phase or "setup",
            -self.sense * math.inf if report.bound is None else report.bound,
            self.sense * math.inf if report.objective is None else report.objective,
            report.gap,
            report.cuts,
            report.block_solves,
            report.nodes,
        )

"""HiGHS's side of a race: its process, and how far what it says is believed."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from enum import IntEnum

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.child import Child, Gone
from pyomo_isparse.core.problem import Problem, Solution, Status
from pyomo_isparse.methods.base import Context
from pyomo_isparse.methods.whole import worker
from pyomo_isparse.methods.whole.extensive_form import Whole
from pyomo_isparse.reductions.advice import has_well_scaled_rows, is_well_scaled


class Trust(IntEnum):
    """What HiGHS's bounds are worth, given the model's numbers."""

    NONE = 0
    #: They are shown, but close the gap only in its answer, for which it has checked them.
    ONCE_CONFIRMED = 1
    AT_ONCE = 2


class Rival:
    """HiGHS on the whole model, in a second process. Its solutions go into the solve's progress."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self._monitor, self._progress = context.monitor, context.progress
        self.whole = Whole(problem, context)
        program, self.trust = self.whole.program, Trust.NONE
        if is_well_scaled(program):
            self.trust = Trust.AT_ONCE
        elif has_well_scaled_rows(program.matrix) or not program.integer.any():
            self.trust = Trust.ONCE_CONFIRMED
        #: What it has ended with, unless it has failed.
        self.answer: MipAnswer | None = None
        self.held = self.branching = False
        self._offered = math.inf
        self._child: Child | None = None
        #: Any thread of a pass may hold the process, while the main thread ends it.
        self._lock = threading.Lock()

    @property
    def running(self) -> bool:
        return self._child is not None

    @property
    def bound(self) -> float:
        """The highest bound that it has claimed, if its bounds count."""
        return self.whole.claimed if self.trust else -math.inf

    def begin(self, job: worker.Job) -> bool:
        """Start a process on `job`, in place of any earlier one. False if that is not possible."""
        try:
            child = worker.begin(job)
        except Gone:
            return False
        self.close()
        with self._lock:
            self._child, self.held, self._offered = child, False, math.inf
        return True

    def hold(self, held: bool) -> None:
        with self._lock:
            if self._child is not None:
                self.held = held
                self._child.hold(held)

    def offer(self, best: Callable[[], Solution | None]) -> None:
        """Send it the other side's `best` solution, if that is news to it."""
        if self._child is not None and self._progress.objective < self._offered:
            self._offered = self._progress.objective
            if self._offered < self.whole.value and (solution := best()) is not None:
                self._child.send(self.whole.columns(solution))

    def listen(self, seconds: float) -> None:
        """Take in its messages, after waiting up to `seconds` for the first."""
        whole, progress = self.whole, self._progress
        try:
            while self._child is not None and (news := self._child.receive(seconds)) is not None:
                seconds, value = 0.0, progress.objective
                whole.hear(news.values, news.bound if isinstance(news, worker.News) else -math.inf)
                self.branching = news.nodes > 1
                if isinstance(news, MipAnswer):
                    self.answer = None if news.status is Status.FAILED else news
                    self.close()
                if progress.objective < value:
                    self._monitor.record()
        except Gone:
            self._monitor.say("HiGHS has crashed on the whole model. The decomposition goes on.")
            self.close()
        highest = progress.objective + progress.allowed(progress.objective)
        overshoots = self.answer is not None and whole.unit * self.answer.bound > highest
        if self.trust and (whole.refuted or overshoots):
            self.trust = Trust.NONE
            self._monitor.retract()
        progress.show(min(self.bound, progress.objective))

    def run_to_end(self) -> Status | None:
        """Let it go on alone. Returns its verdict, or None if it crashes."""
        self.hold(False)
        child, self._child = self._child, None
        assert child is not None
        try:
            return self.whole.await_answer(child)
        except Gone:
            return None

    def close(self) -> None:
        with self._lock:
            child, self._child = self._child, None
        if child is not None:
            child.close()

"""HiGHS on the whole model, beside the decomposition. They share solutions, and the cores.

The race has no thread of its own. It acts whenever the decomposition looks at the clock. With one
thread the two take turns at the core. With more, HiGHS keeps one unless a pass can use it. HiGHS
takes neither rows nor threads during a solve, so it gets those by beginning again, once it has led
a long search. From then on the two take turns at all cores.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.backends.integral import has_tame_rows, is_tame
from pyomo_isparse.child import Child, Gone
from pyomo_isparse.core.problem import Floats, Problem, Status
from pyomo_isparse.kernels.compiler import is_compiling, is_waiting
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.methods.whole import memory, worker
from pyomo_isparse.methods.whole.extensive_form import Whole
from pyomo_isparse.methods.whole.pace import Side
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import available_cores
from pyomo_isparse.reductions.widening import Row
from pyomo_isparse.reporting.monitor import Monitor

#: The race begins after this much work by the decomposition, or else after this many seconds.
_HEAD_START, _LATEST = 0.5, 1.5
#: Without a solution, it begins after this share of the time limit at the latest.
_URGENT = 0.03
#: The share of the core for the side that is behind.
_TRAILING = 0.15
#: Seconds between two looks at the other side, and of one turn at the core.
_POLL, _TURN = 0.02, 0.2
#: HiGHS begins again only if the search ahead is this many times as long as what it would lose.
_WORTHWHILE = 4


class Race:
    """While it is entered, the clock stops the decomposition once it has no more to add."""

    def __init__(
        self, problem: Problem, options: Options, monitor: Monitor, progress: Progress
    ) -> None:
        self._given = problem, options, monitor, progress
        self._monitor, self._progress, self._clock = monitor, progress, monitor.clock
        self._threads = options.threads or available_cores()
        self._in_turns = self._threads == 1
        #: The decomposition's work, and its best solution as all columns in the user's units.
        self.work: Callable[[], float] = float
        self.best: Callable[[], Floats | None] = lambda: None
        #: Its cuts that hold for the whole model.
        self.cuts: Callable[[], list[Row]] = list
        #: Whether the decomposition is no safer on wide numbers, and so yields to any answer.
        self.yields = False
        self.whole: Whole | None = None
        self._child: Child | None = None
        self._answer: MipAnswer | None = None
        self._ours, self._theirs = Side(), Side()
        self._owner, self._lock = threading.get_ident(), threading.RLock()
        self._begun = self._held = self._over = self._busy = False
        #: Whether its bounds are used at all, and whether they are before it has confirmed them.
        self._believed = self._final = False
        self._began = self._seen = self._counted = self._clock.elapsed()
        #: The seconds of the core that the whole model has yet to get.
        self._owed = 0.0
        #: Whether kernels are compiling. The decomposition is then slow, and borrows no core.
        self._crowded = False
        self._offered = math.inf
        #: Since when HiGHS has been branching in the lead, and whether it may still begin again.
        self._leads_since, self._branching, self._first_run = math.inf, False, True
        #: Whether its bound rests on the decomposition's cuts.
        self._dependent = False
        #: Held during a turn of the whole model, so that the decomposition's other threads wait.
        self._turn = threading.Lock()

    def __enter__(self) -> Race:
        self._clock.watcher = self._look
        return self

    def __exit__(self, *_: object) -> None:
        self._withdraw()
        self._dismiss()

    def offer(self) -> None:
        """Pass the decomposition's best solution on, if it is news. Not during a pass."""
        news = self._progress.objective < self._offered
        if news and self._child is not None and self.whole is not None:
            self._offered = self._progress.objective
            if self._offered < self.whole.value and (best := self.best()) is not None:
                self._child.send(self.whole.columns(best))

    def finish(self, status: Status) -> Status:
        """The end of the solve, given that of the decomposition."""
        self._withdraw()
        whole, progress, report = self.whole, self._progress, self._monitor.report
        if whole is None:
            return status
        progress.show(-math.inf)
        if progress.closed or status is Status.INFEASIBLE:
            return Status.OPTIMAL if progress.closed else status
        if status is Status.FAILED and self._dependent:  # the cuts may be what failed
            return status
        if status is Status.FAILED and self._child is not None and self._answer is None:
            self._hold(False)
            child, self._child = self._child, None
            report.method = "extensive"
            try:
                return whole.await_answer(child)
            except Gone:
                return status
        if self._answer is not None and (self._believed or self.yields or status is Status.FAILED):
            report.method = "extensive"
            return whole.conclude(self._answer)
        goes_on = status is Status.FAILED  # and a later "optimal" would rest on this bound
        usable = self._final if goes_on else self._believed and status is not Status.OPTIMAL
        if usable and whole.claimed > progress.bound:
            report.method = "extensive"
            progress.prove(min(whole.claimed, progress.objective))
        return Status.OPTIMAL if progress.closed and self._final else status

    def lend(self) -> bool:
        with self._lock:
            if self._in_turns:  # a pass that began before the turns did
                return True
            if self._crowded:
                return False
            self._count()
            if lent := self._owed < (_TURN if self._held else 0.0) and self._is_ahead():
                self._hold(True)
            return lent or self._child is None

    def take_back(self) -> None:
        with self._lock:
            if not self._in_turns:
                self._hold(False)

    def _look(self) -> bool:
        now = self._clock.elapsed()
        if threading.get_ident() != self._owner:
            with self._turn:
                return self._over
        if now < self._seen + _POLL or self._busy:
            return self._over
        self._busy = True
        try:
            late = now - self._began >= _LATEST or is_waiting()
            urgent = self._progress.objective == math.inf and now >= _URGENT * self._clock.limit
            if not self._begun and (late or urgent or self.work() >= _HEAD_START):
                self._begin()
            self._make_room_for_compiler()
            self._listen(0.0)
            if self._first_run and self._child is not None and self._has_led_long():
                self._begin_again()
            if self._in_turns and self._owed >= _TURN:
                self._give_turn()
        finally:
            self._seen, self._busy = self._clock.elapsed(), False
        return self._over

    def _make_room_for_compiler(self) -> None:
        """HiGHS keeps its core while kernels compile, unless it can add nothing but solutions."""
        crowded = self._child is not None and not self._in_turns and is_compiling()
        if crowded or self._crowded:
            idle = not (self._believed or self.yields) and self._progress.objective < math.inf
            self._hold(crowded and idle)
        self._crowded = crowded

    def _give_turn(self) -> None:
        with self._turn:
            self._hold(False)
            while self._child and self._owed > 0 and not self._over and self._clock.remaining():
                self._listen(_POLL)
            self._hold(True)

    def _begin(self) -> None:
        self._begun = True
        if not memory.fits(self._given[0]):
            self._monitor.say("The whole model might not fit in memory, so it is not raced.")
            return
        self.whole = whole = Whole(*self._given)
        self._final = is_tame(whole.program)
        self._believed = has_tame_rows(whole.program.matrix) or not whole.program.integer.any()
        try:
            self._child = worker.begin(whole.job(None, 1))
        except Gone:
            return
        self._monitor.say("HiGHS begins on the whole model, in a race.")
        self._counted = self._clock.elapsed()
        self._ours.seconds = self._counted - self._began
        self._clock.lender = None if self._in_turns else self
        self._hold(self._in_turns)

    def _has_led_long(self) -> bool:
        """Whether HiGHS has branched in the lead for half of the time, with far to go.

        A lead counts for nothing while the decomposition is adding the cuts of its root.
        """
        now, report = self._counted, self._monitor.report
        cutting = report.lp_bound is not None and report.search is None
        if cutting or not self._branching or self._is_ahead():
            self._leads_since = math.inf
            return False
        self._leads_since = since = min(self._leads_since, now)
        ahead = min(self._theirs.needs(self._progress.cutoff), self._clock.limit - now)
        long = now - since >= max(_LATEST, since - self._began)
        return long and ahead >= _WORTHWHILE * self._theirs.seconds

    def _begin_again(self) -> None:
        assert self.whole is not None
        self._first_run, job = False, self.whole.second_job(self._threads, self.cuts())
        cuts = len(job.program.row_lower) - len(self.whole.program.row_lower)
        if self._threads == 1 and not cuts:
            return
        try:
            child = worker.begin(job)
        except Gone:
            return
        self._dismiss()
        with self._lock:
            self._child, self._held, self._in_turns, self._dependent = (
                child,
                False,
                True,
                bool(cuts),
            )
            self._clock.lender, self._offered, self._owed = None, math.inf, _TURN
        self._monitor.say(
            f"HiGHS leads. It begins again with all threads and {cuts:,} of the cuts."
        )

    def _listen(self, seconds: float) -> None:
        whole, progress = self.whole, self._progress
        if whole is None:
            return
        try:
            while self._child is not None and (news := self._child.receive(seconds)) is not None:
                seconds, value = 0.0, progress.objective
                whole.hear(news.values, news.bound if isinstance(news, worker.News) else -math.inf)
                self._branching = news.nodes > 1
                if isinstance(news, MipAnswer):
                    self._answer = None if news.status is Status.FAILED else news
                    self._dismiss()
                if progress.objective < value:
                    self._monitor.record()
        except Gone:
            self._monitor.say("HiGHS has crashed on the whole model. The decomposition goes on.")
            self._dismiss()
        refuted = whole.refuted or (
            self._answer is not None
            and whole.unit * self._answer.bound
            > progress.objective + progress.allowed(progress.objective)
        )
        if self._believed and refuted:
            self._believed = self._final = False
            self._monitor.retract()
        claimed = whole.claimed if self._believed else -math.inf
        progress.show(min(claimed, progress.objective))
        with self._lock:
            self._count()
            self._ours.reach(progress.bound)
            self._theirs.reach(claimed)
        answered = self._answer is not None and (self._believed or self.yields)
        self._over = answered or (
            self._final and claimed >= progress.cutoff > -math.inf and claimed < math.inf
        )

    def _count(self) -> None:
        """Charge the seconds since the last call to whoever had them."""
        now = self._clock.elapsed()
        seconds, self._counted = now - self._counted, now
        if self._child is None:
            self._owed = 0.0
            return
        share = _TRAILING if self._is_ahead() else 1 - _TRAILING
        if self._in_turns and self._ours.bound == self._theirs.bound:
            share = 0.5
        if self._progress.objective == math.inf or is_waiting():
            share = max(share, 0.5)
        self._owed = max(self._owed + seconds * (share - (not self._held)), -_TURN)
        self._theirs.seconds += seconds * (not self._held)
        self._ours.seconds += seconds * (self._held or not self._in_turns)

    def _is_ahead(self) -> bool:
        """The higher bound leads, unless the other promises to close the gap soon, and sooner."""
        sides, cutoff = (self._theirs, self._ours), self._progress.cutoff
        ahead = self._ours.bound >= self._theirs.bound
        soon = min(sides[ahead].needs(cutoff), self._counted - self._began)
        return ahead != (sides[not ahead].needs(cutoff) < soon)

    def _hold(self, held: bool) -> None:
        with self._lock:
            if self._child is not None and held != self._held:
                self._count()
                self._held = held
                self._child.hold(held)

    def _withdraw(self) -> None:
        self._clock.watcher, self._clock.lender = bool, None

    def _dismiss(self) -> None:
        with self._lock:
            child, self._child = self._child, None
        if child is not None:
            child.close()

"""A decomposition and HiGHS on the whole model, side by side.

The first to close the gap wins, as far as HiGHS is trusted on the model's numbers.

The decomposition runs in this process, and `Race._look` runs whenever it checks the clock. So the
race needs no thread of its own, and changes the solve's progress only where the solve may stop.
"""

from __future__ import annotations

import math
import threading

from pyomo_isparse.core.problem import Floats, Problem, Solution, Status
from pyomo_isparse.kernels.compiler import is_waiting_for_compiler
from pyomo_isparse.methods.base import Context, Decomposition, Ending
from pyomo_isparse.methods.whole import memory
from pyomo_isparse.methods.whole.rival import Rival, Trust
from pyomo_isparse.methods.whole.turns import Turns
from pyomo_isparse.parallel.threads import available_cores

#: HiGHS begins after this much work by the decomposition, or else after this many seconds.
_HEAD_START, _LATEST = 0.5, 1.5
#: Without a solution, it begins after this share of the time limit at the latest.
_URGENT = 0.03
#: Seconds between two looks at HiGHS.
_POLL = 0.02
#: HiGHS begins again only if the search ahead is this many times as long as what it would lose.
_WORTHWHILE = 2


class Race:
    """See `Method`. `problem` is the scaled model that `decomposition` solves."""

    def __init__(self, decomposition: Decomposition, problem: Problem, context: Context) -> None:
        self._decomposition, self._problem, self._context = decomposition, problem, context
        self._clock = context.monitor.clock
        self._began = self._looked = self._clock.elapsed()
        #: HiGHS and its share of the cores, once it has begun.
        self._theirs: tuple[Rival, Turns] | None = None
        self._may_begin = self._may_restart = True
        self._leads_since = math.inf
        #: Whether HiGHS has been given the decomposition's cuts, on which its bound then rests.
        self._shared_cuts = False
        self._over = False
        self._main_thread = threading.get_ident()
        #: Held during a turn of HiGHS, so that the decomposition's other threads wait.
        self._turn = threading.Lock()

    def run(self, start: Floats | None) -> Ending:
        self._decomposition.on_safe_point = self._offer
        try:
            with self._clock.watched_by(self._look):
                ending = self._decomposition.run(start)
            with self._context.monitor.phase("finish"):
                return ending if self._theirs is None else self._judged(ending, self._theirs[0])
        finally:
            if self._theirs is not None:
                self._theirs[0].close()

    def their_solution(self) -> Solution | None:
        """Return HiGHS's solution, if it is the best one known."""
        return None if self._theirs is None else self._theirs[0].whole.solution()

    def _offer(self) -> None:
        if self._theirs is not None:
            self._theirs[0].offer(self._decomposition.solution)

    def _look(self) -> bool:
        """Attend to HiGHS. Returns whether the decomposition has no more to add, and must stop."""
        if threading.get_ident() != self._main_thread:
            with self._turn:
                return self._over
        if self._clock.elapsed() >= self._looked + _POLL:
            self._looked = math.inf  # the steps below check the clock too
            try:
                if self._may_begin and self._is_time():
                    self._begin()
                if self._theirs is not None:
                    self._attend(*self._theirs)
            finally:
                self._looked = self._clock.elapsed()
        return self._over

    def _is_time(self) -> bool:
        now, unsolved = self._clock.elapsed(), self._context.progress.objective == math.inf
        late = now - self._began >= _LATEST or (unsolved and now >= _URGENT * self._clock.limit)
        return late or is_waiting_for_compiler() or self._decomposition.work >= _HEAD_START

    @property
    def _threads(self) -> int:
        return self._context.options.threads or available_cores()

    def _begin(self) -> None:
        self._may_begin, say = False, self._context.monitor.say
        if not memory.fits(self._problem):
            say("The whole model might not fit in memory, so it is not raced.")
            return
        rival = Rival(self._problem, self._context)
        if rival.begin(rival.whole.job(None, 1)):
            say("HiGHS begins on the whole model, in a race.")
            self._clock.lender = turns = Turns(
                rival, self._context.progress, self._clock, self._began
            )
            self._theirs = rival, turns
            if self._threads == 1:
                turns.alternate(theirs_first=False)

    def _attend(self, rival: Rival, turns: Turns) -> None:
        turns.make_room_for_compiler(self._takes_answer(rival))
        self._listen(rival, turns, 0.0)
        if self._may_restart and rival.running and self._has_led_long(rival, turns):
            self._restart(rival, turns)
        if turns.is_due:
            self._give_turn(rival, turns)

    def _takes_answer(self, rival: Rival) -> bool:
        return bool(rival.trust) or not self._decomposition.is_safer

    def _listen(self, rival: Rival, turns: Turns, seconds: float) -> None:
        rival.listen(seconds)
        turns.note_bounds()
        closes = -math.inf < self._context.progress.cutoff <= rival.bound < math.inf
        answered = rival.answer is not None and self._takes_answer(rival)
        self._over = answered or (closes and rival.trust is Trust.AT_ONCE)

    def _give_turn(self, rival: Rival, turns: Turns) -> None:
        with self._turn:
            turns.hold(False)
            while rival.running and turns.is_owed and not self._over and self._clock.remaining():
                self._listen(rival, turns, _POLL)
            turns.hold(True)

    def _has_led_long(self, rival: Rival, turns: Turns) -> bool:
        """Whether HiGHS has led for half of the time, and now branches with far to go."""
        if self._decomposition.adding_root_cuts or turns.we_lead():
            self._leads_since = math.inf
            return False
        now = self._clock.elapsed()
        self._leads_since = since = min(self._leads_since, now)
        needed = turns.theirs.seconds_to_reach(self._context.progress.cutoff)
        ahead = min(needed, self._clock.limit - now)
        long = now - since >= max(_LATEST, since - self._began)
        return long and rival.branching and ahead >= _WORTHWHILE * turns.theirs.seconds

    def _restart(self, rival: Rival, turns: Turns) -> None:
        """HiGHS takes neither rows nor threads during a solve, so it gets them by a new start."""
        self._may_restart = False
        job = rival.whole.second_job(self._threads, self._decomposition.shared_cuts())
        cuts = len(job.program.row_lower) - len(rival.whole.program.row_lower)
        if (cuts or self._threads > 1) and rival.begin(job):
            self._shared_cuts = bool(cuts)
            turns.alternate(theirs_first=True)
            self._context.monitor.say(
                f"HiGHS leads. It begins again with all threads and {cuts:,} of the cuts."
            )

    def _judged(self, ours: Ending, rival: Rival) -> Ending:
        """Return the end of the solve, given that of the decomposition."""
        monitor, progress = self._context.monitor, self._context.progress
        progress.show(-math.inf)
        status = None if progress.closed else self._their_verdict(ours.status, rival)
        solution = rival.whole.solution() or ours.solution
        if status is not None and status is not Status.FAILED:
            monitor.report.method, monitor.report.search = "extensive", None
            return Ending(status, solution, "HiGHS on the whole model gave the bound.")
        if status is None and progress.closed:
            return Ending(Status.OPTIMAL, solution)
        if status is Status.FAILED and ours.status is not Status.FAILED:
            return Ending(status, solution, "HiGHS's answer on the whole model did not hold")
        return ours._replace(solution=solution)

    def _their_verdict(self, ours: Status, rival: Rival) -> Status | None:
        """Return the status that follows from HiGHS's bound, or None if that adds nothing."""
        progress, failed = self._context.progress, ours is Status.FAILED
        if ours is Status.INFEASIBLE or (failed and self._shared_cuts):  # the cuts may be at fault
            return None
        if failed and rival.running:
            return rival.run_to_end()
        if rival.answer is not None and (failed or self._takes_answer(rival)):
            return rival.whole.conclude(rival.answer)
        # After a failure the solve goes on, and a later "optimal" would rest on this bound.
        certain = rival.trust is Trust.AT_ONCE
        if ours is Status.OPTIMAL or (failed and not certain) or rival.bound <= progress.bound:
            return None
        progress.prove(min(rival.bound, progress.objective))
        return Status.OPTIMAL if progress.closed and certain else ours

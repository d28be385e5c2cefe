"""How the two sides of a race share the cores.

With one thread they take turns at the core. With more, HiGHS keeps one, and lends it to passes over
the blocks while it is behind. Once it has begun again with all threads, the two take turns.
"""

from __future__ import annotations

import math
import threading

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.kernels.compiler import is_compiling, is_waiting_for_compiler
from pyomo_isparse.methods.progress import Pace, Progress
from pyomo_isparse.methods.whole.rival import Rival

#: The share of the core for the side that is behind, and for a decomposition that long has been.
_TRAILING, _BEATEN = 0.15, 0.04
#: The seconds of one turn.
_TURN = 0.2


class Turns:
    """Keeps account of the seconds that HiGHS is owed, and holds or releases its process.

    It is the clock's `Lender`, which the threads of a pass call. All else is for the main thread.
    """

    def __init__(self, rival: Rival, progress: Progress, clock: Clock, began: float) -> None:
        self._rival, self._progress, self._clock, self._began = rival, progress, clock, began
        self._counted = clock.elapsed()
        self.ours, self.theirs = Pace(self._counted - began), Pace()
        self._owed, self._our_least = 0.0, _TRAILING
        self._alternating = self._compiling = False
        self._lock = threading.RLock()

    @property
    def is_due(self) -> bool:
        """Whether the decomposition must now pause for a turn of HiGHS."""
        return self._alternating and self._owed >= _TURN

    @property
    def is_owed(self) -> bool:
        return self._owed > 0

    def alternate(self, theirs_first: bool) -> None:
        """From now on, only one side runs at a time. HiGHS goes first if it has long led."""
        with self._lock:
            self._alternating, self._clock.lender = True, None
            self._owed, self._our_least = (_TURN, _BEATEN) if theirs_first else (0.0, _TRAILING)
            self.hold(not theirs_first)

    def hold(self, held: bool) -> None:
        """Take the processor from HiGHS, or give it back."""
        with self._lock:
            if held != self._rival.held:
                self._count()
                self._rival.hold(held)

    def lend(self) -> bool:
        """Whether a pass over the blocks may use HiGHS's core now. If so, HiGHS is held."""
        with self._lock:
            if self._alternating:  # a pass that began before the turns did
                return True
            if self._compiling:  # the decomposition is then too slow to deserve a second core
                return False
            self._count()
            if lent := self._owed < (_TURN if self._rival.held else 0.0) and self.we_lead():
                self.hold(True)
            return lent or not self._rival.running

    def take_back(self) -> None:
        with self._lock:
            if not self._alternating:
                self.hold(False)

    def make_room_for_compiler(self, can_prove: bool) -> None:
        """HiGHS keeps its core while kernels compile, unless it can add nothing but solutions."""
        compiling = self._rival.running and not self._alternating and is_compiling()
        if compiling or self._compiling:
            self.hold(compiling and not can_prove and self._progress.objective < math.inf)
        self._compiling = compiling

    def note_bounds(self) -> None:
        with self._lock:
            self._count()
            self.ours.reach(self._progress.bound)
            self.theirs.reach(self._rival.bound)

    def we_lead(self) -> bool:
        """The higher bound leads, unless the other promises to close the gap soon, and sooner."""
        higher, cutoff = self.ours.bound >= self.theirs.bound, self._progress.cutoff
        leader, trailer = (self.ours, self.theirs) if higher else (self.theirs, self.ours)
        soon = min(leader.seconds_to_reach(cutoff), self._counted - self._began)
        overtakes = trailer.seconds_to_reach(cutoff) < soon
        return higher != overtakes

    def _count(self) -> None:
        """Charge the seconds since the last call to whoever had them."""
        now, held = self._clock.elapsed(), self._rival.held
        seconds, self._counted = now - self._counted, now
        if not self._rival.running:
            self._owed = 0.0
            return
        share = _TRAILING if self.we_lead() else 1 - self._our_least
        if self._alternating and self.ours.bound == self.theirs.bound:
            share = 0.5
        if self._progress.objective == math.inf or is_waiting_for_compiler():
            share = max(share, 0.5)
        self._owed = max(self._owed + seconds * (share - (not held)), -_TURN)
        self.theirs.seconds += seconds * (not held)
        self.ours.seconds += seconds * (held or not self._alternating)

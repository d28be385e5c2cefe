"""More threads for our own tree, each with a master LP of its own.

One lock guards all that the threads share, and a thread gives it up only while the compiled simplex
works on its node. So the search stays a serial program, whose LPs overlap.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.kernels.compiler import obey
from pyomo_isparse.methods.benders.state import State

#: Threads join once the search has had this much work, and this share of it in the simplex.
_WORK, _SHARE = 0.5, 0.15
#: Seconds between two looks at the clock, while waiting for another thread's node.
_POLL = 0.005


class NodeThreads:
    """Runs `step(seat)` on seats 1 and up, beside the caller's seat 0, while that returns True.

    A thread that stops calls `leave(seat)`, to put its node back.
    """

    def __init__(
        self, state: State, step: Callable[[int], bool], leave: Callable[[int], None]
    ) -> None:
        self._state, self._step, self._leave = state, step, leave
        self._lock = threading.Condition(threading.Lock())
        self._threads: dict[int, threading.Thread] = {}
        self._errors: list[BaseException] = []
        self._stopping = False
        self._began = state.work, state.seats.simplex_work

    @contextmanager
    def leading(self) -> Iterator[None]:
        """The caller holds the lock inside. On leaving, the other threads have ended."""
        self._stopping = False
        try:
            with self._lock:
                try:
                    yield
                finally:
                    self._stopping = True
        finally:
            for thread in list(self._threads.values()):
                thread.join()
        self._raise_errors()

    @contextmanager
    def unlocked(self) -> Iterator[None]:
        """Let the other threads go on, during work that touches nothing shared."""
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()

    def wait(self) -> bool:
        """Give the other threads a moment to open nodes. False if there are no such threads."""
        self._raise_errors()
        if not self._threads:
            return False
        self._lock.wait(_POLL)
        self._state.monitor.clock.check()
        return True

    def recruit(self, nodes: int) -> None:
        """Start threads for up to so many open `nodes`, if there are cores and it would pay."""
        self._raise_errors()
        state, lender = self._state, self._state.monitor.clock.lender
        work, in_simplex = state.work - self._began[0], state.seats.simplex_work - self._began[1]
        if state.must_repeat or work < _WORK or in_simplex < _SHARE * work:
            return
        last = state.team.cores - 1
        for seat in range(1, min(last, nodes) + 1):
            borrows = seat == last and lender is not None
            if (
                seat not in self._threads
                and state.seats.master(seat).is_compiled
                and self._has_core(borrows)
            ):
                self._threads[seat] = threading.Thread(None, self._work, "isparse", (seat, borrows))
                self._threads[seat].start()

    def _has_core(self, borrows: bool) -> bool:
        lender = self._state.monitor.clock.lender
        return not borrows or lender is None or lender.lend()

    def _work(self, seat: int, borrows: bool) -> None:
        state, clock = self._state, self._state.monitor.clock
        limit_threads()
        obey(clock)
        with self._lock, state.seats.taken(seat):
            try:
                while not self._stopping and state.master.is_compiled and self._has_core(borrows):
                    if not self._step(seat):
                        break
            except BaseException as error:
                self._errors.append(error)
            finally:
                self._leave(seat)
                if borrows and clock.lender is not None:
                    clock.lender.take_back()
                release_threads()
                del self._threads[seat]
                self._lock.notify_all()

    def _raise_errors(self) -> None:
        if self._errors:
            raise self._errors.pop()

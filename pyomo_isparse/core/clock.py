"""The time limit and Ctrl-C, as one signal that every phase polls."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from pyomo_isparse.core.problem import Status


class Stopped(Exception):
    """Unwinds the algorithm when time is up or the user interrupts."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Lender(Protocol):
    """Has the use of one core, and may part with it for a while."""

    def lend(self) -> bool: ...

    def take_back(self) -> None: ...


class Clock:
    """Seconds since its creation, against an optional limit."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self.interrupted = False
        #: An entry for each `overtime` in force. Threads may enter and leave in any order.
        self._lifts: list[None] = []
        self._start = time.perf_counter()
        self._watcher: Callable[[], bool] = bool
        #: Who has one of the solve's cores, if anyone.
        self.lender: Lender | None = None

    @property
    def lifted(self) -> bool:
        return bool(self._lifts)

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        """Seconds left: infinite without a limit, and zero after an interrupt."""
        if self.lifted:
            return math.inf
        return 0.0 if self._watcher() or self.interrupted else max(0.0, self.limit - self.elapsed())

    def check(self) -> None:
        """Raise `Stopped` if work must end."""
        if self.lifted:
            return
        over = self._watcher()
        if self.interrupted:
            raise Stopped(Status.INTERRUPTED)
        if over or self.elapsed() >= self.limit:
            raise Stopped(Status.TIME_LIMIT)

    def within(self, seconds: float) -> Clock:
        """A clock that runs out after `seconds`, or with this one."""
        return _Inner(self, seconds)

    @contextmanager
    def watched_by(self, watcher: Callable[[], bool]) -> Iterator[None]:
        """Inside, each look at the clock outside overtime asks `watcher` whether work must end.

        The watcher may set a `lender` for that time.
        """
        self._watcher = watcher
        try:
            yield
        finally:
            self._watcher, self.lender = bool, None

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Lift the limit, for the work that hands back what has been found."""
        self._lifts.append(None)
        try:
            yield
        finally:
            self._lifts.pop()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a request to stop. A second Ctrl-C raises as usual.

        A handler that the application installed is left alone.
        """
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return

        def request_stop(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, request_stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class _Inner(Clock):
    def __init__(self, outer: Clock, seconds: float) -> None:
        super().__init__(seconds)
        self._outer = outer

    def remaining(self) -> float:
        return math.inf if self.lifted else min(super().remaining(), self._outer.remaining())

    def check(self) -> None:
        if not self.lifted:
            self._outer.check()
        super().check()

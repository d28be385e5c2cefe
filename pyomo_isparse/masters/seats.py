"""A master LP for each thread of a search. All of them draw their cuts from one pool."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_isparse.masters.master import Master


class Seats:
    """Seat 0 has the first master, which serves every thread that has not `taken` another."""

    def __init__(self, master: Master) -> None:
        self._masters = [master]
        self._numbers: dict[int, int] = {}

    @property
    def own(self) -> Master:
        """The master LP of the calling thread."""
        return self._masters[self._numbers.get(threading.get_ident(), 0)]

    @property
    def work(self) -> float:
        return sum(master.work for master in self._masters)

    @property
    def simplex_work(self) -> float:
        """The part of `work` that the compiled simplex has had."""
        return sum(master.simplex_work for master in self._masters)

    def master(self, number: int) -> Master:
        """The master LP of that seat, which is made on the first call."""
        while len(self._masters) <= number:
            self._masters.append(self._masters[0].twin())
        return self._masters[number]

    @contextmanager
    def taken(self, number: int) -> Iterator[None]:
        """Inside, that seat's master is the calling thread's `own`."""
        self._numbers[threading.get_ident()] = number
        try:
            yield
        finally:
            del self._numbers[threading.get_ident()]

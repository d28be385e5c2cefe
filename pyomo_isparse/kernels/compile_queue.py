"""Compiles kernels in a second process, so that a solve can go on meanwhile, or end."""

from __future__ import annotations

import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from pyomo_isparse.child import Child, Gone, Line
from pyomo_isparse.kernels import cache
from pyomo_isparse.kernels.signatures import Signature

#: A process that ends is replaced, until this many have ended on one order.
_TRIES = 3


class Order(NamedTuple):
    """A kernel to compile, and the argument types to compile it for."""

    module: str
    name: str
    signature: Signature
    #: NUMBA_CACHE_DIR, as the ordering process has it.
    folder: str


class CompileQueue:
    """A queue of orders, which a second process compiles in turn. It is not thread-safe."""

    def __init__(self) -> None:
        self._child: Child | None = None
        #: A process ends with the thread that started it, and callers' threads come and go.
        self._starter = ThreadPoolExecutor(1, "isparse-compiler")
        self._open: list[Order] = []
        #: For each finished order, whether it was compiled.
        self._done: dict[Order, bool] = {}
        self._crashes = 0

    def is_busy(self) -> bool:
        """Whether any order is still open."""
        self._collect()
        return bool(self._open)

    def poll(self, order: Order) -> bool | None:
        """Place `order` unless it is known. True if it is compiled, False if that has failed."""
        if order not in self._done and order not in self._open:
            self._open.append(order)
            if self._child is not None:
                self._child.send(order)
        self._collect()
        return self._done.get(order)

    def hold(self, held: bool) -> None:
        """Suspend the compiling process, or resume it."""
        if self._child is not None:
            self._child.hold(held)

    def close(self) -> None:
        """Drop all orders. Each function that has been compiled so far stays in the cache."""
        self._end_process()
        self._starter.shutdown()
        self._starter = ThreadPoolExecutor(1, "isparse-compiler")
        self._open, self._done = [], {}

    def _collect(self) -> None:
        """Take in the replies so far. If orders are open and no process runs, one is started."""
        try:
            if self._open and self._child is None:
                self._child = self._starter.submit(Child, _serve).result()
                for order in self._open:
                    self._child.send(order)
            while self._open and self._child and (reply := self._child.receive(0)) is not None:
                compiled, unsaved, complaints = reply
                cache.unsaved.update(unsaved)
                cache.complaints.extend(complaints)
                self._finish(compiled)
        except Gone:
            self._end_process()
            self._crashes += 1
            if self._crashes >= _TRIES:
                self._finish(False)

    def _finish(self, compiled: bool) -> None:
        self._done[self._open.pop(0)], self._crashes = compiled, 0

    def _end_process(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.close()


def _serve(line: Line) -> None:
    from pyomo_isparse.kernels import dispatcher

    while True:
        order = line.receive()
        dispatcher.choose_folder(order.folder)
        try:
            getattr(importlib.import_module(order.module), order.name).compile(order.signature)
            compiled = True
        except Exception:  # the ordering process tries for itself, and reports the error
            compiled = False
        line.send((compiled, cache.unsaved.copy(), cache.complaints.copy()))
        cache.unsaved.clear()
        cache.complaints.clear()

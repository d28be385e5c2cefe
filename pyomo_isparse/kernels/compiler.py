"""When kernels are compiled, and what runs until they are.

A kernel runs as plain Python on small arrays until that has cost about as much as compiling. Only
then, or on large arrays, does a solve wait. Nothing waits for an engine: HiGHS does its work until
it is ready. Other processes do the compiling, so the clock can end a wait.
"""

from __future__ import annotations

import functools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.kernels import cache
from pyomo_isparse.kernels.compile_queue import CompileQueue, Order
from pyomo_isparse.kernels.signatures import Signature, Uncompiled

logger = logging.getLogger("pyomo_isparse")

Function = TypeVar("Function", bound=Callable[..., Any])

#: No call with more entries than this in its arrays is interpreted.
_SMALL = 12_000
_POLL = 0.02
#: Loops vectorise with these liberties, which are safe if they never meet a NaN.
_VECTOR = {"nnan", "nsz", "reassoc", "contract"}


class _Thread(threading.local):
    #: What ends this thread's wait for the compiler. Without one, it compiles for itself.
    clock: Clock | None = None
    interpreting = False


class _Process:
    """What the solves of one process share."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: Engines take long, so they have a queue apart from the kernels that a solve waits for.
        self.engines, self.kernels = CompileQueue(), CompileQueue()
        #: The log of each solve under way, and the lines that those have been given.
        self.logs: list[Callable[[str], None]] = []
        self.said: set[str] = set()
        #: An entry for each thread that waits for the compiler.
        self.waiting: list[None] = []


_thread, _process = _Thread(), _Process()
if hasattr(os, "register_at_fork"):  # the compilers answer to the parent alone
    os.register_at_fork(after_in_child=_process.__init__)  # type: ignore[misc]


def kernel(function: Function) -> Function:
    """Mark a function that Python calls. Once compiled, it runs without the GIL."""
    return cast(Function, Kernel(function))


def vector_kernel(function: Function) -> Function:
    """Mark a kernel that never meets a NaN, so that its loops may be vectorised."""
    return cast(Function, Kernel(function, fastmath=_VECTOR))


def engine(function: Function) -> Function:
    """Mark a kernel that stands in for HiGHS. Call it only once `pays` says so."""
    return cast(Function, Kernel(function, small=-1))


def helper(function: Function, **settings: Any) -> Function:
    """Mark a function that only compiled code calls, which makes it quicker to compile."""
    return cast(Function, Helper(function, no_cpython_wrapper=True, **settings))


def lean_helper(function: Function) -> Function:
    """Mark a helper that neither makes nor returns an array, and so counts no references."""
    return helper(function, _nrt=False)


def vector_helper(function: Function) -> Function:
    """Mark a lean helper that never meets a NaN, so that its loops may be vectorised."""
    return helper(function, _nrt=False, fastmath=_VECTOR)


def pays(engine: Any, work: float) -> bool:
    """Whether to use `engine` after `work` seconds without it. This starts its compilation."""
    return work >= effort.WARM and engine.is_ready(_process.engines)


def is_waiting_for_compiler() -> bool:
    """Whether a thread of this process is waiting for the compiler."""
    return bool(_process.waiting)


def is_compiling() -> bool:
    """Whether a compiler is at work for this process."""
    with _process.lock:
        return _process.kernels.is_busy() or _process.engines.is_busy()


def obey(clock: Clock | None) -> None:
    """Let `clock` end this thread's waits for the compiler."""
    _thread.clock = clock


@contextmanager
def compiling_within(clock: Clock, say: Callable[[str], None]) -> Iterator[None]:
    """Let a solve's `clock` end waits for the compiler, and tell its log `say` of them.

    The last solve to end stops the compiling processes.
    """
    outer, _thread.clock = _thread.clock, clock
    _process.logs.append(say)
    try:
        yield
    finally:
        _thread.clock = outer
        with _process.lock:
            _process.logs.remove(say)
            if not _process.logs:
                _process.said.clear()
                _process.engines.close()
                _process.kernels.close()


class Helper:
    """A function as numba sees it when compiled code calls it."""

    def __init__(self, function: Any, **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        # Whatever is not set here, numba would inherit from the first caller that it compiles.
        self._settings = {"nogil": True, "_nrt": True, "fastmath": False, **settings}

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    @property
    def _numba_type_(self) -> Any:
        return self._dispatcher._numba_type_

    @functools.cached_property
    def _dispatcher(self) -> Any:
        from pyomo_isparse.kernels import dispatcher

        return dispatcher.make(self._function, self._settings)


class Kernel(Helper):
    """A function that Python calls: interpreted at first, and compiled once that pays."""

    #: The seconds for which any kernels have been interpreted.
    interpreted = 0.0
    #: Whether numba has started, after which a kernel comes from the cache at little cost.
    started = False

    def __init__(self, function: Any, small: int = _SMALL, **settings: Any) -> None:
        super().__init__(function, **settings)
        self._small = small
        self._loaded = self._broken = False
        #: The seconds for which it has been interpreted, and when its queue was last asked.
        self._seconds, self._tried = 0.0, -np.inf
        #: Whether the cache has lacked it.
        self.missed = False

    def __call__(self, *arguments: Any) -> Any:
        if self._loaded:
            try:
                return self._dispatcher(*arguments)
            except Uncompiled as missing:  # it was given arrays of other types than it declares
                if self._wait_for(missing.signature):
                    return self._dispatcher(*arguments)
        elif _thread.interpreting:
            return self._function(*arguments)
        elif _entries(arguments) <= self._small and self._seconds < effort.COMPILING:
            worth_compiling = self._seconds >= effort.LOADING and _thread.clock is not None
            worth_loading = Kernel.started or Kernel.interpreted >= effort.LOADING
            if worth_loading and self.is_ready(_process.kernels if worth_compiling else None):
                return self(*arguments)
        elif self._wait_for(None):
            return self(*arguments)
        return self._interpret(arguments)

    @property
    def is_engine(self) -> bool:
        return self._small < 0

    def is_ready(self, queue: CompileQueue | None) -> bool:
        """Whether the compiled code is loaded, or can be. If it is missing, `queue` compiles it."""
        if self._loaded or self._broken or time.perf_counter() < self._tried + _POLL:
            return self._loaded
        with self._guarded():
            if (not self.missed and self._load(self._declared)) or queue is None:
                return self._loaded
            _say("Kernels are compiled beside this solve. 'isparse compile' does it ahead.")
            compiled, self._tried = queue.poll(self._order(self._declared)), time.perf_counter()
            if compiled:
                self._load(self._declared)
            elif compiled is False:
                _warn("A second process could not compile the kernels. Run 'isparse compile'.")
            if not queue.is_busy() and not _process.logs:
                queue.close()
        return self._loaded

    def compile(self, signature: Signature | None = None) -> None:
        """Compile it in this process, unless it is cached. By default for the declared types."""
        from pyomo_isparse.kernels import dispatcher

        with dispatcher.compiling():
            self._dispatcher.compile(signature or self._declared)
        self._loaded = True

    @functools.cached_property
    def _declared(self) -> Signature:
        from pyomo_isparse.kernels import dispatcher

        return dispatcher.declared_signature(self._function)

    def _order(self, signature: Signature) -> Order:
        from pyomo_isparse.kernels import dispatcher

        function = self._function
        return Order(function.__module__, function.__name__, signature, dispatcher.chosen_folder())

    def _load(self, signature: Signature) -> bool:
        Kernel.started = True
        try:
            self._dispatcher.compile(signature)
        except Uncompiled:
            self.missed = True
            return False
        self._loaded = True
        return True

    def _wait_for(self, signature: Signature | None) -> bool:
        """Get the code for `signature`, or for the declared types. False if numba cannot."""
        order = None
        with self._guarded():
            if not self._broken and not self._load(signature or self._declared):
                order = self._order(signature or self._declared)
        if order is not None:
            if _thread.clock is not None:
                _await(order, _thread.clock)
            with self._guarded():
                self.compile(signature)
        return not self._broken

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Use numba, one thread at a time. Its failures, and the cache's, become warnings."""
        try:
            with _process.lock:
                yield
        except Exception as error:
            self._broken = True
            reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            _warn(f"numba cannot compile the kernels ({reason}), so solves are slower.")
        finally:
            with _process.lock:
                while cache.complaints:
                    _warn(cache.complaints.pop(0))

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        began, _thread.interpreting = time.perf_counter(), True
        try:
            with np.errstate(all="ignore"):
                return self._function(*arguments)
        finally:
            _thread.interpreting = False
            self._seconds += (seconds := time.perf_counter() - began)
            Kernel.interpreted += seconds


def _await(order: Order, clock: Clock) -> None:
    """Wait until the compiler has finished `order`, or has failed on it. Engines wait too."""
    _say(f"Waiting for the kernel {order.name} to compile. 'isparse compile' does it ahead.")
    _process.waiting.append(None)
    try:
        while True:
            with _process.lock:
                _process.engines.hold(True)
                if _process.kernels.poll(order) is not None:
                    return
            clock.check()
            time.sleep(_POLL)
    finally:
        with _process.lock:
            _process.waiting.pop()
            _process.engines.hold(False)


def _say(line: str) -> None:
    with _process.lock:
        if _process.logs and line not in _process.said:
            _process.said.add(line)
            for say in _process.logs:
                say(line)


@functools.cache
def _warn(message: str) -> None:
    """Log a warning, once in a process for each message."""
    logger.warning(message)


def _entries(arguments: tuple[Any, ...]) -> int:
    return sum(
        _entries(a) if isinstance(a, tuple) else a.size if isinstance(a, np.ndarray) else 0
        for a in arguments
    )

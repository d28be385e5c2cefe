"""When and how kernels are compiled.

A kernel runs as plain Python on small arrays until that has cost about as much as the alternative:
loading numba's cache, or else compiling. So a small model waits for neither. Another process
does the compiling, which lets the clock end the wait.
"""

from __future__ import annotations

import functools
import importlib
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from pyomo_isparse import effort
from pyomo_isparse.child import Child, Gone, Line
from pyomo_isparse.clock import Clock

Function = TypeVar("Function", bound=Callable[..., Any])

#: No call with more entries than this in its arrays is interpreted.
_SMALL = 12_000
_POLL = 0.05
_VECTOR = {"nnan", "nsz", "reassoc", "contract"}


class _Thread(threading.local):
    #: What ends this thread's wait for the compiler.
    clock: Clock | None = None
    interpreting = False


_thread = _Thread()
_lock = threading.RLock()
#: The helpers that numba has yet to hear of, with their settings.
_helpers: list[tuple[Any, dict[str, Any]]] = []
_compilers: list[Child] = []
#: The kernels that are interpreted for want of a cache.
_interpreted: set[Kernel] = set()


def kernel(function: Function) -> Function:
    """Compiled, it is cached on disk and runs without the GIL."""
    return cast(Function, Kernel(function, _SMALL))


def vector_kernel(function: Function) -> Function:
    """As `kernel`, for loops that vectorise only if they never meet a NaN."""
    return cast(Function, Kernel(function, _SMALL, fastmath=_VECTOR))


def engine(function: Function) -> Function:
    """A kernel that stands in for HiGHS. It is never interpreted: see `pays`."""
    return cast(Function, Kernel(function, -1))


def helper(function: Function) -> Function:
    """For a function that only kernels call. It builds faster, as it needs no entry from Python."""
    _helpers.append((function, {}))
    return function


def lean_helper(function: Function) -> Function:
    """A helper that neither makes nor returns an array, and so need not count references."""
    _helpers.append((function, {"_nrt": False}))
    return function


def vector_helper(function: Function) -> Function:
    """A lean helper whose loops vectorise only if they never meet a NaN."""
    _helpers.append((function, {"_nrt": False, "fastmath": _VECTOR}))
    return function


def pays(function: Any, work: float) -> bool:
    """Whether an engine is worth the wait, after `work` seconds without it."""
    return work >= effort.WARM and (work >= effort.COLD or function.on_disk)


def obey(clock: Clock | None) -> None:
    """Let `clock` end this thread's waits for the compiler."""
    _thread.clock = clock


@contextmanager
def compiling_within(clock: Clock) -> Iterator[None]:
    """As `obey`, for a while. No compiler is left running afterwards."""
    outer, _thread.clock = _thread.clock, clock
    try:
        yield
    finally:
        _thread.clock = outer
        while _interpreted:
            _interpreted.pop().keep_account()
        if _lock.acquire(blocking=False):  # else another solve is using it, and will dismiss it
            _dismiss()
            _lock.release()


class Kernel:
    #: The seconds for which any kernels have been interpreted.
    interpreted = 0.0
    #: Whether numba has started, after which a kernel comes from the cache at little cost.
    started = False

    def __init__(self, function: Any, small: int, **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._small = small
        self._settings = settings
        self._compiled: Any = None
        self._uncached = False
        #: Where its cache is, if not in numba's usual place.
        self._folder = ""
        self._seconds = 0.0
        #: Whether it had to be compiled.
        self.waited = False

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is not None:
            return self._compiled(*arguments)
        if _thread.interpreting:
            return self._function(*arguments)
        small = _entries(arguments) <= self._small and self._seconds < effort.COMPILING
        early = not Kernel.started and Kernel.interpreted < effort.LOADING
        if small and (early or self._uncached):
            return self._interpret(arguments)
        with _exclusive():
            self._prepare(arguments, wait=not small)
        return self(*arguments)

    @functools.cached_property
    def on_disk(self) -> bool:
        """Whether the cache seems to have it."""
        source = Path(self._function.__code__.co_filename)
        pattern = f"{source.stem}.{self._function.__name__}-*.nbi"
        with _exclusive():
            folder = self._dispatcher.stats.cache_path
        return bool(folder) and any(
            index.stat().st_mtime >= source.stat().st_mtime for index in Path(folder).glob(pattern)
        )

    def keep_account(self) -> None:
        """Let later processes know what interpreting has cost, lest none of them ever compile."""
        if self._account is not None:
            with suppress(OSError):
                self._account.write_text(str(self._seconds))

    @property
    def _account(self) -> Path | None:
        folder = self._dispatcher.stats.cache_path
        return Path(folder, f"{self._function.__name__}.seconds") if folder else None

    @property
    def _numba_type_(self) -> Any:
        """This is how numba sees a kernel that another one calls."""
        return self._dispatcher._numba_type_

    @functools.cached_property
    def _dispatcher(self) -> Any:
        import numba
        from numba.extending import register_jitable

        while _helpers:
            function, settings = _helpers.pop()
            register_jitable(error_model="numpy", no_cfunc_wrapper=True, **settings)(function)
        make = functools.partial(
            numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._settings
        )
        with suppress(RuntimeError):
            return make(cache=True)(self._function)
        # numba found no folder to write to, as in a read-only container.
        with suppress(RuntimeError, OSError), _caching_in(_scratch().name):
            self._folder = _scratch().name
            return make(cache=True)(self._function)
        return make()(self._function)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        began, _thread.interpreting = time.perf_counter(), True
        try:
            with np.errstate(all="ignore"):
                return self._function(*arguments)
        finally:
            _thread.interpreting = False
            self._seconds += (seconds := time.perf_counter() - began)
            Kernel.interpreted += seconds
            if self._uncached:
                _interpreted.add(self)

    def _prepare(self, arguments: tuple[Any, ...], wait: bool) -> None:
        import numba

        Kernel.started = True
        dispatcher, signature = self._dispatcher, tuple(map(numba.typeof, arguments))
        if not _loaded(dispatcher, signature):
            if not self._uncached and self._account is not None:
                with suppress(OSError, ValueError):
                    self._seconds += float(self._account.read_text())
            self._uncached = True
            if not wait:
                return
            self.waited = True
            if dispatcher.stats.cache_path and _thread.clock is not None:
                _compile_apart(self._function, signature, self._folder, _thread.clock)
        self._compiled = dispatcher  # at its first call it loads the cache, or else compiles


def _entries(arguments: tuple[Any, ...]) -> int:
    return sum(
        _entries(a) if isinstance(a, tuple) else a.size if isinstance(a, np.ndarray) else 0
        for a in arguments
    )


@contextmanager
def _exclusive() -> Iterator[None]:
    while not _lock.acquire(timeout=_POLL):
        if _thread.clock is not None:
            _thread.clock.check()
    try:
        yield
    finally:
        _lock.release()


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="isparse-")


@contextmanager
def _caching_in(folder: str) -> Iterator[None]:
    from numba.core import config

    usual = config.CACHE_DIR  # type: ignore[attr-defined]
    config.CACHE_DIR = folder  # type: ignore[attr-defined]
    try:
        yield
    finally:
        config.CACHE_DIR = usual  # type: ignore[attr-defined]


def _loaded(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load from the cache. numba announces a compilation only once it has found nothing there."""
    from numba.core import event

    class Objector(event.Listener):
        def on_start(self, announced: Any) -> None:
            if announced.data["dispatcher"] is dispatcher:
                raise LookupError

        def on_end(self, announced: Any) -> None:
            """Nothing is left to object to."""

    with suppress(LookupError), event.install_listener("numba:compile", Objector()):
        dispatcher.compile(signature)
        return True
    return False


def _compile_apart(function: Any, signature: tuple[Any, ...], folder: str, clock: Clock) -> None:
    """Have the kernel put into the cache. If that fails, its first call compiles it."""
    try:
        if not _compilers:
            _compilers.append(Child(_serve))
        _compilers[0].send((function.__module__, function.__name__, signature, folder))
        while _compilers[0].receive(_POLL) is None:
            clock.check()
    except BaseException as error:
        _dismiss()
        if not isinstance(error, Gone):
            raise


def _dismiss() -> None:
    while _compilers:
        _compilers.pop().close()


def _serve(line: Line) -> None:
    from numba.core import config

    while True:
        module, name, signature, folder = line.receive()
        with _caching_in(folder or config.CACHE_DIR):  # type: ignore[attr-defined]
            getattr(importlib.import_module(module), name)._dispatcher.compile(signature)
            line.send(name)

"""The team that works on blocks with the threads of this process."""

from __future__ import annotations

import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pyomo_isparse.backends.highs import limit_threads
from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.base import OracleContext
from pyomo_isparse.blocks.batch import Batch, Pass, Request
from pyomo_isparse.blocks.epigraph import Epigraph, build_groups
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import AnyBlock, Program, program_blocks
from pyomo_isparse.kernels.compiler import obey
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.base import COMPILED_STEPS, Result

#: Many blocks are cut into at least this many groups. Results depend on the groups, so up to four
#: threads give the same ones.
_GROUPS = 8
#: Work on blocks with under `_SMALL` nonzeros is mostly Python, which holds the interpreter lock.
#: It must take `_SMALL_FACTOR` times as long as other work to be worth a second thread.
_SMALL, _SMALL_FACTOR = 500, 15
#: Seconds between two looks at the clock, while waiting for other threads.
_POLL = 0.05


def allowed_cores() -> set[int]:
    """The numbers of the cores that this process may run on. macOS has no way to restrict them."""
    allowed = set()
    if hasattr(os, "sched_getaffinity"):
        allowed = os.sched_getaffinity(0)
    elif sys.platform == "win32":
        import psutil

        allowed = set(psutil.Process().cpu_affinity())  # empty if it spans processor groups
    return allowed or set(range(os.cpu_count() or 1))


def available_cores() -> int:
    return len(allowed_cores())


def _taken(waiting: deque[Any]) -> Iterator[Any]:
    """The items that this thread gets, while others take from the queue too."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


def _drain(waiting: deque[Any], work: Callable[[Any], object], most: int | None = None) -> None:
    """Work on up to `most` items of the queue. After an error no thread takes any more."""
    try:
        for item in islice(_taken(waiting), most):
            work(item)
    except BaseException:
        waiting.clear()
        raise


@contextmanager
def _joining(waiting: deque[Any], clock: Clock) -> Iterator[list[Future[None]]]:
    """Yield a list for the helper threads that empty a queue, and wait for them all on leaving."""
    helpers: list[Future[None]] = []
    try:
        yield helpers
    finally:
        waiting.clear()
        # The race acts only when this thread looks at the clock, and on Windows Ctrl-C is noticed
        # only between waits.
        while wait(helpers, _POLL).not_done:
            clock.remaining()
    for helper in helpers:
        helper.result()


class ThreadTeam:
    """See `Team`. It holds the given blocks, and returns results in the order of their indices."""

    def __init__(
        self, blocks: Mapping[int, AnyBlock], first: Program, options: Options, clock: Clock
    ) -> None:
        solver = choose(options.block_solver, "block")
        self.workers = (options.threads or available_cores()) if solver.threadsafe else 1
        self.cores = self.workers
        self.homes = np.zeros(len(blocks), np.int64)
        self._first, self._capping, self._clock = first, options.presolve, clock
        # A solver that the user names gets every solve, so no block joins the batch.
        self._batch = Batch()
        batch = self._batch if options.block_solver == "auto" else None
        size = max(4, math.ceil(len(blocks) / max(_GROUPS, 2 * self.workers)))
        self._groups = build_groups(
            blocks, OracleContext(first, solver, options, clock, batch, size)
        )
        self.blocks = {block.index: block for group in self._groups for block in group}
        self._places = {index: place for place, index in enumerate(sorted(blocks))}
        self._pool: ThreadPoolExecutor | None = None
        programs = program_blocks(blocks.values()).values()
        self._small = all(block.program.matrix.nnz < _SMALL for block in programs)

    def map(self, task: Callable[..., Result], *arguments: Any) -> list[Result]:
        results: list[Any] = [None] * len(self._places)
        waiting = deque(self._groups)

        def run(group: list[Epigraph]) -> None:
            for block in group:
                self._clock.check()
                results[self._places[block.index]] = task(block, *arguments)

        drain = partial(_drain, waiting, run)
        if self.workers == 1 or len(waiting) < 2:
            drain()
            return results
        # This thread starts alone, and calls the others once the blocks prove slow enough.
        interpreted = self._small and task not in COMPILED_STEPS
        worthwhile = effort.WORTH_A_THREAD * (_SMALL_FACTOR if interpreted else 1)
        began, done = time.perf_counter(), 0
        with _joining(waiting, self._clock) as helpers:
            for group in _taken(waiting):
                for block in group:
                    run([block])
                    done += 1
                    if waiting and time.perf_counter() - began > worthwhile * (done + 4):
                        self._call_others(helpers, waiting, drain)
        return results

    def compile(self) -> None:
        self._batch.start()

    def relax(self, request: Request) -> list[Pass]:
        found = self._batch.relax(request, self._first, self._capping, self.share)
        return [] if found is None else [found]

    def share(self, work: Callable[[Any], object], parts: Iterable[Any]) -> None:
        """Run `work`, which releases the interpreter lock, on every part, using all threads."""
        waiting = deque(parts)
        drain = partial(_drain, waiting, lambda part: self._clock.remaining() > 0 and work(part))
        with _joining(waiting, self._clock) as helpers:
            while waiting:
                self._call_others(helpers, waiting, drain)
                drain(1)
        self._clock.check()

    def _call_others(
        self, helpers: list[Future[None]], waiting: deque[Any], drain: Callable[..., None]
    ) -> None:
        """Start the helper threads, and borrow the race's core if it can spare that now."""
        lender = self._clock.lender

        def borrowing() -> None:
            assert lender is not None
            try:
                drain(1)
                while waiting and lender.lend():
                    drain(1)
            finally:
                lender.take_back()

        own = self.workers - 1 - (lender is not None)
        if not helpers:
            helpers += [self._threads().submit(drain) for _ in range(own)]
        idle = all(helper.done() for helper in helpers[max(own, 0) :][-1:])
        if own >= 0 and lender is not None and idle and lender.lend():
            helpers.append(self._threads().submit(borrowing))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def _begin_thread(self) -> None:
        limit_threads()
        obey(self._clock)

    def _threads(self) -> ThreadPoolExecutor:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.workers - 1, "isparse", self._begin_thread)
        return self._pool

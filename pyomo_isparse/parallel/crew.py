"""Blocks on MPI ranks. Rank 0 runs the algorithm, and has all ranks run its steps."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.blocks.batch import Pass, Request
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Program, Units
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.base import Result, Team
from pyomo_isparse.parallel.ranks import Ranks
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.steps import presolve_blocks

_DISMISSED = b""


@dataclass
class Traffic:
    """What rank 0 has sent and received, and its seconds on its own share and on the exchange."""

    steps: int = 0
    sent: int = 0
    received: int = 0
    own: float = 0.0
    waiting: float = 0.0
    packing: float = 0.0

    def __str__(self) -> str:
        return (
            f"MPI: {self.steps} steps, {self.sent} bytes broadcast, {self.received} bytes "
            f"gathered. Rank 0 spent {self.own:.3f} s on its blocks, {self.waiting:.3f} s waiting "
            f"and {self.packing:.3f} s unpacking."
        )


class Crew:
    """One rank's part in a solve. It holds `blocks`, by their positions in the whole problem."""

    def __init__(
        self,
        ranks: Ranks,
        blocks: Mapping[int, Block | FunctionBlock],
        options: Options,
        clock: Clock,
    ) -> None:
        self.ranks = ranks
        self.blocks = blocks
        self.options = options
        self.clock = clock
        self.traffic = Traffic()
        self.threads: ThreadTeam | None = None
        #: On rank 0, the position of each block that the algorithm may name.
        self._positions: dict[Any, int] = {}

    def lead(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 while the others serve its calls. All return its result."""

        def led() -> Result:
            try:
                return work()
            finally:
                self.ranks.broadcast(_DISMISSED)

        if self.ranks.rank:
            self._serve()
        return self.ranks.on_first(led)

    def know(self, blocks: Sequence[Any]) -> None:
        """Take these for the whole problem's blocks, or for their stand-ins."""
        self._positions = {block: position for position, block in enumerate(blocks)}

    def call(self, step: Callable[..., Result], *arguments: Any) -> list[Result]:
        """On rank 0: `step(crew, *arguments)` from every rank."""
        ranks, traffic, clock = self.ranks, self.traffic, self.clock
        order = pickle.dumps((step, arguments, clock.remaining(), clock.lifted))
        times, own = [time.perf_counter()], []
        ranks.broadcast(order)
        times.append(time.perf_counter())
        outcome = ranks.attempt(lambda: own.append(step(self, *arguments)))
        times.append(time.perf_counter())
        messages = ranks.gather(outcome)
        times.append(time.perf_counter())
        results = ranks.unpack(*messages)
        traffic.steps += 1
        traffic.sent += len(order)
        traffic.received += sum(map(len, messages))
        traffic.own += times[2] - times[1]
        traffic.waiting += times[1] - times[0] + times[3] - times[2]
        traffic.packing += time.perf_counter() - times[3]
        return own + results[1:]

    def team(self, problem: Problem) -> Team:
        positions = [
            self._positions[b if b.origin is None else b.origin.block] for b in problem.blocks
        ]
        return RankTeam(self, positions, problem)

    def _serve(self) -> None:
        # HiGHS would start threads for every core of the node, on each of its ranks.
        release_threads()
        limit_threads()
        while (order := self.ranks.broadcast(b"")) != _DISMISSED:
            self.ranks.gather(self.ranks.attempt(lambda: self._obey(order)))
        _close(self)
        release_threads()

    def _obey(self, order: bytes) -> Any:
        """Rank 0's clock is the one that counts, but Ctrl-C on any rank stops the solve."""
        step, arguments, seconds, lifted = pickle.loads(order)
        self.clock.limit = self.clock.elapsed() + seconds
        with self.clock.overtime() if lifted else nullcontext():
            return step(self, *arguments)


class RankTeam:
    """See `Team`. Its blocks are those at `positions` in the whole problem."""

    def __init__(self, crew: Crew, positions: list[int], problem: Problem) -> None:
        self._crew = crew
        opened = crew.call(_open, positions, problem.first, problem.units)
        self._shares, workers = zip(*opened, strict=True)
        self.workers = sum(map(min, map(len, self._shares), workers))
        self.homes = np.empty(len(positions), np.int64)
        for rank, share in enumerate(self._shares):
            self.homes[share] = rank

    def map(self, task: Callable[..., Result], *arguments: Any) -> list[Result]:
        self._crew.clock.check()
        results: list[Any] = [None] * len(self.homes)
        for share, found in zip(self._shares, self._crew.call(_map, task, arguments), strict=True):
            for index, result in zip(share, found, strict=True):
                results[index] = result
        return results

    def compile(self) -> None:
        self._crew.call(_compile)

    def relax(self, request: Request) -> list[Pass]:
        self._crew.clock.check()
        return [found for own in self._crew.call(_relax, request) for found in own]

    def close(self) -> None:
        self._crew.call(_close)


def assemble_team(problem: Problem, options: Options, clock: Clock) -> Team:
    """Within `Crew.lead`, the option `comm` holds the crew."""
    if isinstance(options.comm, Crew):
        return options.comm.team(problem)
    return ThreadTeam(dict(enumerate(problem.blocks)), problem.first, options, clock)


def _open(crew: Crew, positions: list[int], first: Program, units: Units) -> tuple[list[int], int]:
    """Each rank presolves its own blocks, for the first stage that rank 0 has presolved."""
    own = {index: crew.blocks[at] for index, at in enumerate(positions) if at in crew.blocks}
    scaled = presolve_blocks(list(own.values()), first, units, crew.clock)
    crew.threads = ThreadTeam(
        dict(zip(own, scaled, strict=True)), first, replace(crew.options, comm=None), crew.clock
    )
    return list(own), crew.threads.workers


def _map(crew: Crew, task: Callable[..., Result], arguments: tuple[Any, ...]) -> list[Result]:
    assert crew.threads is not None
    return crew.threads.map(task, *arguments)


def _compile(crew: Crew) -> None:
    assert crew.threads is not None
    crew.threads.compile()


def _relax(crew: Crew, request: Request) -> list[Pass]:
    assert crew.threads is not None
    return crew.threads.relax(request)


def _close(crew: Crew) -> None:
    if crew.threads is not None:
        crew.threads.close()

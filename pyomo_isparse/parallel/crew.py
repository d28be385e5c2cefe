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
from pyomo_isparse.core.problem import AnyBlock, Problem, Program, Units
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.base import Result, Team
from pyomo_isparse.parallel.ranks import Ranks
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.steps import presolve_blocks

_DISMISSED = b""


@dataclass(frozen=True, eq=False)
class StandIn:
    """In a problem on rank 0, a continuous or exactly decomposable block that its rank keeps."""

    name: str
    origin: None = None

    kind = "stand-in"
    is_linear = has_integers = False
    width = size = 0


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
    """One rank's part in a solve. `blocks` are those that it alone has read, by their positions."""

    def __init__(
        self,
        ranks: Ranks,
        blocks: Mapping[int, AnyBlock],
        options: Options,
        clock: Clock,
    ) -> None:
        self.ranks = ranks
        self.blocks = blocks
        self.options = options
        self.clock = clock
        self.traffic = Traffic()
        self.threads: ThreadTeam | None = None
        #: On rank 0, while it deals out blocks: its own share, and a message for each rank.
        self.dealt: tuple[dict[int, AnyBlock], list[bytes]] | None = None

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
    """See `Team`. Rank 0 deals out the problem's blocks, unless they are stand-ins."""

    def __init__(self, crew: Crew, problem: Problem) -> None:
        self._crew, blocks = crew, problem.blocks
        if any(isinstance(block, StandIn) for block in blocks):
            opened = crew.call(_open_own, problem.first, problem.units)
        else:
            shares = _dealt(blocks, crew.ranks.size)
            crew.dealt = shares[0], [b"", *(pickle.dumps(share) for share in shares[1:])]
            opened = crew.call(_open_dealt, problem.first)
        self._shares, workers = zip(*opened, strict=True)
        self.workers = sum(map(min, map(len, self._shares), workers))
        self.cores = 1  # MPI may be called from one thread alone
        self.homes = np.empty(len(blocks), np.int64)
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
        return RankTeam(options.comm, problem)
    return ThreadTeam(dict(enumerate(problem.blocks)), problem.first, options, clock)


def _dealt(blocks: Sequence[AnyBlock], ranks: int) -> list[dict[int, AnyBlock]]:
    """Return each rank's blocks. They are dealt by size, back and forth, for even shares."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    weights = [(block.size, len(block.linking)) for block in blocks]
    for turn, index in enumerate(sorted(range(len(blocks)), key=weights.__getitem__, reverse=True)):
        lap, rank = divmod(turn, ranks)
        shares[ranks - 1 - rank if lap % 2 else rank].append(index)
    return [{index: blocks[index] for index in sorted(share)} for share in shares]


def _open_dealt(crew: Crew, first: Program) -> tuple[list[int], int]:
    (own, messages), crew.dealt = crew.dealt or ({}, None), None
    message = crew.ranks.scatter(messages)
    return _open(crew, pickle.loads(message) if message else own, first)


def _open_own(crew: Crew, first: Program, units: Units) -> tuple[list[int], int]:
    """Each rank scales the blocks that it keeps, for the first stage that rank 0 has scaled."""
    scaled = presolve_blocks(list(crew.blocks.values()), first, units, crew.clock)
    return _open(crew, dict(zip(crew.blocks, scaled, strict=True)), first)


def _open(crew: Crew, blocks: dict[int, AnyBlock], first: Program) -> tuple[list[int], int]:
    crew.threads = ThreadTeam(blocks, first, replace(crew.options, comm=None), crew.clock)
    return sorted(blocks), crew.threads.workers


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

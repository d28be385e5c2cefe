"""The threads and the MPI ranks among which the tasks of a stage are shared.

Rank 0 runs the passes. The other ranks get a copy of a stage when they first need it, and its
cuts whenever those have changed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.multistage.future import HeldCuts
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.crew import Crew
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.widening import box_program

if TYPE_CHECKING:
    from pyomo_isparse.multistage.stage import Stage

#: A tuple of arrays with a line for each task.
Lines = TypeVar("Lines", bound=tuple[Any, ...])

#: Tasks go to the other ranks if they take at least this many seconds.
_WORTH_RANKS = 10 * effort.WORTH_A_THREAD

#: On each rank, its workers and its stages by position, for as long as its crew lasts.
_copies: WeakKeyDictionary[Crew, tuple[Workers, dict[int, Stage]]] = WeakKeyDictionary()


class Workers:
    """The clock, the options, the threads and the ranks of one training or simulation."""

    def __init__(self, options: Options, clock: Clock, crew: Crew | None = None) -> None:
        self.options, self.clock, self.crew = replace(options, presolve=False), clock, crew
        nothing = box_program(np.empty(0), np.empty(0), np.empty(0, bool))
        self.threads = ThreadTeam({}, nothing, self.options, clock)
        #: By position: the stage that the other ranks have, its revision, and its cuts.
        self._sent: dict[int, tuple[Stage, int, Sequence[HeldCuts]]] = {}

    def under(self, clock: Clock) -> Workers:
        return Workers(self.options, clock, self.crew)

    def split(
        self, work: Callable[..., Lines], stage: Stage, tasks: tuple[np.ndarray, ...], *more: Any
    ) -> Lines:
        """`work(stage, *tasks, *more)`, where each rank takes a share of the lines of `tasks`."""
        crew, count = self.crew, len(tasks[0])
        if crew is None or count < 2 or not stage.position or count * stage.seconds < _WORTH_RANKS:
            return work(stage, *tasks, *more)
        _copies.setdefault(crew, (self, {}))[1][stage.position] = stage
        held, (known, revision, sent) = stage.held(), self._sent.get(stage.position, (None, 0, ()))
        is_new = known is not stage or revision != stage.revision
        changed = is_new or list(map(id, held)) != list(map(id, sent))
        update = stage if is_new else None, held if changed else None, stage.compiled
        self._sent.pop(stage.position, None)  # a rank that fails may have missed the update
        shares = crew.call(_work_on_share, stage.position, update, work, tasks, more)
        self._sent[stage.position] = stage, stage.revision, held
        stage.count(sum(solves for _, solves in shares[1:]))
        found = [lines for lines, _ in shares if lines is not None]
        return type(found[0])(*map(np.concatenate, zip(*found, strict=True)))


def dismiss(crew: Crew) -> None:
    """End the threads that this rank has started for its copies."""
    workers, stages = _copies.pop(crew, (None, {}))
    if workers is not None and crew.ranks.rank:
        for stage in stages.values():
            stage.use(workers)
        workers.threads.close()


def _work_on_share(
    crew: Crew,
    position: int,
    update: tuple[Stage | None, Sequence[HeldCuts] | None, bool],
    work: Callable[..., Lines],
    tasks: tuple[np.ndarray, ...],
    more: tuple[Any, ...],
) -> tuple[Lines | None, int]:
    if crew not in _copies:
        _copies[crew] = Workers(crew.options, crew.clock), {}
    (workers, stages), (stage, held, compiled), ranks = _copies[crew], update, crew.ranks
    if ranks.rank:
        if stage is not None:
            stages.get(position, stage).use(workers)
            stage.use(workers)
            stages[position] = stage
        stage = stages[position]
        stage.copied, stage.compiled = held or stage.copied, stage.compiled and compiled
        if compiled:
            stage.compile_if_due(effort.WARM)
    stage, count = stages[position], len(tasks[0])
    own = slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
    if own.start == own.stop:
        return None, 0
    before = stage.solves
    return work(stage, *(part[own] for part in tasks), *more), stage.solves - before

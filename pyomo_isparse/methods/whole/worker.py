"""HiGHS on one program in another process, which can be held or stopped at any moment."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.backends.base import MipAnswer, Trouble
from pyomo_isparse.backends.highs import HighsBackend, limit_threads
from pyomo_isparse.backends.integers import repaired
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.child import Child, Line
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.reductions.advice import is_well_scaled

#: A bound without a solution is sent after this many seconds at the earliest.
_PACE = 0.02
_CHOOSE = -1


class Job(NamedTuple):
    """The arguments of `solve_integral`, and the settings of HiGHS."""

    program: Program
    closed: Callable[[float, float], bool]
    gaps: tuple[float, float]
    start: Floats | None
    threads: int | None
    settings: dict[str, Any]


class News(NamedTuple):
    """A bound that the solver claims, perhaps with a solution that has been checked."""

    values: Floats | None
    bound: float
    nodes: int


def begin(job: Job) -> Child:
    """Start a process that sends `News` and at last a `MipAnswer`, and takes others' solutions."""
    child = Child(_serve)
    child.send(job)
    return child


def backend_for(job: Job, clock: Clock) -> HighsBackend:
    """Load HiGHS with the pricing that suits one long solve, and with the user's settings."""
    settings = {"simplex_dual_edge_weight_strategy": _CHOOSE, **job.settings}
    backend = HighsBackend(job.program, clock, **settings)
    backend.mip_presolve = settings.get("presolve", backend.mip_presolve)
    return backend


def _load_proofs(program: Program) -> None:
    """Load the kernel that will check an LP's bound, while HiGHS is still at work."""
    from pyomo_isparse.backends.proofs import proven_bound

    proven_bound(program, np.zeros(len(program.row_lower)))


def _serve(line: Line) -> None:
    with suppress(OSError):  # if memory runs out, the system should end this process first
        Path("/proc/self/oom_score_adj").write_text("1000", encoding="utf-8")
    program, closed, gaps, start, threads, _ = job = line.receive()
    if threads is not None:
        limit_threads(threads)
    if program.is_linear and not program.integer.any() and not is_well_scaled(program):
        threading.Thread(target=_load_proofs, args=[program], daemon=True).start()
    clock, told, due = Clock(), (-math.inf, 0), 0.0

    def tell(values: Floats | None, bound: float) -> None:
        nonlocal told, due
        if values is not None:
            values = repaired(program, values, clock)
        if values is not None or ((bound, backend.nodes) > told and time.perf_counter() > due):
            told, due = (bound, backend.nodes), time.perf_counter() + _PACE
            line.send(News(values, bound, backend.nodes))

    def latest() -> Floats | None:
        hint = None
        while (message := line.receive(0)) is not None:
            hint = message
        return hint

    try:
        backend = backend_for(job, clock)
        backend.hints = latest
        line.send(solve_integral(backend, program, clock, closed, gaps, start, tell))
    except Trouble:
        line.send(MipAnswer(Status.FAILED, None, -math.inf))

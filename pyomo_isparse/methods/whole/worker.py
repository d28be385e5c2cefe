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

from pyomo_isparse.backends.base import STOPS, MipAnswer, Solver, Trouble
from pyomo_isparse.backends.highs import HighsBackend, HighsSolver, limit_threads
from pyomo_isparse.backends.integers import repaired
from pyomo_isparse.backends.integral import checked_with_duals, solve_integral
from pyomo_isparse.backends.outer import Watch, solve_outer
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
    #: Whether a QP goes straight to tangents.
    by_tangents: bool = False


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


def solve(
    job: Job,
    clock: Clock,
    watch: Watch,
    solver: Solver | None = None,
    hints: Callable[[], Floats | None] | None = None,
) -> MipAnswer:
    """Do the job here. Without a `solver`, on HiGHS with the user's settings."""
    program, closed, gaps, start = job[:4]
    solver = solver or _Highs(job.settings, None)
    if program.is_linear:
        return solve_integral(
            solver.load(program, clock), program, clock, closed, gaps, start, watch
        )
    if isinstance(solver, HighsSolver) and is_plain_qp(program) and not job.by_tangents:
        found = solver.load(program, clock).solve_mip(*gaps)  # its own method gives exact values
        if found.status in STOPS:
            return MipAnswer(found.status, None, -math.inf)
        if checked := checked_with_duals(program, found, closed, believed=True):
            return checked
    return solve_outer(solver, program, clock, closed, gaps, start, watch, hints)


def is_plain_qp(program: Program) -> bool:
    return program.hessian is not None and program.curves is None and not program.integer.any()


class _Highs(HighsSolver):
    """HiGHS with the pricing that suits one long solve, and with the user's settings."""

    #: The back end that was loaded last.
    latest: HighsBackend | None = None

    def __init__(self, settings: dict[str, Any], hints: Callable[[], Floats | None] | None) -> None:
        super().__init__(**{"simplex_dual_edge_weight_strategy": _CHOOSE, **settings})
        self._hints = hints

    def load(self, program: Program, clock: Clock) -> HighsBackend:
        self.latest = backend = super().load(program, clock)
        backend.mip_presolve = self._settings.get("presolve", backend.mip_presolve)
        backend.hints = self._hints
        return backend


def _load_proofs(program: Program) -> None:
    """Load the kernel that will check an LP's bound, while HiGHS is still at work."""
    from pyomo_isparse.backends.proofs import proven_bound

    proven_bound(program, np.zeros(len(program.row_lower)))


def _serve(line: Line) -> None:
    with suppress(OSError):  # if memory runs out, the system should end this process first
        Path("/proc/self/oom_score_adj").write_text("1000", encoding="utf-8")
    program = (job := line.receive()).program
    if job.threads is not None:
        limit_threads(job.threads)
    if program.is_linear and not program.integer.any() and not is_well_scaled(program):
        threading.Thread(target=_load_proofs, args=[program], daemon=True).start()
    clock, told, due = Clock(), (-math.inf, 0), 0.0

    def tell(values: Floats | None, bound: float) -> None:
        nonlocal told, due
        if values is not None:
            values = repaired(program, values, clock)
        # A new start, which a race gives to a solver that branches, would lose the tangents.
        nodes = solver.latest.nodes if solver.latest and program.is_linear else 0
        if values is not None or ((bound, nodes) > told and time.perf_counter() > due):
            told, due = (bound, nodes), time.perf_counter() + _PACE
            line.send(News(values, bound, nodes))

    def latest() -> Floats | None:
        hint = None
        while (message := line.receive(0)) is not None:
            hint = message
        return hint

    solver = _Highs(job.settings, latest if program.is_linear else None)
    try:
        line.send(solve(job, clock, tell, solver, latest))
    except Trouble:
        line.send(MipAnswer(Status.FAILED, None, -math.inf))

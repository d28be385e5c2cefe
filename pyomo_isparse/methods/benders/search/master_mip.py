"""Bounded solves of the master as a MIP in HiGHS, for the sake of its cuts and heuristics.

HiGHS takes no rows during a solve, so its solutions go to the blocks afterwards, and the next solve
has their cuts. The master is a relaxation, so its bound holds for the model.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_isparse.backends.base import STOPS, MipAnswer, Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core import effort
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Status
from pyomo_isparse.methods.benders.heuristics import neighbourhood
from pyomo_isparse.methods.benders.search.handover import handed_over
from pyomo_isparse.methods.benders.state import State

#: The most solutions of one solve that go to the blocks, and the most repairs of one.
_SOLUTIONS, _REPAIRS = 4, 8
#: A solve leaves this share of the time limit's rest, for the blocks to see its solutions.
_RESERVE = 0.05
#: In a neighbourhood, a solve stops within this share of the whole gap.
_CLOSE = 0.05
#: A solve gets at least so many nodes and rounds of cuts.
_FEWEST = 80
#: HiGHS counts neither within its heuristics, so the clock ends it at this multiple of its work.
_OVERRUN = 2
#: HiGHS's own searches of neighbourhoods would take most of a short solve.
_FOR_BOUNDS = {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}


def least_work(state: State, box: Box | None = None) -> float:
    """The estimated seconds of a solve that gets through HiGHS's root, in `box` or in all."""
    return _FEWEST * _prices(state, box or Box(state.first.lower, state.first.upper))[0]


def search(state: State, work: float) -> tuple[float, bool]:
    """Solve for `work` seconds. Returns the bound that is proven, and whether HiGHS finished."""
    progress, first = state.progress, state.first
    known = progress.objective if progress.objective < math.inf else progress.bound
    gap, settings = 0.5 * progress.allowed(known), {} if state.incumbent is None else _FOR_BOUNDS
    answer = _solve(state, Box(first.lower, first.upper), work, gap, **settings)
    if answer is None or answer.status not in (Status.OPTIMAL, *STOPS):
        return -math.inf, True
    bound = state.master.objective(answer.bound)
    if bound > progress.objective + progress.allowed(progress.objective):
        return -math.inf, True  # it has erred
    progress.prove(min(bound, progress.objective))
    state.monitor.record()
    return bound, answer.status is Status.OPTIMAL


def improve(state: State, work: float) -> None:
    """Explore between the best solution and the LP's optimum."""
    relaxed = None if state.progress.closed else state.master.solve()
    if relaxed is not None and (near := neighbourhood.around(state, relaxed.point)):
        explore(state, near, work)


def explore(state: State, box: Box, work: float) -> None:
    """Seek better solutions in `box`, for `work` seconds or until the blocks have no new cuts."""
    progress, until = state.progress, state.work + work
    while state.work < until and not progress.closed:
        received = state.pool.received
        gap = _CLOSE * min(progress.objective - progress.bound, progress.magnitude / 100)
        if _solve(state, box, until - state.work, gap) is None or state.pool.received == received:
            return


def _prices(state: State, box: Box) -> tuple[float, float]:
    free = np.count_nonzero(state.first.integer & (box.lower < box.upper))
    return effort.master_mip(state.master.nonzeros, int(free), len(box.lower))


def _solve(state: State, box: Box, work: float, gap: float, **settings: Any) -> MipAnswer | None:
    """One solve, whose solutions go to the blocks. None if the master is not fit for HiGHS."""
    master, layout, clock = state.master, state.master.layout, state.monitor.clock
    try:
        relaxed = master.solve(*box)
        if relaxed is None or not -math.inf < relaxed.bound < state.progress.cutoff:
            return None
        master.add(layout.single_rows(max(300, 2 * layout.count)))
        program = handed_over(state)
    except Trouble:
        return None
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[: layout.width], upper[: layout.width] = box
    program = replace(program, lower=lower, upper=upper)
    poll, pivot = _prices(state, box)
    work, seconds = max(work, _FEWEST * poll), (1 - _RESERVE) * clock.remaining()
    if not state.must_repeat:
        seconds = min(seconds, _OVERRUN * work)
    backend = HighsBackend(program, clock.within(seconds), **settings)
    backend.most_polls = work / poll
    found: list[Floats] = []

    def watch(columns: Floats | None, _: float) -> None:
        if columns is not None:
            found.append(columns[: layout.width])

    start = None if state.incumbent is None else layout.columns(state.incumbent)
    answer = backend.solve_mip(0.0, gap / layout.unit, start, watch)
    state.charge(10 * poll + pivot * backend.iterations())
    for point in found[::-1][:_SOLUTIONS]:
        _try(state, state.first.tidied(point))
    return answer


def _try(state: State, point: Floats | None) -> None:
    """Show the blocks a solution of the master, and mend its continuous part with their cuts."""
    for _ in range(_REPAIRS):
        if point is None or (point := state.complete(point)) is None:
            return
        if state.estimated_objective(point) >= state.progress.cutoff:
            return
        mips = state.affords_mips()
        if not state.cut_integer_point(point, mips=mips) or state.first.integer.all():
            return
        point = state.first.rounded(point)

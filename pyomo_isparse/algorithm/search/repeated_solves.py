"""The search for any MIP solver: solve the master, cut off its solutions, and solve it again."""

from __future__ import annotations

import math

from pyomo_isparse.algorithm.state import State
from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.clock import Stopped
from pyomo_isparse.problem import Floats, Status

#: The most solutions of one solve that go to the blocks.
_HARVEST = 5


def search(state: State) -> None:
    """Ends when the gap is closed, or the master has no solution, or no cut moves it."""
    master, layout, progress = state.master, state.master.layout, state.progress
    state.monitor.report.search = f"repeated solves on {state.solver.name}"
    master.add(layout.single_rows(max(500, 10 * layout.count)))
    loose = True
    while not progress.closed:
        state.aim(progress.objective)
        found = _solve(state, loose)
        if found is None:
            progress.prove(progress.objective)
            return
        moved = False
        for columns in found[: -_HARVEST - 1 : -1]:
            if not progress.closed:
                moved |= _cut_off(state, columns)
        state.monitor.record()
        if not moved and not loose:
            return
        loose = loose and moved


def _solve(state: State, loose: bool) -> list[Floats] | None:
    """The improving solutions of one solve; None if the master is infeasible."""
    master, layout, progress = state.master, state.master.layout, state.progress
    known = progress.objective if state.incumbent is not None else progress.bound
    gap = 0.5 * progress.allowed(known) if math.isfinite(known) else 0.0
    if loose:
        gap = max(gap, 0.1 * min(progress.objective - progress.bound, 0.1 * progress.magnitude))
    found: list[Floats] = []

    def watch(columns: Floats | None, bound: float) -> None:
        if columns is not None:
            found.append(columns)

    start = None if state.incumbent is None else layout.columns(state.incumbent)
    answer = master.release().solve_mip(0.0, gap / layout.unit, start, watch)
    if answer.status is Status.INFEASIBLE and state.incumbent is None:
        return None
    if answer.status not in (Status.OPTIMAL, Status.TIME_LIMIT, Status.INTERRUPTED):
        raise Trouble(f"the master MIP ended as {answer.status.value}")
    progress.prove(master.offset + layout.unit * answer.bound)
    if answer.status is not Status.OPTIMAL:
        raise Stopped(answer.status)
    assert answer.values is not None
    return [columns for columns in found if (columns != answer.values).any()] + [answer.values]


def _cut_off(state: State, columns: Floats) -> bool:
    """Show a solution to the blocks, and give the master the rows that it violates."""
    master, first = state.master, state.first
    point = first.rounded(columns[: len(first.cost)].clip(first.lower, first.upper))
    while (cuts := state.settle(point)) and not any(cut.feasibility for cut in cuts):
        if state.total(point, state.estimates(point)) >= state.progress.cutoff:
            break
    columns = columns.copy()
    columns[: len(point)] = point
    return master.add(master.layout.violated(columns, master.tolerance)[1])

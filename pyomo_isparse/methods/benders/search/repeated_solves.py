"""The search for any MIP solver: solve the master, cut off its solutions, and solve it again."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Status
from pyomo_isparse.methods.benders.search.handover import handed_over, without_tiny_entries
from pyomo_isparse.methods.benders.state import State

#: The most solutions of one solve that go to the blocks.
_SOLUTIONS = 5


def search(state: State) -> None:
    """Search until the gap is closed, or no cut moves the master. The first solves are loose."""
    state.begin_search(f"repeated solves on {state.solver.name}")
    master, progress, loose = _MasterMip(state), state.progress, True
    while not progress.closed:
        state.set_tolerance(progress.objective)
        moved = False
        for columns in master.solve(loose)[::-1][:_SOLUTIONS]:
            if not progress.closed:
                moved |= master.cut_off(columns)
        state.monitor.record()
        if not moved and not loose:
            break
        loose = loose and moved


class _MasterMip:
    """The master in the MIP solver, which gains rows between solves."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._layout = layout = state.master.layout
        state.master.add(layout.single_rows(max(500, 10 * layout.count)))
        self._program = handed_over(state)
        self._backend = state.solver.load(self._program, state.monitor.clock)
        self._held: set[int] = set()

    def solve(self, loose: bool) -> list[Floats]:
        """Solve once, prove the bound, and return the improving solutions, the best one last."""
        state, layout, progress = self._state, self._layout, self._state.progress
        known = progress.objective if state.incumbent is not None else progress.bound
        gap = 0.5 * progress.allowed(known) if math.isfinite(known) else 0.0
        if loose:
            gap = max(gap, 0.1 * min(progress.objective - progress.bound, 0.1 * progress.magnitude))
        found: list[Floats] = []

        def watch(columns: Floats | None, bound: float) -> None:
            if columns is not None:
                found.append(columns)

        start = None if state.incumbent is None else layout.columns(state.incumbent)
        self._backend.set_bounds(layout.program().lower, self._program.upper)
        answer = self._backend.solve_mip(0.0, gap / layout.unit, start, watch)
        if answer.status not in (Status.OPTIMAL, Status.TIME_LIMIT, Status.INTERRUPTED):
            raise Trouble(f"it calls the master {answer.status.value}, without a proof")
        bound = state.master.objective(answer.bound)
        if bound > progress.objective + progress.allowed(progress.objective):
            raise Trouble("its bound passes a solution")
        progress.prove(bound)
        if answer.status is not Status.OPTIMAL:
            raise Stopped(answer.status)
        assert answer.values is not None
        return [columns for columns in found if (columns != answer.values).any()] + [answer.values]

    def cut_off(self, columns: Floats) -> bool:
        """Show a solution to the blocks, and add the rows that it violates, if there are any."""
        state, first = self._state, self._state.first
        point = first.tidied(columns[: len(first.cost)])
        state.cut_until_decided(point)
        # A solver's own values may have too few digits for the rows.
        if not first.integer.all() and (exact := state.complete(point)) is not None:
            state.cut_until_decided(exact)
        columns = np.concatenate([point, columns[len(point) :]])
        rows = self._layout.violated(columns, state.master.tolerance)[1]
        if rows is None or (rows := rows.without(self._held)) is None:
            return False
        rows = without_tiny_entries(rows, self._program)
        self._backend.add_rows(rows.matrix, rows.lower, np.full(len(rows.lower), np.inf))
        self._held.update(rows.keys.tolist())
        return True

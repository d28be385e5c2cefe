"""Branch and cut inside a MIP solver's own tree: what its callbacks do, whichever solver it is.

The solver's solutions never count as ours: values come from the blocks. So letting it keep one that
it should not can only leave its bound too low, and that is the way out of every doubtful case.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL
from pyomo_isparse.masters.base import TreeSolver
from pyomo_isparse.masters.layout import CutRows
from pyomo_isparse.methods.benders.heuristics import flips, rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.search.handover import handed_over, without_tiny_entries
from pyomo_isparse.methods.benders.search.own_tree import NodeCuts, gained_little
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.parallel.threads import available_cores

#: New cuts are sought down to this depth, in at most so many rounds a node.
_DEPTH, _ROUNDS = 8, 3
#: Rows that come back violated this many times on end are as tight as the solver can make them.
_PATIENCE = 20


class _GapClosed(Exception):
    """The gap is closed, whatever the solver thinks."""


def search(state: State, separator: NodeCuts, solver: TreeSolver, trial: float = math.inf) -> bool:
    """Search in the solver's tree. Returns False at once if the master is not fit for that.

    Raises `Trouble` unless the solver passes the bound known so far within `trial` seconds.
    """
    monitor, progress, master = state.monitor, state.progress, state.master
    state.set_tolerance(progress.objective)
    # After this solve, the rows that the master holds keep it bounded if any do.
    relaxed = master.solve()
    if relaxed is None or relaxed.bound == -math.inf or not state.first.integer.any():
        return False
    state.begin_search(f"tree on {solver.name}")
    guide = _Guide(state, separator, trial)
    threads = state.options.threads or available_cores()
    with suppress(_GapClosed):
        solver.search(handed_over(state), len(state.first.row_lower), guide, monitor.clock, threads)
        monitor.clock.check()
    return True


class _Guide:
    """The `Guide` that answers a solver's callbacks from the pool and the blocks."""

    def __init__(self, state: State, separator: NodeCuts, trial: float = math.inf) -> None:
        self._state = state
        #: The bound to reach, and the time by which to reach it.
        self._goal, self._due = state.progress.bound, state.monitor.clock.elapsed() + trial
        self._separator = separator
        self._layout = state.master.layout
        self._bare = self._layout.program()
        self._nodes = 0
        self._next_record = 1
        self._next_heuristic = 20
        self._handed: Floats | None = None
        #: The node being separated, its rounds so far, and its bound before the last of them.
        self._visit = -1, 0, -math.inf
        self._last_keys, self._repeats = b"", 0

    def enforce(self, columns: Floats) -> CutRows | None:
        state, progress = self._state, self._state.progress
        state.monitor.clock.check()
        point, objective = state.first.rounded(self._point(columns)), progress.objective
        # The blocks are asked only about a point for which the pool leaves any hope.
        if state.estimated_objective(point, SOLVER_PRIMAL) < progress.cutoff:
            state.cut_until_decided(point)
        if progress.objective < objective:
            attempt(state, point, flips.propose)
            state.set_tolerance(progress.objective)
        rows = self._violated(columns)
        keys = b"" if rows is None else rows.keys.tobytes()
        self._repeats = self._repeats + 1 if keys == self._last_keys else 0
        self._last_keys = keys
        return rows if self._repeats < _PATIENCE else None

    def separate(self, columns: Floats, node: int, depth: int) -> CutRows | None:
        state, progress = self._state, self._state.progress
        state.monitor.clock.check()
        if (rows := self._violated(columns)) is not None:
            return rows
        point = self._point(columns)
        if np.abs(point - state.first.rounded(point)).max() <= 10 * SOLVER_PRIMAL:
            return None
        if node >= self._next_heuristic:
            self._next_heuristic = 2 * node
            attempt(state, point, rounding.propose, flips.propose)
            state.set_tolerance(progress.objective)
        _, rounds, before = self._visit if self._visit[0] == node else (node, 0, -math.inf)
        bound = state.master.objective(float(self._bare.cost @ columns))
        if depth > _DEPTH or rounds == _ROUNDS or gained_little(progress, before, bound):
            return None
        self._visit = node, rounds + 1, bound
        return self._violated(columns) if self._separator.separate(point, depth) else None

    def advance(self, nodes: int, bound: float) -> None:
        monitor, progress = self._state.monitor, self._state.progress
        self._state.count_nodes(nodes - self._nodes)
        self._nodes = nodes
        if bound == progress.objective == math.inf:
            raise Trouble("its verdict of infeasibility comes without a proof")
        progress.prove(min(self._state.master.objective(bound), progress.objective))
        if progress.closed:
            raise _GapClosed
        if monitor.clock.elapsed() > self._due and progress.bound <= self._goal:
            raise Trouble("it has not caught up with the earlier search")
        if nodes >= self._next_record:
            self._next_record = nodes + 1 + nodes // 200
            monitor.record()
        monitor.clock.check()

    def cutoff(self) -> float:
        progress = self._state.progress
        if progress.objective == math.inf:
            return math.inf
        # A little above the real one, so that it still closes the gap after the way back.
        cutoff = progress.cutoff + 0.01 * (progress.objective - progress.cutoff)
        return (cutoff - self._state.offset) / self._layout.unit

    def gap(self) -> float:
        progress = self._state.progress
        nearest_zero = min(max(0.0, progress.bound), progress.objective)
        return 0.9 * progress.allowed(nearest_zero) / self._layout.unit

    def new_solution(self) -> Floats | None:
        incumbent = self._state.incumbent
        if incumbent is None or incumbent is self._handed:
            return None
        self._handed = incumbent
        return self._layout.columns(incumbent)

    def _point(self, columns: Floats) -> Floats:
        first = self._state.first
        return columns[: len(first.cost)].clip(first.lower, first.upper)

    def _violated(self, columns: Floats) -> CutRows | None:
        """The pool's rows that the solver, too, will find violated."""
        _, rows = self._layout.violated(columns, self._state.master.tolerance)
        if rows is None:
            return None
        rows = without_tiny_entries(rows, self._bare)
        wanted = rows.lower - rows.matrix @ columns > 2 * SOLVER_PRIMAL
        if wanted.all():
            return rows
        return CutRows(*(part[wanted] for part in rows)) if wanted.any() else None

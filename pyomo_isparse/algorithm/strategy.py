"""The default choice of cuts: tables where they pay, and cuts from the blocks' planes elsewhere."""

from __future__ import annotations

import math
import os

from pyomo_isparse.algorithm import tasks
from pyomo_isparse.algorithm.heuristic import round_and_improve
from pyomo_isparse.algorithm.lp_phase import solve_master
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.algorithm.tables import TablePlan
from pyomo_isparse.algorithm.tree import Tree
from pyomo_isparse.cuts import automatic, benders
from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.problem import Cut, Floats

import numpy as np


def T(name, default):
    return type(default)(os.environ.get(name, default))


#: Tables of up to this many estimated seconds are filled without a second thought.
_CHEAP = 3.0
#: With no search to measure them against, tables may take this long.
_AFFORDABLE = 300.0
_SUPPORT = T("K", 10)
#: The root ends when three rounds close less than this share of the gap that is left.
_STALL = T("STALL", 0.03)


class Automatic:
    """See `Strategy`."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._tilted = state.options.cuts == "auto" and bool(T("TILT", 1))
        self._turn = 0

    def root(self, relaxed: Relaxation, searching: bool) -> Relaxation:
        state = self._state
        plan = TablePlan(state)
        plan.build(plan.within(max(_CHEAP, state.work)))
        state.sweep(tasks.lowest_corner, relaxed.point)
        rest = plan.within(math.inf if searching else _AFFORDABLE)
        price = plan.seconds(rest)
        relaxed = self._rounds(relaxed, 0.03 * price if rest.any() else math.inf)
        if rest.any() and not state.progress.closed and not (searching and self._outruns(price)):
            plan.build(
                plan.within(min(price, state.monitor.clock.remaining() * state.team.workers))
            )
            relaxed = self._rounds(relaxed, math.inf)
        return relaxed

    def separate(self, point: Floats, depth: int = 0) -> list[Cut]:
        state = self._state
        self._turn += 1
        margin = T("MARGIN", 0.02) * self._gap()
        cuts = []
        if (
            not state.tabulated.all()
            and T("REFRESH", 1)
            and (depth == 0 or self._turn % T("EVERY", 2) == 0)
        ):
            self._refreshes = getattr(self, "_refreshes", 0) + 1
            rounding = (np.asarray, np.ceil, np.floor)[self._refreshes % 3]
            target = np.where(state.first.binary, rounding(np.round(point, 6)), point)
            cuts = state.sweep(automatic.refreshed, point, target, margin=margin)[1]
        arguments = _SUPPORT, self._tilted, T("PROBES", 0) if depth == 0 else T("TPROBES", 0)
        return cuts + state.sweep(automatic.separate, point, *arguments, margin=margin)[1]

    def _gap(self) -> float:
        progress = self._state.progress
        gap = progress.objective - progress.bound
        return min(gap, 0.01 * progress.magnitude)

    def _rounds(self, relaxed: Relaxation, budget: float) -> Relaxation:
        """Separate at the root until that stalls, or has used `budget` seconds of work."""
        state, progress = self._state, self._state.progress
        bounds, began = [relaxed.bound], state.work
        with state.monitor.phase("cuts"):
            while not progress.closed and state.work - began < budget:
                self.separate(relaxed.point)
                relaxed = solve_master(state)
                bounds.append(relaxed.bound)
                if len(bounds) % 8 == 0:
                    round_and_improve(state, relaxed.point)
                left = min(progress.cutoff - bounds[-1], bounds[-1] - bounds[0])
                if len(bounds) > 3 and not bounds[-1] - bounds[-4] > _STALL * left:
                    break
        if not progress.closed:
            round_and_improve(state, relaxed.point)
        return relaxed

    def _outruns(self, price: float) -> bool:
        """Search for as long as that promises to end before tables of this price would be filled."""
        state, progress = self._state, self._state.progress
        tree = Tree(state, self)
        with state.monitor.phase("search"):
            while True:
                gap = progress.objective - progress.bound
                if tree.run(0.04 * price):
                    return True
                if not progress.objective - progress.bound < 0.85 * gap:
                    return False

"""The cuts that the options name, as in the paper's Algorithm 4."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Cut, Floats, Status
from pyomo_isparse.cuts import named
from pyomo_isparse.cuts.registry import FAMILIES
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.root.audit import Audit
from pyomo_isparse.methods.benders.root.schedule import Schedule
from pyomo_isparse.methods.benders.state import State


class Algorithm4:
    """The paper's `Strategy`. It is cut-and-branch: the search gets Benders cuts only."""

    def __init__(self, state: State) -> None:
        options = state.options
        self._state = state
        self._families = ("isparse",) if options.cuts == "auto" else tuple(options.cuts)
        self._schedule = Schedule(options.support_size, thorough=options.root_only)
        self._room = 1e6 * options.table_memory / int(np.bincount(state.team.homes).max())
        own = [name for name in self._families if not FAMILIES.is_built_in(name)]
        self._audits = {name: Audit(name, state) for name in own}
        if own and state.incumbent is not None:
            state.exact_objective(state.incumbent)  # for the audits to see

    def root(self, relaxed: MasterOptimum, searching: bool) -> MasterOptimum:
        """Line 1 of the algorithm is done: `relaxed` solves the Benders LP."""
        state, schedule = self._state, self._schedule
        if not self._families:
            return relaxed
        with state.monitor.phase("cuts"):
            schedule.begin(relaxed.bound)
            while not state.progress.closed:
                cuts = self._round(relaxed.point)
                relaxed = state.solve_root_lp()
                if not schedule.goes_on(relaxed.bound, bool(cuts), state.master.tolerance):
                    break
        return relaxed

    def separate(self, point: Floats, depth: int = 0) -> int:
        if self._state.searching:
            return self._state.passes.relax(point)[1].cuts
        return len(self._round(point))

    def observe(self, gain: float) -> None:
        """The options have fixed the cuts."""

    def _round(self, point: Floats) -> list[Cut]:
        """For each block: choose a support, generate a cut, and add it if it is violated."""
        state, size = self._state, self._schedule.size
        estimates, found = state.pool.estimates(point), []
        for name in self._families:
            try:
                cuts = state.passes.sweep(
                    named.separate, point, name, size, self._room, estimates=estimates
                )
            except Stopped as stop:
                if stop.status is Status.TIME_LIMIT and name not in self._audits:
                    self._salvage(point, name)
                raise
            if name in self._audits:
                self._audits[name].admit(cuts)
            found += cuts
        return found

    def _salvage(self, point: Floats, name: str) -> None:
        """A round can take minutes, so keep the cuts of the blocks that it has reached."""
        state = self._state
        with state.monitor.clock.overtime(), suppress(Trouble):
            if state.passes.sweep(named.again, point, name):
                state.solve_root_lp()

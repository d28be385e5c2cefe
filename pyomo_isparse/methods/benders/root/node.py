"""The root node: the LP phase, then stronger cuts, with solutions along the way."""

from __future__ import annotations

import math
from typing import Protocol

from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.heuristics import dropping, flips, one_block, rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.root.algorithm4 import Algorithm4
from pyomo_isparse.methods.benders.root.default_cuts import DefaultCuts
from pyomo_isparse.methods.benders.root.lp_phase import solve_relaxation
from pyomo_isparse.methods.benders.search.own_tree import NodeCuts
from pyomo_isparse.methods.benders.state import State


class Strategy(NodeCuts, Protocol):
    """The choice of the cuts that are sought beyond Benders cuts, at the root and in the tree."""

    def root(self, relaxed: MasterOptimum, searching: bool) -> MasterOptimum:
        """Cut from the LP's optimum on, and return the last optimum.

        `searching` says that a search on HiGHS will follow, and may be begun.
        """


def choose_strategy(state: State) -> Strategy:
    """The default cuts, unless the options name one of the paper's methods."""
    options = state.options
    unset = options.support_rule == options.support_size == "auto"
    automatic = unset and options.cuts in ("auto", ("isparse",))
    return DefaultCuts(state) if automatic else Algorithm4(state)


def solve_root(state: State, strategy: Strategy, searching: bool) -> None:
    """Bound the root, and look for solutions near its LP. `searching` is as in `Strategy.root`."""
    monitor, progress, report = state.monitor, state.progress, state.monitor.report
    with monitor.phase("lp"):
        relaxed = solve_relaxation(state)
    state.end_lp_phase()
    try:
        state.set_tolerance(progress.bound)
        attempt(state, relaxed.point, rounding.propose, dropping.propose)
        if state.progress.objective == math.inf and not state.integer_recourse:
            attempt(state, relaxed.point, one_block.propose, dropping.propose)
        if not progress.closed:
            relaxed = strategy.root(relaxed, searching)
        if not progress.closed:
            attempt(state, relaxed.point, rounding.propose, dropping.propose, flips.propose)
    finally:
        report.root_bound = monitor.in_sense(min(state.root_bound, progress.objective))

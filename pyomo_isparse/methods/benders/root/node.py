"""The root node: the LP phase, then stronger cuts, with solutions along the way."""

from __future__ import annotations

import math
from typing import Protocol

from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.methods.benders.heuristics import dropping, flips, one_block, rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.root.default_cuts import DefaultCuts
from pyomo_isparse.methods.benders.root.lp_phase import solve_relaxation
from pyomo_isparse.methods.benders.search.own_tree import Separator
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.options import Options


class Strategy(Separator, Protocol):
    """Decides which cuts are sought beyond Benders cuts."""

    def root(self, relaxed: Relaxation, searching: bool) -> Relaxation:
        """Cut from the LP's optimum on, and return the last optimum.

        `searching` says that a search on HiGHS will follow, and may be begun.
        """


def is_automatic(options: Options) -> bool:
    """Whether the options leave the method to us. Otherwise they name one of the paper's."""
    unset = options.support_rule == "auto" and options.support_size == "auto"
    return unset and options.cuts in ("auto", ("isparse",))


def choose_strategy(state: State) -> Strategy:
    if is_automatic(state.options):
        return DefaultCuts(state)
    from pyomo_isparse.methods.benders.root.algorithm4 import Algorithm4

    return Algorithm4(state)


def solve_root(state: State, strategy: Strategy, searching: bool) -> None:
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

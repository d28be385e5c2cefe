"""The root node: the LP phase, then stronger cuts, with solutions along the way."""

from __future__ import annotations

from typing import Protocol

from pyomo_isparse.algorithm.heuristic import round_and_improve, round_off
from pyomo_isparse.algorithm.lp_phase import solve_relaxation
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.algorithm.strategy import Automatic
from pyomo_isparse.algorithm.tree import Separator
from pyomo_isparse.masters.master import Relaxation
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
        return Automatic(state)
    from pyomo_isparse.algorithm.explicit import Explicit

    return Explicit(state)


def solve_root(state: State, strategy: Strategy, searching: bool) -> None:
    monitor, progress, report = state.monitor, state.progress, state.monitor.report
    with monitor.phase("lp"):
        relaxed = solve_relaxation(state)
    state.lp_bound = progress.bound
    report.lp_bound = monitor.in_sense(progress.bound)
    try:
        state.aim(progress.bound)
        round_off(state, relaxed.point)
        if not progress.closed:
            relaxed = strategy.root(relaxed, searching)
        if not progress.closed:
            round_and_improve(state, relaxed.point)
    finally:
        report.root_bound = monitor.in_sense(min(state.root_bound, progress.objective))

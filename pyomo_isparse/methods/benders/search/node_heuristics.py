"""The heuristics at the nodes of our own tree, and whose turn it is."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.methods.benders.heuristics import (
    diving,
    dropping,
    flips,
    neighbourhood,
    rounding,
)
from pyomo_isparse.methods.benders.heuristics.base import WorkShare, attempt
from pyomo_isparse.methods.benders.heuristics.tabu_search import TabuSearch
from pyomo_isparse.methods.benders.search import master_mip
from pyomo_isparse.methods.benders.state import State

#: A stalled tree's wide gap may be the solution's fault. The tabu search then has at least this
#: multiple of the relative gap as its share.
_PER_GAP = 6


class NodeHeuristics:
    """Dives grow ever rarer, and each dear heuristic has its share of the work.

    `search_within` runs a tree in a box, for so many seconds of work.
    """

    def __init__(self, state: State, search_within: Callable[[Box, float], None]) -> None:
        self._state, self._search_within = state, search_within
        self._tabu_search = TabuSearch(state)
        self._next_dive = 0
        #: The shares of a neighbourhood's search by HiGHS and by a tree, and of the tabu search.
        self._by_highs, self._by_tree = WorkShare(state, 0.15), WorkShare(state, 0.1)
        self._by_tabu = WorkShare(state, 0.05)

    def run(self, point: Floats, box: Box, stalled: bool) -> None:
        """Run each due heuristic at `point`, the optimum in `box`. HiGHS helps a `stalled` tree."""
        state = self._state
        if state.nodes >= self._next_dive:
            self._next_dive = 2 * state.nodes + 20
            dive = partial(diving.propose, box=box)
            attempt(state, point, dive, rounding.propose, dropping.propose, flips.propose)
        near = neighbourhood.around(state, point) if stalled else None
        if near and self._by_highs.is_due(master_mip.least_work(state, near)):
            with self._by_highs.spending() as work:
                master_mip.explore(state, near, work)
        if self._by_tree.is_due() and (near := neighbourhood.around(state, point)):
            with self._by_tree.spending() as work:
                self._search_within(near, work)
        if state.incumbent is None:
            return
        if stalled:
            progress = state.progress
            gap = (progress.objective - progress.bound) / (progress.magnitude + ZERO)
            self._by_tabu.raise_to(_PER_GAP * gap)
        if self._by_tabu.is_due():
            with self._by_tabu.spending() as work:
                self._tabu_search.run(point, work)

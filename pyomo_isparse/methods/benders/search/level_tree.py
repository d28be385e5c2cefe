"""The root and the search for blocks that are pieces of time.

Their first stage has a few integers, if any, and many continuous columns, on which plain Benders
cuts converge slowly. So the tree asks the blocks only at integer points, and there the level method
settles the continuous columns.
"""

from __future__ import annotations

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.methods.benders.level import LevelMethod
from pyomo_isparse.methods.benders.search.own_tree import Tree
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.duals import with_integers_fixed


def solve_by_levels(state: State) -> None:
    """Solve the root, and search if the first stage has integers."""
    monitor, method = state.monitor, LevelMethod(state)
    with monitor.phase("lp"):
        method.descend()
    state.end_lp_phase()
    monitor.report.root_bound = monitor.report.lp_bound
    if state.first.integer.any() and not state.progress.closed:
        with monitor.phase("search"):
            _LevelTree(state, method).run()
            monitor.record()


class _NoCuts:
    """See `NodeCuts`. A pass costs far more than a node, so fractional points get none."""

    def separate(self, point: Floats, depth: int = 0) -> int:
        return 0

    def observe(self, gain: float) -> None:
        """There is nothing to learn."""


class _LevelTree(Tree):
    def __init__(self, state: State, method: LevelMethod) -> None:
        super().__init__(state, _NoCuts())
        self._method = method

    def _cut_integer_point(self, point: Floats, repeated: bool) -> bool:
        fixed = with_integers_fixed(self._state.first, point)
        return self._method.descend(Box(fixed.lower, fixed.upper))

    def _seek_solutions(self, point: Floats, box: Box) -> None:
        """The heuristics would ask the blocks at vertices of the master, which are poor points."""

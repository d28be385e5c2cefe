"""Which search closes the gap that the root leaves."""

from __future__ import annotations

from pyomo_isparse.algorithm import repeated, single_tree
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.algorithm.tree import Separator, Tree
from pyomo_isparse.backends.select import is_highs


def search(state: State, separator: Separator) -> None:
    """Leaves the outcome in the progress, whose bound is infinite if there is no solution."""
    with state.monitor.phase("search"):
        if state.tree_solver is not None:
            if not single_tree.search(state, separator, state.tree_solver):
                Tree(state, separator).run()
        elif is_highs(state.options.master_solver):
            Tree(state, separator).run()
        else:
            repeated.search(state)
        state.monitor.record()

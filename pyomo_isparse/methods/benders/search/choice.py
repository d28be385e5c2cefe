"""Which search closes the gap that the root leaves."""

from __future__ import annotations

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.masters.select import has_scip, tree_solver
from pyomo_isparse.methods.benders.search import repeated_solves, solver_tree
from pyomo_isparse.methods.benders.search.own_tree import Separator, Tree
from pyomo_isparse.methods.benders.state import State

#: Most searches end within this many seconds of work, or within half the root's work.
_HEAD_START = 1.0
#: SCIP begins its tree anew, which pays only in a search of more nodes than this.
_DEEP = 2000


def search(state: State, separator: Separator) -> None:
    """Leaves the outcome in the progress, whose bound is infinite if there is no solution."""
    with state.monitor.phase("search"):
        if state.tree_solver is not None:
            if not solver_tree.search(state, separator, state.tree_solver):
                Tree(state, separator).run()
        elif is_highs(state.options.master_solver):
            _search_by_default(state, separator)
        elif not repeated_solves.search(state):
            Tree(state, separator).run()
        state.monitor.record()


def _search_by_default(state: State, separator: Separator) -> None:
    """Our own tree starts at no cost. A long search gains from a MIP solver's machinery."""
    tree = Tree(state, separator)
    if tree.run_while_gaining(max(_HEAD_START, 0.5 * state.work), share=0.5):
        return
    if state.options.master_solver == "auto" and has_scip():
        while state.nodes < _DEEP:
            if tree.run(_HEAD_START):
                return
        if tree.run_while_gaining(0.2 * state.work, share=0.5):
            return
        scip = tree_solver("scip")
        if scip is not None and solver_tree.search(state, separator, scip):
            return
    tree.run()

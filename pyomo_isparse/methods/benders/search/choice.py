"""The choice of the search that closes the gap that the root leaves."""

from __future__ import annotations

import math

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.masters.base import TreeSolver
from pyomo_isparse.masters.select import has_scip, tree_solver
from pyomo_isparse.methods.benders.search import master_mip, repeated_solves, solver_tree
from pyomo_isparse.methods.benders.search.own_tree import NodeCuts, Tree
from pyomo_isparse.methods.benders.state import State

#: Most searches end within this many seconds of work, or within half the root's work.
_HEAD_START = 1.0
#: SCIP begins its tree anew, which pays only in a search of more nodes than this.
_DEEP = 2000
#: SCIP must pass our tree's bound in this share of our tree's time, or in so many seconds.
_CATCHING_UP, _LEAST_TRIAL = 0.3, 2.0
#: HiGHS's first try at the master gets this share of the work so far, and each next so much more.
_TRIAL, _GROWTH = 0.15, 4
#: HiGHS keeps the master while it closes this share of the gap that our tree has left.
_AHEAD = 0.1


def search(state: State, separator: NodeCuts) -> None:
    """Close the gap. The outcome is in the progress, whose bound is infinite if infeasible.

    Our own tree finishes whatever another solver leaves open.
    """
    with state.monitor.phase("search"):
        if is_highs(state.options.master_solver) and state.tree_solver is None:
            _search_by_default(state, separator)
        elif not _closed_by(state.tree_solver, state, separator):
            Tree(state, separator).run()
        state.monitor.record()


def _search_by_default(state: State, separator: NodeCuts) -> None:
    """Our own tree starts at no cost. A long search gains from a MIP solver's machinery."""
    tree, began = Tree(state, separator), state.monitor.clock.elapsed()
    if tree.run_while_gaining(max(_HEAD_START, 0.5 * state.work), share=0.5):
        return
    if state.options.master_solver == "auto":
        while not tree.is_stalled or _TRIAL * state.work < master_mip.least_work(state):
            if tree.run(_HEAD_START):
                return
        _delegate_while_ahead(state)
    if state.options.master_solver == "auto" and has_scip():
        while state.nodes < _DEEP:
            if tree.run(_HEAD_START):
                return
        if tree.run_while_gaining(0.2 * state.work, share=0.5):
            return
        trial = max(_LEAST_TRIAL, _CATCHING_UP * (state.monitor.clock.elapsed() - began))
        if _closed_by(
            tree_solver("scip"), state, separator, math.inf if state.must_repeat else trial
        ):
            return
    tree.run()


def _delegate_while_ahead(state: State) -> None:
    """Give the master to HiGHS, for longer each time, while its bound is well above our tree's."""
    progress, budget = state.progress, max(_HEAD_START, _TRIAL * state.work)
    ours, explored = progress.bound, math.inf
    while not progress.closed:
        if progress.objective < explored:
            master_mip.improve(state, budget / 2)
        before, explored = progress.bound, progress.objective
        bound, finished = master_mip.search(state, budget)
        # A solve that finishes lacks cuts, which a tree adds as it goes.
        base, share = (before, 0.5) if finished else (ours, _AHEAD)
        if not bound - base > share * min(progress.objective - base, 0.1 * progress.magnitude):
            return
        budget *= 1 if finished else _GROWTH


def _closed_by(
    solver: TreeSolver | None, state: State, separator: NodeCuts, trial: float = math.inf
) -> bool:
    """Search in the tree of `solver`, or without one by repeated solves of the master."""
    try:
        if solver is None:
            repeated_solves.search(state)
        elif not solver_tree.search(state, separator, solver, trial):
            return False
        if state.progress.closed:
            return True
        reason = "its tolerances leave a gap"
    except Trouble as trouble:
        reason = str(trouble)
    state.monitor.say(f"The search moves from {(solver or state.solver).name} to highs: {reason}.")
    return False

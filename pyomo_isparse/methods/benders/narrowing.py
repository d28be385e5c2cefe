"""A short search after the root, for a good solution and for a box that holds an optimum.

Proof. The search has no gap: it discards only what cannot beat its best solution. So either that
solution is optimal, or an optimum lies in an open node. The box holds both. A probe then moves a
side of the box only where the master's proven bound beyond that side reaches the solution's value.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.methods.benders.search import master_mip
from pyomo_isparse.methods.benders.search.own_tree import NodeCuts, Tree
from pyomo_isparse.methods.benders.state import State

#: A slice of the search has half of the work so far, and at least so many seconds.
_SLICE = 1.0
#: The search ends with a slice that closes less than this share of the gap.
_GAIN = 0.25
#: Probes get this share of the work before them.
_PROBING = 0.1


def narrow(state: State, separator: NodeCuts) -> Box | None:
    """Search while the gap shrinks. Returns bounds on the integers, or None if none are proven."""
    progress, tree = state.progress, Tree(state, separator)
    progress.allow_no_gap()
    box = None
    try:
        with state.monitor.phase("search"):
            while not progress.closed:
                before = progress.objective - progress.bound
                if tree.run(max(_SLICE, state.work / 2)):
                    break
                if not progress.objective - progress.bound < (1 - _GAIN) * before:
                    master_mip.improve(state, _PROBING * state.work)
                    break
            if (box := _hull(state, tree)) is not None:
                _probe(state, box, (1 + _PROBING) * state.work)
    except Stopped:
        box = box or _hull(state, tree)
    except Trouble:
        return None
    return None if progress.contradicted else box


def _hull(state: State, tree: Tree) -> Box | None:
    """The least box around the best solution and all that may be better, in the integers."""
    if (best := state.incumbent) is None or (boxes := tree.open_boxes()) is None:
        return None
    lower, upper = best.copy(), best.copy()
    for box in boxes:
        np.minimum(lower, box.lower, out=lower)
        np.maximum(upper, box.upper, out=upper)
    first = state.first
    return Box(
        np.where(first.integer, lower, first.lower), np.where(first.integer, upper, first.upper)
    )


def _probe(state: State, box: Box, until: float) -> None:
    """Move each side of `box` to the best solution, where nothing beyond that can be better."""
    best, cutoff = state.incumbent, state.progress.cutoff
    assert best is not None
    with suppress(Trouble):
        if (relaxed := state.master.solve(*box, cutoff)) is None:
            return
        free = np.flatnonzero(state.first.integer & (box.lower < box.upper))
        for j in free[np.argsort(-np.abs(relaxed.reduced[free]), kind="stable")].tolist():
            for side, half in enumerate(box.halves(j, best[j] - 1, best[j] + 1)):
                if state.work > until:
                    return
                if half.lower[j] <= half.upper[j]:
                    found = state.master.solve(half.lower, half.upper, cutoff)
                    if (math.inf if found is None else found.bound) >= cutoff:
                        box[side][j] = best[j]

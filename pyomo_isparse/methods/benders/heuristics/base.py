"""What a heuristic is, and the steps that several share.

A heuristic only proposes points. Their values come from the blocks, and it proves no bound.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.methods.benders.state import State

#: From a point, it finds one for the next heuristic to go on from, or None to end the attempt.
Heuristic = Callable[[State, Floats], Floats | None]


def attempt(state: State, point: Floats, *heuristics: Heuristic) -> None:
    """Run `heuristics` in turn. Any better solution that they meet becomes the incumbent."""
    with state.monitor.phase("heuristic"):
        for heuristic in heuristics:
            if (found := heuristic(state, point)) is None:
                return
            point = found


def View(state: State) -> State:
    return state


def confirm(state: State, point: Floats, value: float) -> None:
    """Solve the blocks' MIPs at a point whose relaxed objective is `value`, if that is due."""
    due = state.options.root_only or state.affords_mips()
    if state.integer_recourse and due and value < state.progress.cutoff:
        state.exact_objective(point, hasty=True)


def miss(first: Program, rows: np.ndarray, activity: Floats) -> Floats:
    """By how much `activity` lies outside each of `rows`."""
    below, above = first.row_lower[rows] - activity, activity - first.row_upper[rows]
    return np.maximum(np.maximum(below, above), 0.0)

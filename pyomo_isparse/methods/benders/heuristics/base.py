"""What a heuristic is, and the steps that several share.

A heuristic only proposes points. Their values come from the blocks, and it proves no bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.methods.benders.state import State

#: From a point, it finds one for the next heuristic to go on from, or None to end the attempt.
Heuristic = Callable[[State, Floats], Floats | None]
#: The least and the greatest share of the work for a dear heuristic, and its shortest run.
_LEAST_SHARE, _MOST_SHARE, _SHORTEST_RUN = 0.025, 0.4, 0.2


def attempt(state: State, point: Floats, *heuristics: Heuristic) -> None:
    """Run `heuristics` in turn. Any better solution that they meet becomes the incumbent."""
    with state.monitor.phase("heuristic"):
        for heuristic in heuristics:
            if (found := heuristic(state, point)) is None:
                return
            point = found


class WorkShare:
    """A dear heuristic's share of the work. It doubles after a success, and else it halves."""

    def __init__(self, state: State, share: float) -> None:
        self._state, self._share, self._spent = state, share, 0.0

    def raise_to(self, share: float) -> None:
        """Give the heuristic at least `share` of the work, within the most that any may have."""
        self._share = min(max(self._share, share), _MOST_SHARE)

    def is_due(self, least: float = _SHORTEST_RUN) -> bool:
        """Whether the heuristic may now spend `least` seconds or more.

        Each yes costs a little, so a heuristic that finds nothing to do is seldom asked.
        """
        due = self._owed() >= max(least, _SHORTEST_RUN)
        self._spent += due * _SHORTEST_RUN / 10
        return due

    @contextmanager
    def spending(self) -> Iterator[float]:
        """Yield the seconds of work for one run, and judge the run when it ends."""
        state = self._state
        began, objective = state.work, state.progress.objective
        with state.monitor.phase("heuristic"):
            yield max(self._owed(), _SHORTEST_RUN)
        self._spent += state.work - began
        factor = 2 if state.progress.objective < objective else 0.5
        self._share = min(max(factor * self._share, _LEAST_SHARE), _MOST_SHARE)

    def _owed(self) -> float:
        return self._share * self._state.work - self._spent


def confirm(state: State, point: Floats, value: float) -> None:
    """Solve the blocks' MIPs at a point whose relaxed objective is `value`, if that is due."""
    due = state.options.root_only or state.affords_mips()
    if state.integer_recourse and due and value < state.progress.cutoff:
        state.exact_objective(point, hasty=True)


def miss(first: Program, rows: np.ndarray, activity: Floats) -> Floats:
    """By how much `activity` lies outside each of `rows`."""
    below, above = first.row_lower[rows] - activity, activity - first.row_upper[rows]
    return np.maximum(np.maximum(below, above), 0.0)

"""What a heuristic is, and what it may see of a solve."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pyomo_isparse.algorithm import tasks
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.problem import Flags, Floats, Program
from pyomo_isparse.tolerances import ZERO


class Heuristic(Protocol):
    def __call__(self, view: View, point: Floats, /) -> Floats | None:
        """A point for the next heuristic to go on from, or None to end the attempt."""


def attempt(
    state: State, point: Floats, *heuristics: Heuristic, box: tuple[Floats, Floats] | None = None
) -> None:
    """Run `heuristics` in turn. Any better solution that they meet becomes the incumbent."""
    view = View(state, box)
    with state.monitor.phase("heuristic"):
        for heuristic in heuristics:
            if (found := heuristic(view, point)) is None:
                return
            point = found


class View:
    """A heuristic asks for values through this, so it can neither prove a bound nor add a cut."""

    def __init__(self, state: State, box: tuple[Floats, Floats] | None = None) -> None:
        self._state = state
        self.first = state.first
        #: The bounds of the node that the point came from.
        self.box = box or (state.first.lower, state.first.upper)
        #: Each block's linking variables.
        self.linking = [profile.linking for profile in state.profiles]
        self.relax = state.master.solve
        self.estimates = state.estimates
        self.total = state.total
        self.sample = state.sample

    @property
    def objective(self) -> float:
        return self._state.progress.objective

    @property
    def cutoff(self) -> float:
        return self._state.progress.cutoff

    @property
    def magnitude(self) -> float:
        return self._state.progress.magnitude

    @property
    def closed(self) -> bool:
        return self._state.progress.closed

    def flips(self, point: Floats, wanted: Flags) -> list[tuple[float, Floats] | None]:
        """For each wanted block, an estimate at an integer point and at each flip of it."""
        return self._state.team.map(tasks.flips, point, wanted)

    def complete(self, point: Floats) -> Floats | None:
        """`point` with its continuous variables chosen by the master, if the rows allow that."""
        first = self.first
        if first.integer.all():
            return point if first.violation(point) <= ZERO else None
        lower, upper = (np.where(first.integer, point, side) for side in (first.lower, first.upper))
        relaxed = self.relax(lower, upper)
        return None if relaxed is None else relaxed.point

    def confirm(self, point: Floats, value: float) -> None:
        """Solve the integer blocks at a point that was sampled at `value`, if that is due."""
        state = self._state
        due = state.options.root_only or state.affords_exact()
        if state.integer_recourse and due and value < self.cutoff:
            state.evaluate(point, hasty=True)


def miss(first: Program, rows: np.ndarray, activity: Floats) -> Floats:
    """By how much `activity` lies outside each of `rows`."""
    below, above = first.row_lower[rows] - activity, activity - first.row_upper[rows]
    return np.maximum(np.maximum(below, above), 0.0)

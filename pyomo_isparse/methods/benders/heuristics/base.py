"""What a heuristic is, and what it may see of a solve."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from pyomo_isparse.core.problem import Block, Flags, Floats, FunctionBlock, Program
from pyomo_isparse.core.tolerances import FEASIBILITY, ZERO
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.state import State

#: The shares by which a continuous variable may move, tried in turn.
_NEAR = 0.02, 0.3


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
        self.clock = state.monitor.clock
        self.relax = state.master.solve
        self.estimates = state.estimates
        self.total = state.total
        self.sample = state.sample

    @property
    def objective(self) -> float:
        return self._state.progress.objective

    @property
    def incumbent(self) -> Floats | None:
        return self._state.incumbent

    @property
    def cutoff(self) -> float:
        return self._state.progress.cutoff

    @property
    def magnitude(self) -> float:
        return self._state.progress.magnitude

    @property
    def has_walls(self) -> bool:
        """Whether any block has been infeasible somewhere."""
        return bool(self._state.pool.infeasible.any())

    @property
    def closed(self) -> bool:
        return self._state.progress.closed

    @property
    def work(self) -> float:
        return self._state.work

    @property
    def pool_size(self) -> int:
        """The nonzeros of all cuts."""
        return len(self._state.pool.rows[2])

    def charge(self, seconds: float) -> None:
        """Count a heuristic's own work."""
        self._state.block_work += seconds
        self.clock.check()

    def flips(self, point: Floats, wanted: Flags) -> list[tuple[float, Floats] | None]:
        """For each wanted block, an estimate at an integer point and at each flip of it."""
        return self._state.team.map(tasks.flips, point, wanted)

    def promise(self, point: Floats) -> float:
        """What the cuts say of a point: a lower bound, which is infinite if one rules it out."""
        heights, misses = np.split(self._state.pool.strongest(point)[0], 2)
        return math.inf if misses.max() > FEASIBILITY else self.total(point, heights)

    def complete(self, point: Floats, near: bool = False) -> Floats | None:
        """`point` with its continuous variables chosen by the master, if the rows allow that.

        With `near` they move little, for when the cuts are good only around the point.
        """
        first = self.first
        if first.integer.all():
            return point if first.violation(point) <= ZERO else None
        for share in (*_NEAR * near, math.inf):
            room = np.where(first.integer, 0.0, share * (1 + np.abs(point)))
            relaxed = self.relax(
                np.maximum(first.lower, point - room), np.minimum(first.upper, point + room)
            )
            if relaxed is not None:
                return relaxed.point
        return None

    def explore(self, lower: Floats, upper: Floats) -> None:
        """Search a box for a share of the work so far."""
        self._state.explore(lower, upper)

    def block(self, index: int) -> Block | FunctionBlock:
        return next(b for b in self._state.team.map(tasks.fetch, index) if b is not None)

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

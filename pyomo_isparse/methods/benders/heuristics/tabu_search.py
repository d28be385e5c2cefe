"""Better solutions by Glover's tabu search over steps and swaps of the integer variables.

Each move goes to the best neighbour, even uphill, and may not be undone for a while. That neighbour
is found by cutting planes: the most promising one is held against the rows, the pool and at last
the blocks, and each answer is a plane that bounds all other neighbours too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import FEASIBILITY, INTEGRALITY
from pyomo_isparse.methods.benders.heuristics import rounding
from pyomo_isparse.methods.benders.heuristics.base import confirm, miss
from pyomo_isparse.methods.benders.state import State

#: A step may not be undone for up to so many moves.
_TENURE = 4
#: A walk ends once it has tried this many neighbours without finding one better than its best.
_PATIENCE = 40
#: The most variables that are considered for a step down, and for a step up.
_CANDIDATES = 200

#: A row and a column of `_Neighbours.estimates`.
Move = tuple[int, int]


class _Plane(NamedTuple):
    """A plane under the objective. One that `excludes` is positive only where infeasible."""

    point: Floats
    height: float
    slope: Floats
    excludes: bool


class _Neighbours:
    """Lower bounds on the objective at the neighbours of `centre`.

    Neighbour (i, j) has a step down in `down[i]` and a step up in `up[j]`. The last row and the
    last column are for no step.
    """

    def __init__(self, centre: Floats, down: Ints, up: Ints) -> None:
        self.centre, self._down, self._up = centre, down, up
        stays = np.append(down, -1)[:, None] == np.append(up, -1)
        #: Infinite for a neighbour that is ruled out.
        self.estimates = np.where(stays, np.inf, -np.inf)
        #: The neighbours whose objective has been tried.
        self.solved = np.zeros(self.estimates.shape, bool)

    def most_promising(self) -> Move:
        return divmod(int(self.estimates.argmin()), self.estimates.shape[1])

    def point(self, move: Move) -> Floats:
        point, (i, j) = self.centre.copy(), move
        point[self._down[i : i + 1]] -= 1
        point[self._up[j : j + 1]] += 1
        return point

    def tighten(self, plane: _Plane) -> None:
        level = plane.height + plane.slope @ (self.centre - plane.point)
        lowered = np.append(level - plane.slope[self._down], level)
        heights = lowered[:, None] + np.append(plane.slope[self._up], 0.0)
        if plane.excludes:
            self.estimates[heights > FEASIBILITY] = np.inf
        else:
            np.maximum(self.estimates, heights, out=self.estimates)


class TabuSearch:
    """Walks from roundings of the master's optima, and from each incumbent found elsewhere."""

    def __init__(self, state: State) -> None:
        self._state, self._random = state, np.random.default_rng(0)
        #: The incumbent when the last run ended.
        self._incumbent: Floats | None = None
        #: The lowest objective of this walk, and the tries that it has left to find a lower one.
        self._lowest, self._tries_left = math.inf, 0
        #: The objective at each point that a walk has tried, by `_key`.
        self._visited: dict[int, float] = {}
        #: For each variable, the moves for which it may not step down, and may not step up.
        self._tabu = np.zeros((2, len(state.first.cost)), int)

    def run(self, point: Floats, budget: float) -> None:
        """Walk on for `budget` seconds of work. `point` is the master's optimum at some node."""
        state, end = self._state, self._state.work + budget
        if state.incumbent is not None and state.incumbent is not self._incumbent:
            self._begin(state.incumbent)
        while state.work < end and not state.progress.closed:
            if self._tries_left > 0:
                self._examine(self._near.most_promising())
                continue
            start = rounding.propose(state, self._shaken(point))
            if start is None or _key(start) in self._visited:
                break
            self._begin(start)
            self._visited[_key(start)] = self._value
        self._incumbent = state.incumbent

    def _shaken(self, point: Floats) -> Floats:
        """`point` with the fractions of its integer variables raised at random."""
        whole = np.floor(point + INTEGRALITY)
        fractions = (point - whole) * (point - whole > INTEGRALITY)
        raised = whole + fractions ** self._random.uniform(0.1, 1.0, len(point))
        return np.where(self._state.first.integer, raised, point)

    def _begin(self, start: Floats) -> None:
        self._tabu[:] = 0
        self._settle(start)
        self._lowest, self._tries_left = self._value, _PATIENCE

    def _examine(self, move: Move) -> None:
        """Raise the bound of the most promising neighbour, or go there."""
        near = self._near
        if near.estimates[move] == math.inf:
            self._tries_left = 0
            return
        point = near.point(move)
        if not near.solved[move]:
            near.tighten(plane := self._plane(point))
            if plane.excludes:
                near.estimates[move] = math.inf
            if plane.excludes or near.most_promising() != move:
                return
            near.solved[move], value = True, self._objective(point)
            near.tighten(self._plane(point))
            near.estimates[move] = value = max(near.estimates[move], value)
            self._tries_left = _PATIENCE if value < self._lowest else self._tries_left - 1
            self._lowest = min(self._lowest, value)
            if not value < self._value:
                return
        self._tabu -= 1
        undoing = np.array([point > near.centre, point < near.centre])
        self._tabu[undoing] = self._random.integers(1, _TENURE + 1)
        self._settle(point)

    def _objective(self, point: Floats) -> float:
        """The objective with the blocks relaxed. Only a first visit to `point` solves them."""
        if (key := _key(point)) not in self._visited:
            self._visited[key] = self._state.relaxed_objective(point)
            confirm(self._state, point, self._visited[key])
        return self._visited[key]

    def _settle(self, centre: Floats) -> None:
        """Make `centre`, at which the blocks have been solved, the walk's place."""
        first, plane = self._state.first, self._plane(centre)
        free = first.integer & (self._tabu <= 0)
        down = _cheapest(free[0] & (centre > first.lower), -plane.slope)
        up = _cheapest(free[1] & (centre < first.upper), plane.slope)
        #: The neighbours of the walk's place, and the objective at that place.
        self._near, self._value = _Neighbours(centre, down, up), plane.height
        self._near.tighten(plane)

    def _plane(self, point: Floats) -> _Plane:
        """The row or feasibility cut that `point` misses most, or else the pool's bound there."""
        state, first, pool = self._state, self._state.first, self._state.pool
        state.charge(effort.MOVE)
        activity = first.matrix @ point
        misses = miss(first, np.arange(len(activity)), activity)
        if misses.max(initial=0.0) > FEASIBILITY:
            row = int(misses.argmax())
            sign = 1 if activity[row] > first.row_upper[row] else -1
            return _Plane(point, misses[row], sign * first.matrix[[row]].toarray()[0], True)
        state.charge(effort.scan(len(pool.rows[2])))
        heights, cuts = pool.strongest(point)
        estimates, misses = np.split(heights, 2)
        if misses.max() > FEASIBILITY:
            worst = cuts[[pool.blocks + misses.argmax()]]
            return _Plane(point, misses.max(), pool.summed_slope(worst, len(point)), True)
        highest = cuts[: pool.blocks]
        slope = first.cost + pool.summed_slope(highest[highest >= 0], len(point))
        return _Plane(point, state.total(point, estimates), slope, False)


def _cheapest(allowed: Flags, costs: Floats) -> Ints:
    columns = np.flatnonzero(allowed)
    return columns[np.argsort(costs[columns], kind="stable")[:_CANDIDATES]]


def _key(point: Floats) -> int:
    return hash(point.tobytes())

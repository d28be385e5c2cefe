"""A better solution by flips and swaps, on what the blocks already know."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.kernels.pooled import Planes, all_neighbours
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.heuristics.base import confirm, miss
from pyomo_isparse.methods.benders.state import State

#: Rounds of searching and then asking the blocks, and first halves of a swap to try in a step.
_ROUNDS, _TRIES = 3, 3
_STEPS = 200


def propose(state: State, point: Floats) -> Floats:
    """Search from an integer point. The planes underestimate, so ask the blocks and repeat."""
    value = state.estimated_objective(point)
    search = _Descent(state)
    for _ in range(_ROUNDS if state.first.binary.any() and not state.progress.closed else 0):
        better, promise = search.descend(point)
        if promise >= min(value, state.progress.objective) or np.array_equal(better, point):
            break
        if (found := state.relaxed_objective(better)) < value:
            point, value = better, found
    confirm(state, point, value)
    return point


class _Descent:
    """Steepest descent over the binaries, on the blocks' tables and planes."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._first = first = state.first
        self._free = first.binary & (first.upper > first.lower)
        self._entries = first.matrix.tocoo()
        self._linking = np.concatenate([profile.linking for profile in state.profiles])
        sizes = [len(profile.linking) for profile in state.profiles]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._starts = np.cumsum([0, *sizes])

    def descend(self, point: Floats) -> tuple[Floats, float]:
        """A local optimum of the estimates, and its estimated objective."""
        self._seen = np.full(len(point), np.nan)
        self._values = np.empty(len(self._starts) - 1)
        self._flips = np.empty(len(self._linking))
        #: The blocks that may have tables, of their own or of their pieces.
        self._tabled = np.ones(len(self._values), bool)
        self._planes = self._gathered()
        value, change = self._look(point)
        for _ in range(_STEPS if math.isfinite(value) and self._free.any() else 0):
            step = self._step(point, value, change)
            if step is None:
                break
            reached, change = self._look(step)
            if reached >= value:
                break
            point, value = step, reached
        return point, value

    def _gathered(self) -> tuple[Planes, Ints, Floats]:
        """All blocks' planes end to end, with the runs and floors that `all_neighbours` takes."""
        none = (np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0), np.empty(0)), -math.inf
        planes, floors = zip(
            *(one or none for one in self._state.team.map(tasks.planes_of)), strict=True
        )
        starts, indices, slopes, constants = zip(*planes, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
        runs = np.column_stack([np.cumsum([0, *map(len, constants)]), self._starts])
        joined = np.concatenate(indices), np.concatenate(slopes), np.concatenate(constants)
        return (ends, *joined), runs, np.array(floors)

    def _step(self, point: Floats, value: float, change: Floats) -> Floats | None:
        enough = -ZERO * self._state.progress.magnitude
        allowed = np.where(self._allowed(point), change, np.inf)
        if allowed.min() < enough:
            return _flipped(point, int(allowed.argmin()))
        # A swap: the cheapest ways to switch off, and the best ways to switch on, then a reply.
        for side in (1, 0):
            half = np.where(point == side, change, np.inf)
            for j in np.argsort(half, kind="stable")[:_TRIES]:
                if half[j] == np.inf:
                    break
                middle = _flipped(point, j)
                between, reply = self._look(middle)
                reply = np.where(self._allowed(middle), reply, np.inf)
                reply[j] = np.inf
                if between + reply.min() - value < enough:
                    return _flipped(middle, int(reply.argmin()))
        return None

    def _look(self, point: Floats) -> tuple[float, Floats]:
        """The estimated objective, and its change under each flip."""
        moved, links = np.zeros(len(self._values), bool), point[self._linking]
        moved[self._owners[(point != self._seen)[self._linking]]] = True
        moved |= np.isnan(self._seen).all()  # the first look takes in blocks without links too
        self._seen, values, flips = point, self._values, self._flips
        all_neighbours(*self._planes, links, np.flatnonzero(moved), values, flips)
        if (moved := moved & self._tabled).any():
            found = self._state.team.map(tasks.flips, point, moved)
            for k in np.flatnonzero(moved).tolist():
                own, self._tabled[k] = flips[self._starts[k] : self._starts[k + 1]], bool(found[k])
                if (seen := found[k]) is not None:
                    values[k], own[:] = max(values[k], seen[0]), np.maximum(own, seen[1])
        total = self._state.total(point, self._values)
        if not math.isfinite(total):
            return math.inf, np.full(len(point), np.inf)
        change = self._first.cost * (1 - 2 * point)
        change += np.bincount(self._linking, self._flips - self._values[self._owners], len(point))
        return total, np.where(self._free, change, np.inf)

    def _allowed(self, point: Floats) -> Flags:
        """The flips after which all first-stage rows hold."""
        first, entries = self._first, self._entries
        activity = first.matrix @ point
        broken = miss(first, np.arange(len(activity)), activity) > ZERO
        moved = activity[entries.row] + entries.data * (1 - 2 * point[entries.col])
        change = (miss(first, entries.row, moved) > ZERO).astype(int) - broken[entries.row]
        return broken.sum() + np.bincount(entries.col, change, len(point)) == 0


def _flipped(point: Floats, j: int) -> Floats:
    other = point.copy()
    other[j] = 1 - other[j]
    return other

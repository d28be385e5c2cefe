"""Solutions by rounding or diving, then by flips and swaps on what the blocks already know."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_isparse.algorithm import tasks
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.problem import Flags, Floats, Program

#: Rounds of searching and then asking the blocks, and first halves of a swap to try in a step.
_ROUNDS = 3
_TRIES = 3
_STEPS = 200
#: A step of a dive rounds up this share of the fractional variables.
_DIVE_SHARE = 0.1
_DIVE_STEPS = 40


def round_off(state: State, point: Floats) -> Floats | None:
    """An integer point near `point` at which the blocks' relaxations are feasible."""
    with state.monitor.phase("heuristic"):
        # Switching more on is the usual way to make the blocks feasible.
        for threshold in (0.5, 1e-6):
            rounded = complete(state, _round(state.first, point, threshold))
            if rounded is not None and state.sample(rounded) < math.inf:
                return rounded
    return None


def round_and_improve(state: State, point: Floats) -> None:
    """Offer the state a solution near the fractional `point`."""
    rounded = round_off(state, point)
    if rounded is not None:
        improve(state, rounded)


def dive(state: State, relaxed: Relaxation, lower: Floats, upper: Floats) -> None:
    """Offer the state a solution from a box. The master rounds a few variables at a time."""
    first, point, cutoff = state.first, relaxed.point, state.progress.cutoff
    with state.monitor.phase("heuristic"), suppress(Trouble):
        for _ in range(_DIVE_STEPS):
            fraction = np.where(first.integer, point - np.floor(point + 1e-6), 0.0)
            count = int((fraction > 1e-6).sum())
            if not count:
                break
            chosen = np.argsort(-fraction, kind="stable")[: 1 + int(_DIVE_SHARE * count)]
            raised, lowered = lower.copy(), upper.copy()
            raised[chosen], lowered[chosen[0]] = np.ceil(point[chosen]), np.floor(point[chosen[0]])
            for box in (raised, upper), (lower, lowered):
                if (found := state.master.solve(*box, cutoff)) is not None:
                    break
            if found is None:
                break
            (lower, upper), point = box, found.point
            if found.bound >= cutoff:
                break
    round_and_improve(state, point)


def improve(state: State, point: Floats) -> None:
    """Search from an integer point. The planes underestimate, so ask the blocks and repeat."""
    with state.monitor.phase("heuristic"):
        search = _Search(state)
        value = state.total(point, state.estimates(point))
        for _ in range(0 if state.progress.closed else _ROUNDS):
            better, promise = search.descend(point)
            if promise >= min(value, state.progress.objective) or np.array_equal(better, point):
                break
            if (found := state.sample(better)) < value:
                point, value = better, found
        due = state.options.root_only or state.affords_exact()
        if state.integer_recourse and due and value < state.progress.cutoff:
            state.evaluate(point)


def _round(first: Program, point: Floats, threshold: float) -> Floats:
    """Round down; then up, the largest fraction first, where that helps the rows or spares them."""
    rounded = np.where(first.integer, np.floor(point + 1e-6), point)
    fraction = point - rounded
    columns = first.matrix.tocsc()
    activity = first.matrix @ rounded
    for j in np.argsort(-fraction, kind="stable")[: int((fraction > 1e-6).sum())]:
        entries = slice(columns.indptr[j], columns.indptr[j + 1])
        rows = columns.indices[entries]
        raised = activity[rows] + columns.data[entries]
        before, after = (_miss(first, rows, level).sum() for level in (activity[rows], raised))
        if after < before - 1e-9 or (after <= before + 1e-9 and fraction[j] >= threshold):
            rounded[j] += 1
            activity[rows] = raised
    return rounded


def _miss(first: Program, rows: np.ndarray, activity: Floats) -> Floats:
    below, above = first.row_lower[rows] - activity, activity - first.row_upper[rows]
    return np.maximum(np.maximum(below, above), 0.0)


def complete(state: State, point: Floats) -> Floats | None:
    """`point` with its continuous variables chosen by the master, if the rows allow that."""
    first = state.first
    if first.integer.all():
        return point if first.violation(point) <= 1e-9 else None
    lower, upper = (np.where(first.integer, point, side) for side in (first.lower, first.upper))
    relaxed = state.master.solve(lower, upper)
    return None if relaxed is None else relaxed.point


class _Search:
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
        self._seen = np.full(len(point), np.nan)
        self._values = self._state.estimates(point)
        self._flips = np.empty(len(self._linking))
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

    def _step(self, point: Floats, value: float, change: Floats) -> Floats | None:
        enough = -1e-9 * self._state.progress.magnitude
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
        moved = np.zeros(len(self._values), bool)
        moved[self._owners[(point != self._seen)[self._linking]]] = True
        self._seen = point
        found = self._state.team.map(tasks.flips, point, moved)
        for k, seen in enumerate(found):
            if seen is not None:
                self._values[k], self._flips[self._starts[k] : self._starts[k + 1]] = seen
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
        broken = _miss(first, np.arange(len(activity)), activity) > 1e-9
        moved = activity[entries.row] + entries.data * (1 - 2 * point[entries.col])
        change = (_miss(first, entries.row, moved) > 1e-9).astype(int) - broken[entries.row]
        return broken.sum() + np.bincount(entries.col, change, len(point)) == 0


def _flipped(point: Floats, j: int) -> Floats:
    other = point.copy()
    other[j] = 1 - other[j]
    return other

"""Solutions by rounding, then by flips and swaps on what the blocks already know."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.algorithm import tasks
from pyomo_isparse.algorithm.state import State
from pyomo_isparse.problem import Flags, Floats, Program

#: Rounds of searching and then asking the blocks, and first halves of a swap to try in a step.
_ROUNDS = 4
_TRIES = 3
_STEPS = 200


def round_and_improve(state: State, point: Floats) -> None:
    """Offer the state a solution near the fractional `point`."""
    with state.monitor.phase("heuristic"):
        rounded = complete(state, _round(state.first, point, 0.5))
        if rounded is None or state.evaluate(rounded) == math.inf and state.incumbent is None:
            # Switching more on is the usual way to make the blocks feasible.
            rounded = complete(state, _round(state.first, point, 1e-6))
            if rounded is None or state.evaluate(rounded) == math.inf:
                return
        improve(state, rounded)


def improve(state: State, point: Floats) -> None:
    """Search from an integer point. Blocks without a table are underestimated, so ask and repeat."""
    if state.progress.closed:
        return
    search = _Search(state)
    for _ in range(_ROUNDS):
        better, promise = search.descend(point)
        if promise >= state.progress.objective or np.array_equal(better, point):
            return
        if state.evaluate(better) <= state.progress.objective:
            point = better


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
    box = (np.where(first.integer, point, side) for side in (first.lower, first.upper))
    relaxed = state.master.solve(*box)
    return None if relaxed is None else relaxed.point


class _Search:
    """Steepest descent over the binaries, on the blocks' tables and planes."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._first = first = state.first
        self._free = first.binary & (first.upper > first.lower)
        self._entries = first.matrix.tocoo()
        self._linking = np.concatenate([profile.linking for profile in state.profiles])
        self._sizes = [len(profile.linking) for profile in state.profiles]

    def descend(self, point: Floats) -> tuple[Floats, float]:
        value, change = self._look(point)
        for _ in range(_STEPS if math.isfinite(value) else 0):
            step = self._step(point, value, change)
            if step is None:
                break
            point = step
            value, change = self._look(point)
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
        values, flips = zip(*self._state.team.map(tasks.flips, point), strict=True)
        total = self._state.total(point, np.array(values))
        if not math.isfinite(total):
            return math.inf, np.full(len(point), np.inf)
        changes = np.concatenate(flips) - np.repeat(values, self._sizes)
        change = self._first.cost * (1 - 2 * point)
        change += np.bincount(self._linking, changes, len(point))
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

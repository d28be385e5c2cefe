"""The choice of the point at which the LP phase asks the blocks next."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import bmat, csr_array, identity

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import FAR
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.state import State

#: The level lies this share of the gap above the bound.
_LEVEL = 0.5
#: Solves of one projection, each with the cuts of the pool that the last one violated.
_SOLVES = 5


def choose_stabilizer(state: State) -> InOut:
    wish = state.options.stabilization
    # Cuts that are capped on binaries suit the in-out method.
    if wish == "level" or (wish == "auto" and not state.first.binary.any()):
        return Level(state)
    return InOut(1.0 if wish == "none" else 0.5)


class InOut:
    """The in-out method: between the best point and the master's optimum, at least `step` out."""

    def __init__(self, step: float = 0.5) -> None:
        self._step = self._least = step
        self._value = math.inf

    def next_point(self, relaxed: MasterOptimum, best: Floats, value: float) -> Floats:
        """Where to separate, given the best point so far and its value (infinite if infeasible)."""
        self._value = value
        if value == math.inf:
            return relaxed.point
        return self._step * relaxed.point + (1 - self._step) * best

    def observe(self, predicted: float, found: float) -> None:
        """Step further out if the blocks' value at that point bore out the pool's prediction."""
        if self._value - found >= 0.7 * (self._value - predicted):
            self._step = min(1.0, 2 * self._step)
        else:
            self._step = self._least


class Level(InOut):
    """The level method of Lemaréchal, Nemirovskii and Nesterov.

    The next point is the nearest to the best that the cuts value at the level.
    Distance is the largest move plus the mean move, so the projection is an LP. A move counts as a
    share of the variable's range; without one, of the most that the master has asked for.
    It runs on a HiGHS object of its own, and only proposes points: no bound rests on it.
    Unless the user has asked for it, it gives way to in-out once it has cost more than the blocks.
    """

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state, self._work, self._given_up = state, 0.0, False
        self._reach = np.ones(len(state.first.cost))

    def next_point(self, relaxed: MasterOptimum, best: Floats, value: float) -> Floats:
        state = self._state
        self._given_up |= state.options.stabilization == "auto" and self._work > state.passes.work
        if self._given_up:
            return super().next_point(relaxed, best, value)
        if not math.isfinite(value - relaxed.bound):
            return relaxed.point
        self._reach = np.maximum(self._reach, np.abs([best, relaxed.point]).max(axis=0))
        projected = self._project(best, relaxed.bound + _LEVEL * (value - relaxed.bound))
        # By convexity this point is in the level set too.
        return _LEVEL * best + (1 - _LEVEL) * relaxed.point if projected is None else projected

    def observe(self, predicted: float, found: float) -> None:
        if self._given_up:
            super().observe(predicted, found)

    def _project(self, centre: Floats, level: float) -> Floats | None:
        state, master = self._state, self._state.master
        layout, first = master.layout, state.first
        spread = first.upper - first.lower
        unit = np.where((spread > 0) & (spread < FAR), spread, self._reach)
        program = _projection(master.program(), centre, unit, (level - master.offset) / layout.unit)
        backend = HighsBackend(program, state.monitor.clock)
        for _ in range(_SOLVES):
            status = backend.solve_lp()
            self._work += effort.master_on_highs(program.matrix.nnz, backend.iterations())
            if status is not Status.OPTIMAL:
                return None
            columns = backend.values()[: layout.width + layout.count]
            rows = layout.violated(columns, master.tolerance)[1]
            if rows is None:
                break
            rows.matrix.resize((len(rows.lower), len(program.cost)))
            backend.add_rows(rows.matrix, rows.lower, np.full(len(rows.lower), np.inf))
        return columns[: layout.width].clip(first.lower, first.upper)


def _projection(master: Program, centre: Floats, unit: Floats, level: float) -> Program:
    """The projection's LP, in the master's columns, the moves up and down, and the largest."""
    width, count = len(centre), len(master.cost)
    one = identity(width, format="csr")
    step = csr_array(one.multiply(unit))
    rows = [
        [master.matrix, None, None, None],
        [csr_array(master.cost[None]), None, None, None],
        [identity(count, format="csr")[:width], -step, step, None],
        [None, one, one, csr_array(-np.ones((width, 1)))],
    ]
    moves = 2 * width + 1
    return Program(
        np.concatenate([np.zeros(count), np.ones(2 * width), [width]]),
        np.concatenate([master.lower, np.zeros(moves)]),
        np.concatenate([master.upper, np.full(moves, np.inf)]),
        np.zeros(count + moves, bool),
        csr_array(bmat(rows, format="csr")),
        np.concatenate([master.row_lower, [-np.inf], centre, np.full(width, -np.inf)]),
        np.concatenate([master.row_upper, [level], centre, np.zeros(width)]),
    )

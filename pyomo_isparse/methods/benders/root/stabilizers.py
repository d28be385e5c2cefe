"""Where the LP phase asks the blocks next."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from scipy.sparse import bmat, csr_array, identity

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import FAR
from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.methods.benders.state import State

#: The level lies this share of the gap above the bound.
_LEVEL = 0.5
#: Solves of one projection, each with the cuts of the pool that the last one violated.
_PASSES = 5


class Stabilizer(Protocol):
    def next_point(self, relaxed: Relaxation, best: Floats, value: float) -> Floats:
        """Where to separate, given the best point so far and its value (infinite if infeasible)."""

    def observe(self, predicted: float, found: float) -> None:
        """The pool's value at that point before the blocks were asked, and theirs."""


def choose_stabilizer(state: State) -> Stabilizer:
    wish = state.options.stabilization
    if wish == "level":
        return Level(state)
    if wish == "auto" and not state.first.binary.any():  # capped cuts suit the in-out method
        return Frugal(state)
    return InOut(1.0 if wish == "none" else 0.5)


class InOut:
    """Separate between the best point and the master's optimum, further out as trust grows."""

    def __init__(self, step: float = 0.5) -> None:
        self._step = self._least = step
        self._value = math.inf

    def next_point(self, relaxed: Relaxation, best: Floats, value: float) -> Floats:
        self._value = value
        if value == math.inf:
            return relaxed.point
        return self._step * relaxed.point + (1 - self._step) * best

    def observe(self, predicted: float, found: float) -> None:
        if self._value - found >= 0.7 * (self._value - predicted):
            self._step = min(1.0, 2 * self._step)
        else:
            self._step = self._least


class Level:
    """The level method of Lemaréchal, Nemirovskii and Nesterov.

    The next point is the nearest to the best that the cuts value at the level.
    Distance is the largest move plus the mean move, so the projection is an LP. A move counts as a
    share of the variable's range; without one, of the most that the master has asked for.
    It runs on a HiGHS object of its own, and only proposes points: no bound rests on it.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        #: An estimate of the seconds spent on projections.
        self.work = 0.0
        self._reach = np.ones(len(state.first.cost))

    def next_point(self, relaxed: Relaxation, best: Floats, value: float) -> Floats:
        if not math.isfinite(value - relaxed.bound):
            return relaxed.point
        self._reach = np.maximum(self._reach, np.abs([best, relaxed.point]).max(axis=0))
        projected = self._project(best, relaxed.bound + _LEVEL * (value - relaxed.bound))
        # By convexity this point is in the level set too.
        return _LEVEL * best + (1 - _LEVEL) * relaxed.point if projected is None else projected

    def observe(self, predicted: float, found: float) -> None:
        """The level depends on the gap alone."""

    def _project(self, centre: Floats, level: float) -> Floats | None:
        state, master = self._state, self._state.master
        layout, first = master.layout, state.first
        spread = first.upper - first.lower
        unit = np.where((spread > 0) & (spread < FAR), spread, self._reach)
        program = _projection(master.program(), centre, unit, (level - master.offset) / layout.unit)
        backend = HighsBackend(program, state.monitor.clock)
        for _ in range(_PASSES):
            status = backend.solve_lp()
            self.work += effort.master_on_highs(program.matrix.nnz, backend.iterations())
            if status is not Status.OPTIMAL:
                return None
            columns = backend.values()[: layout.width + layout.count]
            rows = layout.violated(columns, master.tolerance)[1]
            if rows is None:
                break
            rows.matrix.resize((len(rows.lower), len(program.cost)))
            backend.add_rows(rows.matrix, rows.lower, np.full(len(rows.lower), np.inf))
        return columns[: layout.width].clip(first.lower, first.upper)


class Frugal:
    """The level method needs fewer passes. In-out takes over if its projections cost more."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._current: Stabilizer = Level(state)

    def next_point(self, relaxed: Relaxation, best: Floats, value: float) -> Floats:
        if isinstance(self._current, Level) and self._current.work > self._state.block_work:
            self._current = InOut()
        return self._current.next_point(relaxed, best, value)

    def observe(self, predicted: float, found: float) -> None:
        self._current.observe(predicted, found)


def _projection(master: Program, centre: Floats, unit: Floats, level: float) -> Program:
    """The master's columns, then each variable's move up and down, then the largest move."""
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

"""A better solution one step or swap from the best, with the blocks asked each time.

Flips follow the planes downhill, which misleads where those are far under the blocks. Here the cuts
only rule moves out. The moves are drawn at random, mostly toward a relaxation.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import FEASIBILITY, ZERO
from pyomo_isparse.methods.benders.heuristics.base import confirm
from pyomo_isparse.methods.benders.state import State

#: The weight of a move that the relaxation does not call for. One that it does has up to 1 more.
_ANYWAY = 0.05


def propose(state: State, point: Floats, budget: float, random: np.random.Generator) -> None:
    """Try moves for `budget` seconds of work. `point` is the master's optimum at some node."""
    first, end = state.first, state.work + budget
    while state.work < end and not state.progress.closed and (best := state.incumbent) is not None:
        trial = best.copy()
        for step in [(-1,), (1,), (-1, 1), (-1, 1)][random.integers(4)]:
            free = first.integer & (best > first.lower if step < 0 else best < first.upper)
            weights = free * (_ANYWAY + (step * (point - best)).clip(0, 1))
            if weights.any():
                trial[random.choice(len(best), p=weights / weights.sum())] += step
        state.charge(effort.MOVE)
        if first.violation(trial) > ZERO:
            continue
        state.charge(effort.scan(len(state.pool.rows[2])))
        if state.estimated_objective(trial, FEASIBILITY) < state.progress.cutoff:
            confirm(state, trial, state.relaxed_objective(trial))

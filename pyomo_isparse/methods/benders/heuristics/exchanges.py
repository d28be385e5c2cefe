"""A better solution one step or swap from the best, with the blocks asked each time.

Flips follow the planes downhill, which misleads where those are far under the blocks. Here the cuts
only rule moves out. The moves are drawn at random, mostly toward a relaxation.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.methods.benders.heuristics.base import View

#: The weight of a move that the relaxation does not call for. One that it does has up to 1 more.
_ANYWAY = 0.05


def propose(view: View, point: Floats, budget: float, random: np.random.Generator) -> None:
    """`point` is the master's optimum in some box. It takes `budget` seconds of work."""
    first, end = view.first, view.work + budget
    while view.work < end and not view.closed and (best := view.incumbent) is not None:
        trial = best.copy()
        for step in [(-1,), (1,), (-1, 1), (-1, 1)][random.integers(4)]:
            free = first.integer & (best > first.lower if step < 0 else best < first.upper)
            weights = free * (_ANYWAY + (step * (point - best)).clip(0, 1))
            if weights.any():
                trial[random.choice(len(best), p=weights / weights.sum())] += step
        view.charge(effort.MOVE)
        if first.violation(trial) > ZERO:
            continue
        view.charge(effort.scan(view.pool_size))
        if view.promise(trial) < view.cutoff:
            view.confirm(trial, view.sample(trial))

"""A point that is nearly integral, from a master that rounds a few variables at a time."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.methods.benders.state import State

#: A step rounds up this share of the fractional variables.
_SHARE = 0.1
_STEPS = 40


def propose(state: State, point: Floats, box: Box) -> Floats:
    """Dive from `point`, the master's optimum in `box`, and return the last optimum."""
    (lower, upper), cutoff = box, state.progress.cutoff
    with suppress(Trouble):
        for _ in range(_STEPS):
            fraction = np.where(state.first.integer, point - np.floor(point + INTEGRALITY), 0.0)
            count = int((fraction > INTEGRALITY).sum())
            if not count:
                break
            chosen = np.argsort(-fraction, kind="stable")[: 1 + int(_SHARE * count)]
            raised, lowered = lower.copy(), upper.copy()
            raised[chosen], lowered[chosen[0]] = np.ceil(point[chosen]), np.floor(point[chosen[0]])
            for box in Box(raised, upper), Box(lower, lowered):
                if (found := state.master.solve(*box, cutoff)) is not None:
                    break
            if found is None:
                break
            (lower, upper), point = box, found.point
            if found.bound >= cutoff:
                break
    return point

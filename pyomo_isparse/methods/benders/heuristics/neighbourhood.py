"""A better solution from a short search where the incumbent and a relaxation disagree.

This is Danna, Rothberg and Le Pape's RINS. Without an incumbent it searches the roundings.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.methods.benders.state import State

#: With more than this share of the integers left free, it would be the whole search again.
_FREE = 0.5


def around(state: State, point: Floats) -> Box | None:
    """The box to search, given the master's optimum at some node. None if it is not worth it."""
    first, other = state.first, point if state.incumbent is None else state.incumbent
    lower = np.where(first.integer, np.floor(np.minimum(point, other) + INTEGRALITY), first.lower)
    upper = np.where(first.integer, np.ceil(np.maximum(point, other) - INTEGRALITY), first.upper)
    free = np.count_nonzero(first.integer & (lower < upper))
    return Box(lower, upper) if 1 < free <= _FREE * first.integer.sum() else None

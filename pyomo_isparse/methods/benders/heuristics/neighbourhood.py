"""A better solution from a short search where the incumbent and a relaxation disagree.

This is Danna, Rothberg and Le Pape's RINS. Without an incumbent it searches the roundings.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.methods.benders.state import State

#: With more than this share of the integers left free, it would be the whole search again.
_FREE = 0.5


def propose(
    state: State, point: Floats, explore: Callable[[Floats, Floats], None]
) -> Floats | None:
    """`point` is the master's optimum in some box, and `explore` searches between bounds."""
    first, other = state.first, point if state.incumbent is None else state.incumbent
    lower = np.where(first.integer, np.floor(np.minimum(point, other) + INTEGRALITY), first.lower)
    upper = np.where(first.integer, np.ceil(np.maximum(point, other) - INTEGRALITY), first.upper)
    if 1 < np.count_nonzero(first.integer & (lower < upper)) <= _FREE * first.integer.sum():
        explore(lower, upper)
    return state.incumbent

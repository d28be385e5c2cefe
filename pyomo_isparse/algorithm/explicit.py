"""The cuts that the options name, as in the paper's Algorithm 4."""

from __future__ import annotations

from pyomo_isparse.algorithm.state import State
from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.problem import Cut, Floats


class Explicit:
    """See `Strategy`."""

    def __init__(self, state: State) -> None:
        self._state = state

    def root(self, relaxed: Relaxation, searching: bool) -> Relaxation:
        return relaxed

    def separate(self, point: Floats, depth: int = 0) -> list[Cut]:
        return []

"""The check of users' cuts against the feasible solutions that a solve meets, earlier or later."""

from __future__ import annotations

from collections import deque

import numpy as np

from pyomo_isparse.core.problem import Cut, Floats
from pyomo_isparse.core.tolerances import CONTRADICTION, ROUNDING
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.benders.state import State

#: A new cut is held against the incumbent and this many of the latest solutions.
_WITNESSES = 50


class Audit:
    """Raises `OptionError` when a cut of the family `name` removes a feasible solution."""

    def __init__(self, name: str, state: State) -> None:
        self._name = name
        self._state = state
        self._cuts = CutPool(len(state.profiles))
        self._latest: deque[tuple[Floats, Floats]] = deque(maxlen=_WITNESSES)
        self._best: list[tuple[Floats, Floats]] = []
        state.call_on_solution(self._meet)

    def admit(self, cuts: list[Cut]) -> None:
        """Check new cuts against the solutions so far, and keep them for those to come."""
        new = CutPool(self._cuts.blocks)
        new.add(cuts)
        for point, values in (*self._best, *self._latest):
            self._check(new, point, values)
        self._cuts.add(cuts)

    def _meet(self, point: Floats, values: Floats) -> None:
        self._check(self._cuts, point, values)
        self._latest.append((point, values))
        if self._state.total(point, values) <= self._state.progress.objective or not self._best:
            self._best = [(point, values)]

    def _check(self, cuts: CutPool, point: Floats, values: Floats) -> None:
        if not len(cuts):
            return
        matrix = cuts.matrix(len(point))
        heights = cuts.constants + matrix @ point
        allowed = np.concatenate([values, np.zeros(len(values))])[cuts.owners]
        errors = np.where(self._state.first.integer, ROUNDING, CONTRADICTION) * np.abs(point)
        slack = abs(matrix) @ errors + CONTRADICTION * (1 + np.abs(allowed))
        excess = heights - allowed - slack - ROUNDING * np.abs(cuts.constants)
        if excess[worst := int(excess.argmax())] > 0:
            feasibility, index = divmod(int(cuts.owners[worst]), cuts.blocks)
            block = self._state.profiles[index]
            unit, links = self._state.monitor.unit, point[block.linking] * block.units
            claim = (
                "declares it infeasible"
                if feasibility
                else f"asks for {unit * heights[worst]:.8g}, "
                f"but the block costs {unit * allowed[worst]:.8g}"
            )
            raise OptionError(
                f"The cut family '{self._name}' gave block {block.name} a cut that removes a "
                f"feasible solution. Where the linking variables are {links}, it "
                f"{claim}. A cut must hold at every feasible integer point, with the objective "
                "minimised. Correct the family."
            )

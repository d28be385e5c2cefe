"""One solver object for blocks that have the same matrix."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from pyomo_isparse.backends.base import Backend, Solver
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.clock import Clock
from pyomo_isparse.oracles.pricing import pricing
from pyomo_isparse.problem import Floats, Program, Status

#: Bunching stops once it has missed this many times more than it has hit.
_PATIENCE = 30


class SharedProgram:
    """A back end that its blocks take turns at, each starting from the basis of the last.

    Blocks that differ in their costs alone form a bunch. At a new point the bunch is solved once,
    for the sum of its costs. That basis is often optimal for each member too, and then a member's
    duals cost one triangular solve.
    """

    def __init__(self, solver: Solver, clock: Clock) -> None:
        self.solver = solver
        self.clock = clock
        self._backend: Backend | None = None
        self._bunches: dict[Hashable, list[Floats]] = {}
        self._credit = _PATIENCE
        #: The bunch and point whose summed solve the back end holds, its basis and its solution.
        self._held: tuple[Hashable, bytes] | None = None
        self._pricer: Callable[[Floats], Floats] | None = None
        self.columns = np.empty(0)
        self._siblings: dict[Hashable, SharedProgram] = {}

    def sibling(self, key: Hashable) -> SharedProgram:
        """Another back end for the same blocks, which those that give equal keys share."""
        if key not in self._siblings:
            self._siblings[key] = SharedProgram(self.solver, self.clock)
        return self._siblings[key]

    def join(self, bunch: Hashable, cost: Floats) -> None:
        self._bunches.setdefault(bunch, []).append(cost)

    def holding(self, program: Program) -> Backend:
        """The back end, with the costs and bounds of `program`."""
        self._held = None
        if self._backend is None:
            self._backend = self.solver.load(program, self.clock)
        self._backend.set_costs(program.cost)
        self._backend.set_bounds(program.lower, program.upper)
        self._backend.set_row_bounds(program.row_lower, program.row_upper)
        return self._backend

    def bunches(self, bunch: Hashable) -> bool:
        """Whether bunching is worth a try."""
        return (
            self._credit > 0
            and len(self._bunches.get(bunch, ())) > 2
            and isinstance(self._backend, HighsBackend)
        )

    def holds(self, bunch: Hashable, point: Floats) -> bool:
        return self._held == (bunch, point.tobytes())

    def solve_bunch(self, bunch: Hashable, point: Floats, program: Program) -> bool:
        """Solve for the summed costs within the bounds of `program`; False if no basis came."""
        backend = self.holding(program)
        assert isinstance(backend, HighsBackend)
        costs = self._bunches[bunch]
        backend.set_costs(np.sum(costs, axis=0))
        solved = backend.solve_lp() is Status.OPTIMAL
        self._pricer = pricing(backend, program.matrix, len(costs)) if solved else None
        if self._pricer is None:
            self.score(hit=False)
            return False
        self._held = bunch, point.tobytes()
        self.columns = backend.values()
        return True

    def price(self, cost: Floats) -> Floats:
        """The duals that the bunch's basis gives to `cost`."""
        assert self._pricer is not None
        return self._pricer(cost)

    def score(self, hit: bool) -> None:
        self._credit = min(self._credit + (1 if hit else -3), _PATIENCE)

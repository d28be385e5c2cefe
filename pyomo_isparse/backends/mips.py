"""Solves one block's MIPs, on the compiled branch and bound for as long as that succeeds."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo_isparse.backends.base import Backend, MipAnswer, Solver
from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.backends.integral import Patience, solve_integral
from pyomo_isparse.backends.outer import solve_outer
from pyomo_isparse.backends.small_mips import solve_small
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Program, Status
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.reductions.advice import is_well_scaled

#: The compiled search gets `_NODE_WORK / (_NODE_BASE + nonzeros)` nodes.
_NODE_WORK, _NODE_BASE = 4e7, 500


class Mips:
    """A series of similar MIPs. Each failure of the compiled search halves its node limit."""

    def __init__(
        self, clock: Clock, compiled: Callable[[], bool] = bool, solver: Solver | None = None
    ) -> None:
        """`compiled` says whether the kernel is worth its wait by now. `solver` gets tangents."""
        self._clock, self._compiled, self._solver = clock, compiled, solver or HighsSolver()
        self._patience, self._share = Patience(), 1.0

    def solve(self, program: Program, backend: Callable[[], Backend], slack: float) -> MipAnswer:
        """Solve to within `slack`. `backend` gives a solver that holds the program, if needed."""

        def closed(value: float, bound: float) -> bool:
            return value - bound <= 1.01 * slack + ZERO * (1 + abs(bound)) < math.inf

        start = None
        if program.is_linear and self._compiled() and is_well_scaled(program):
            most = int(self._share * _NODE_WORK / (_NODE_BASE + program.matrix.nnz))
            answer = solve_small(program, slack, max(most, 1))
            self._share = min(1.0, self._share * (0.5 if answer.status is Status.FAILED else 4))
            start = answer.values
            if answer.status is Status.INFEASIBLE or (
                start is not None
                and answer.bound > -math.inf
                and closed(program.value(start), answer.bound)
            ):
                return answer
        gaps = 0.0, slack
        if not program.is_linear:
            return solve_outer(self._solver, program, self._clock, closed, gaps)
        return solve_integral(
            backend(), program, self._clock, closed, gaps, start, None, self._patience
        )

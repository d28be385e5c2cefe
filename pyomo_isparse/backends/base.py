"""What the algorithm needs from an LP and MIP solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Program, Status


class Trouble(Exception):
    """Decomposition cannot go on safely. The solve catches this, and tries another way."""


class Unbounded(Trouble):
    """A block's relaxation has no lower bound."""


class MipAnswer(NamedTuple):
    """The end of a MIP solve. `bound` is proven whatever the status (-inf if nothing is)."""

    status: Status
    values: Floats | None
    bound: float
    nodes: int = 0
    #: The rows' duals, if the program had no integers and the solver gave them with `values`.
    duals: Floats | None = None


#: The statuses with which the clock ends a solve.
STOPS = Status.TIME_LIMIT, Status.INTERRUPTED


class Backend(Protocol):
    """One `Program`, held by a solver and changed between solves.

    Setters take whole arrays, which the caller must not change afterwards. A back end passes on
    the entries that differ, if it can.
    """

    def set_costs(self, cost: Floats) -> None: ...

    def set_bounds(self, lower: Floats, upper: Floats) -> None: ...

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None: ...

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> None: ...

    def delete_rows(self, rows: Ints) -> None:
        """Remove rows, given in increasing order. The others keep their order."""

    def solve_lp(self, afresh: bool = False) -> Status:
        """Solve without integrality: OPTIMAL, INFEASIBLE, UNBOUNDED or FAILED.

        `afresh` discards what earlier solves left. Raises `Stopped` when the clock says so.
        """

    def objective(self) -> float:
        """The optimum of the last `solve_lp`."""

    def values(self) -> Floats:
        """The columns' values after an optimal `solve_lp`."""

    def duals(self) -> Floats:
        """For each row, the rate at which the optimum grows with its binding bound.

        So a dual is positive at a lower bound and negative at an upper one.
        """

    def ray(self) -> Floats | None:
        """Row multipliers, signed as `duals`, that prove an infeasible `solve_lp`; or None."""

    def solve_mip(
        self,
        rel_gap: float,
        abs_gap: float,
        start: Floats | None = None,
        progress: Callable[[Floats | None, float], None] | None = None,
    ) -> MipAnswer:
        """Solve with integrality. The clock ends it with a status, not with an exception.

        `progress` may be called with each improving solution (or None) and the current bound.
        """


class Solver(Protocol):
    """Makes back ends, and says what they can do."""

    name: str
    #: Whether two of its back ends may solve at once, on different threads.
    threadsafe: bool

    def load(self, program: Program, clock: Clock) -> Backend: ...

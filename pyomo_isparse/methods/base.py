"""What a method of solving is, and how each one ends."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from pyomo_isparse.core.problem import Floats, Solution, Status
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.methods.warm_start import WarmStart
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.widening import Row
from pyomo_isparse.reporting.monitor import Monitor


class Context(NamedTuple):
    """What all methods of one solve share. Through `progress`, each keeps the others' bounds."""

    options: Options
    monitor: Monitor
    progress: Progress
    #: What the last solve has left, if there can be a next one.
    warm: WarmStart | None = None
    #: Whether the rows' duals will be asked for.
    wants_duals: bool = False


class Ending(NamedTuple):
    """The result of a method. Its solution is in the user's units."""

    status: Status
    solution: Solution | None = None
    #: For the report: why the status is FAILED, or else how the result came about.
    reason: str = ""


class Method(Protocol):
    """One way to solve a scaled problem."""

    def run(self, start: Floats | None) -> Ending:
        """Solve until the gap closes or the clock says so.

        `start` holds first-stage values to try first, in the user's units, with NaN for none.
        """


class Decomposition(Method, Protocol):
    """A method that the whole model can race against. It may be asked all this at any time."""

    #: Whether its own answers rest on proofs, and so are safer on wide numbers than a solver's.
    is_safer: bool
    #: It calls this whenever `solution` may be asked for.
    on_safe_point: Callable[[], None]

    @property
    def work(self) -> float:
        """An estimate of the seconds that it has spent, or is sure to spend."""

    @property
    def adding_root_cuts(self) -> bool:
        """Whether its bound is about to rise by more than its pace suggests."""

    def solution(self) -> Solution | None:
        """The best solution so far, in the user's units."""

    def shared_cuts(self) -> list[Row]:
        """The cuts that are valid for the whole model, and worth giving to its solver."""


def final_status(progress: Progress, status: Status, reason: str) -> tuple[Status, str]:
    """Judge a search that ended with `status` by its bounds. A reason is kept only for FAILED."""
    if progress.contradicted:
        progress.forget_bound()
        return Status.FAILED, "a cut removed a feasible solution"
    if progress.closed or (status is Status.FAILED and progress.blurred):
        return Status.OPTIMAL, ""
    if progress.bound == math.inf:
        return Status.INFEASIBLE, ""
    return status, reason if status is Status.FAILED else ""

"""What the cuts need from a block."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from pyomo_isparse.core.problem import Floats, Minorant


class Exact(NamedTuple):
    """A block at an integer point: bound <= Q <= value, the cost of `columns`.

    Both are infinite, with no columns, where the block is infeasible.
    """

    bound: float
    value: float
    columns: Floats | None


class Oracle(Protocol):
    """Values and minorants of one block's Q. A point has one entry for each linking variable."""

    #: Solver calls so far.
    solves: int

    @property
    def bunched(self) -> bool:
        """Whether `relaxed` is far cheaper at a point where the other blocks are asked too."""

    def floor(self) -> float:
        """A lower bound on Q that takes no solve; -inf if there is none."""

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        """The value of a convex function under Q, and a plane that supports it at `point`.

        The value is proven. The plane may pass under it by the rounding of its own terms.
        Where that function is infinite, the plane is a feasibility cut that `point` violates.
        """

    def attained(self, point: Floats) -> Exact | None:
        """Straight after a finite `relaxed` at an integer point: its solution, if that solves Q."""

    def exact(self, point: Floats, tolerance: float) -> Exact:
        """Q at an integer point, with value - bound within `tolerance`."""

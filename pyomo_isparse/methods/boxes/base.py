"""What the search over boxes needs from the blocks."""

from __future__ import annotations

from typing import Protocol

from scipy.sparse import csr_array

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Minorant


class Part(Protocol):
    """Some blocks, whose total cost depends on the first stage through `expressions` alone.

    A point, a box and a plane all have an entry for each of those.
    """

    expressions: csr_array
    #: The blocks' indices.
    blocks: list[int]
    #: An estimate of the seconds spent, and the blocks solved.
    work: float
    solves: int

    def floor(self, box: Box) -> float:
        """A lower bound in the box, which is infinite if no point of it is feasible."""

    def cut(self, box: Box, point: Floats, level: float) -> Minorant | None:
        """A plane that holds in the box, and is meant to rise above `level` at `point`."""

    def value(self, point: Floats) -> float:
        """The cost of a solution at `point`; infinite if there is none."""

    def columns(self, point: Floats) -> list[Floats]:
        """Each block's part of that solution. Only its integer columns need be right."""

    def split(self, box: Box, point: Floats) -> tuple[int, float] | None:
        """An expression, and where to cut its range. The place itself belongs to the upper side."""

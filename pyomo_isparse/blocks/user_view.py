"""A block as users' cut families and support rules see it: in the units of their own model."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.problem import Floats, Minorant, origin_of


class UserView:
    """An `Epigraph`, with points, values and planes converted to the user's units."""

    def __init__(self, block: Epigraph) -> None:
        self._block = block
        _, units, self._links, _ = origin_of(block.block)
        self._unit = units.objective
        self.lower, self.upper = self.point(block.lower), self.point(block.upper)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._block, name)  # what has no unit

    @property
    def floor(self) -> float:
        return self.cost(self._block.floor)

    def value(self, point: Floats) -> float:
        """The block's relaxation at `point`: infinite where it is infeasible, and never above Q."""
        return self.cost(self._block.value(np.asarray(point, float) / self._links))

    def tangent(self, point: Floats) -> Minorant:
        """The Benders cut at `point`."""
        constant, slope, feasibility = self._block.tangent(np.asarray(point, float) / self._links)
        unit = 1.0 if feasibility else self._unit
        return Minorant(constant * unit, slope * unit / self._links, feasibility)

    def planes(self) -> tuple[Floats, Floats]:
        """The Benders cuts so far: their constants, and their slopes with a row for each."""
        constants, slopes = self._block.planes()
        return constants * self._unit, slopes * self._unit / self._links

    def point(self, scaled: Floats) -> Floats:
        return scaled * self._links

    def cost(self, scaled: float) -> float:
        return scaled * self._unit

    def scaled(self, plane: Minorant) -> Minorant:
        """A user's cut, converted to the scaled units of the solve."""
        unit = 1.0 if plane.feasibility else self._unit
        return Minorant(plane.constant / unit, plane.slope * self._links / unit, plane.feasibility)

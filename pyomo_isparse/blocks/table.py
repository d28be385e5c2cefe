"""A function on the vertices of a cube, and cuts from its convex envelope."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Floats, Minorant
from pyomo_isparse.core.tolerances import NUDGED, OUTSIDE
from pyomo_isparse.kernels.envelope import envelope, face_value, scratch, vertex_of


class CubeTable:
    """Nearly exact lower bounds on Q. Entry v is the vertex whose coordinate i is bit i of v.

    An infinite entry is an infeasible vertex. The envelope sees it at a finite `ceiling`, which
    keeps every plane valid and of moderate slope.
    """

    def __init__(self, values: Floats) -> None:
        self.values = values
        self.size = len(values).bit_length() - 1
        self.floor = float(values.min())
        highest = float(values.max())
        self.gaps = highest == math.inf
        if self.gaps:
            highest = float(values.max(initial=-math.inf, where=values < math.inf))
        self.ceiling = highest + 10 * (highest - self.floor) if self.gaps else highest
        self._scratch = scratch(self.size)
        self._infeasible: CubeTable | None = None

    def value(self, point: Floats) -> float:
        """The entry of an integer point."""
        return float(self.values[vertex_of(point)])

    def flips(self, point: Floats) -> Floats:
        """The entries of an integer point's neighbours."""
        return self.values[vertex_of(point) ^ (1 << np.arange(self.size))]

    def exceeds(self, point: Floats, level: float) -> bool:
        """Whether the envelope at `point` may be above `level`. It is far cheaper than `cut`."""
        return self.gaps or face_value(self.values, math.inf, point, self.size - 3) > level

    def cut(self, point: Floats) -> Minorant:
        """The highest plane at `point`; a feasibility cut if no feasible vertices surround it."""
        if self.floor == math.inf:
            return Minorant(1.0, np.zeros(self.size), feasibility=True)
        plane, vertices, weights = envelope(self.values, self.ceiling, point, *self._scratch)
        if self.gaps and weights[self.values[vertices] == math.inf].sum() > NUDGED:
            if self._infeasible is None:
                self._infeasible = CubeTable((self.values == math.inf).astype(float))
            outside = self._infeasible.cut(point)
            if outside.at(point) > OUTSIDE:
                return outside._replace(feasibility=True)
        return Minorant(float(plane[-1]), plane[:-1])

"""The values at the vertices of a support (the paper's nu), found only where a cut needs them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.blocks.grid import Facet, Grid, count_vertices
from pyomo_isparse.core.problem import MAX_SUPPORT, Floats, Minorant
from pyomo_isparse.core.tolerances import CANCELLATION, FLAT, NUDGED, OUTSIDE

#: From a vertex to a proven lower bound on its value (infinite if it is infeasible), and perhaps a
#: plane on the support that holds at all vertices. It may raise `Trouble`.
Evaluator = Callable[[Floats], tuple[float, Minorant | None]]
#: Settles many vertices of a table at once, given its ceiling, the point and the level of `cut`.
Shortcut = Callable[["VertexTable", float, Floats, float], None]

#: Bytes for each vertex of a table that is being worked on.
_WORKING_BYTES = 32
#: Infeasible vertices stand in the LP at these multiples of the values' range, tried in turn.
_PENALTIES = (10.0, 300.0, 1e4)


def why_too_large(lower: Floats, upper: Floats, megabytes: float) -> str | None:
    """The reason why variables with these bounds cannot be a support, or None if they can."""
    count = count_vertices(lower, upper)
    if count > 1 << MAX_SUPPORT:
        return f"has {count} vertices, more than the limit of 2**{MAX_SUPPORT}"
    if _WORKING_BYTES * count > 1e6 * megabytes:
        needed = _WORKING_BYTES * count / 1e6
        return f"needs {needed:.3g} MB for its table, more than table_memory={megabytes:g}"
    return None


class VertexTable:
    """Lower bounds at all vertices of a support. Those that are `settled` will rise no further.

    A plane under the bounds is valid at any time. Once it rests on settled vertices alone, no
    further solve can raise it, so it is as high as the one from full enumeration.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.values = np.full(grid.count, -math.inf)
        self.settled = np.zeros(grid.count, bool)

    def learn(self, plane: Minorant) -> None:
        """Raise all bounds to a valid plane, or rule out the vertices that it cuts off."""
        if plane.constant == -math.inf:
            return
        heights = self.grid.affine(plane.constant, plane.slope)
        if plane.feasibility:
            outside = heights > OUTSIDE + CANCELLATION * abs(plane.constant)
            self.values[outside], self.settled[outside] = math.inf, True
        else:
            np.maximum(self.values, heights, out=self.values)

    def settle(self, vertex: int, evaluate: Evaluator) -> None:
        """Solve one vertex. If that is unbounded, or fails, the vertex keeps its bound."""
        try:
            value, plane = evaluate(self.grid.point(vertex))
        except Trouble:
            value, plane = -math.inf, None
        self.values[vertex], self.settled[vertex] = max(self.values[vertex], value), True
        if plane is not None:
            self.learn(plane)

    def cut(
        self,
        point: Floats,
        evaluate: Evaluator,
        level: float = -math.inf,
        shortcut: Shortcut | None = None,
    ) -> Minorant | None:
        """The highest plane at `point`; or a feasibility cut, if no feasible vertices surround it.

        None if there is no plane, or as soon as it is clear that none rises above `level`.
        """
        while self.values[lowest := int(self.values.argmin())] == -math.inf:
            if self.settled[lowest]:
                return None
            self.settle(lowest, evaluate)
        for penalty in _PENALTIES:
            facet = self._supported(point, evaluate, level, penalty, shortcut)
            infeasible = self.values == math.inf
            if facet.weights[infeasible[facet.vertices]].sum() <= NUDGED:
                break
            outside = self.grid.facet(infeasible.astype(float), point).plane
            if outside.at(point) > OUTSIDE:
                return outside._replace(feasibility=True)
        return facet.plane if facet.plane.at(point) > level else None

    def _supported(
        self,
        point: Floats,
        evaluate: Evaluator,
        level: float,
        penalty: float,
        shortcut: Shortcut | None,
    ) -> Facet:
        """Solve the vertices that the highest facet rests on, until all of them are settled."""
        while True:
            if shortcut is not None:
                shortcut(self, self._ceiling(penalty), point, level)
            facet = self.grid.facet(np.minimum(self.values, self._ceiling(penalty)), point)
            doubt = np.where(self.settled[facet.vertices], -math.inf, facet.weights)
            heaviest = int(doubt.argmax())
            hopeless = doubt[heaviest] <= NUDGED and facet.plane.at(point) <= level
            if hopeless or doubt[heaviest] == -math.inf:
                return facet
            self.settle(facet.vertices[heaviest], evaluate)

    def _ceiling(self, penalty: float) -> float:
        """The finite value that stands in for infeasible vertices, to keep slopes moderate."""
        values = self.values
        if values.max() < math.inf:
            return math.inf
        finite = values[values < math.inf] if values.min() < math.inf else np.zeros(1)
        highest = finite.max()
        span = max(highest - finite.min(), FLAT * abs(highest)) or 1.0
        return float(highest + penalty * span)

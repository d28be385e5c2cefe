"""A piece of time with convex terms. Its rows may be missed at a price, as in `elastic.py`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_isparse.backends.tangents import Tangents, linearised, tangent_rows
from pyomo_isparse.blocks.base import serves
from pyomo_isparse.blocks.convex import ConvexOracle
from pyomo_isparse.blocks.elastic import ElasticOracle
from pyomo_isparse.core.problem import Floats, Minorant
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.reductions.widening import with_columns


@serves("elastic NLP")
class ElasticConvexOracle(ElasticOracle, ConvexOracle):
    """See `Oracle`. With its slacks, the piece is a convex block like any other."""

    def _with_slacks(self, point: Floats) -> tuple[float, Minorant] | None:
        if self._crossed or self._is_rigid:
            return None
        loose = self._loose()
        value, plane = loose.relaxed(point)
        self.solves += 1
        self._binding = loose._binding
        self.history.append((plane, loose.multipliers(plane).copy))
        if value < math.inf:
            self._keep(loose.columns())
        return value, plane

    def _loose(self) -> ConvexOracle:
        own, width = self.recourse.program, len(self._scaled.cost)
        slacks = self._elastic.matrix[:, width:].tocoo()
        shape = len(own.row_lower), len(self._prices)
        slacks = csr_array((slacks.data, (self._soft[slacks.row], slacks.col)), shape)
        program = with_columns(own, self._prices * self.unit, 0.0, np.inf, False)
        program = replace(program, matrix=csr_array(hstack([own.matrix, slacks], "csr")))
        resting = np.full(len(program.cost), -1), np.zeros(len(program.cost))
        recourse = replace(self.recourse, program=program, switch=resting[0], step=resting[1])
        loose = ConvexOracle(self.name, recourse, self._shared, unit=self.unit)
        loose._binding = self._binding
        return loose

    def plane_of(self, duals: Floats, points: Floats | None = None) -> Minorant | None:
        scaled, curves = self._scaled, self._scaled.curves
        assert points is not None and curves is not None
        points, prices = curves.cancelling(points, scaled.cost - duals @ scaled.matrix / self.unit)
        self._binding = tangents = Tangents.at(points)
        prices /= tangent_rows(curves, tangents, len(scaled.cost), 1.0)[2].clip(ZERO)
        extended = self._with_tangents(linearised(scaled, tangents, 1.0))
        plane = extended._dual_plane(scaled.cost, np.append(duals / self.unit, prices))
        if plane is not None:
            self.history.append((plane, duals.copy))
        return plane

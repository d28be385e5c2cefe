"""Follows the central path of a convex program, whose curves have no scale.

Each curve is an equation with a slack: its tangent at the iterate. The curvature times the slack's
price joins the Newton system's diagonal. So a step is Newton's, on the same bands as an LP's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack, identity

from pyomo_isparse.backends.interior.path import CentralPath, Iterate
from pyomo_isparse.backends.tangents import Tangents, tangent_rows
from pyomo_isparse.core.curves import ARGUMENT, VALUE
from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.tolerances import FAR, STEEPNESS
from pyomo_isparse.reductions.widening import with_columns


class CurvedPath(CentralPath):
    """See `CentralPath`. No curve may have a column of the first stage."""

    def __init__(self, program: Program, labels: Ints) -> None:
        assert program.curves is not None and program.hessian is None
        self._curves, self._width, count = program.curves, len(program.cost), len(program.curves)
        self._slacks, zeros = -identity(count), np.zeros(count)
        #: The points of the last tangents.
        self.points = self._curves.spread(3)[:, 1]
        self._factors = np.ones(count)
        self._bends: Floats | None = None
        self._priced = self._curves.columns[program.only_priced(), VALUE]
        wider = with_columns(replace(program, curves=None), zeros, 0.0, np.inf, False)
        ties = hstack([self._curves.pattern(self._width), self._slacks], "csr")
        labels = np.append(labels, labels[self._curves.columns[:, VALUE]])
        super().__init__(wider.with_rows(ties, zeros, zeros), labels)

    def step(self) -> None:
        self._follow_iterate()
        super().step()

    def solution(self) -> tuple[Floats, Floats]:
        """See `CentralPath.solution`. Only the linear rows have duals."""
        self._follow_iterate()
        self._factorise(self._point.prices / self._point.rooms, self._proximal)
        values, duals = super().solution()
        values[self._priced] = -np.inf
        return self._curves.lifted(values[: self._width]), duals[: -len(self.points)]

    def _start(self) -> Iterate:
        self._take_tangents()
        return super()._start()

    def _follow_iterate(self) -> None:
        form, curves = self._form, self._curves
        self.points = curves.tamed(curves.points(form.values(self._point.columns)), STEEPNESS[-1])
        self._take_tangents()
        prices = form.bound_prices(self._point.prices)[self._width :] * self._factors
        bends = prices * np.minimum(curves.curvatures(self.points), FAR)
        by_column = np.bincount(curves.columns[:, ARGUMENT], bends, self._width).astype(float)
        self._bends = form.diagonal(by_column)

    def _take_tangents(self) -> None:
        tangents = Tangents.at(self.points)
        rows, sides, self._factors = tangent_rows(self._curves, tangents, self._width, 1.0)
        self._form.replace_last_equations(csr_array(hstack([rows, self._slacks], "csr")), sides)
        self._newton.take_equations(self._form)

    def _factorise(self, weights: Floats, proximal: float) -> None:
        self._newton.factorise(weights, proximal, self._bends)
        self._weights = weights

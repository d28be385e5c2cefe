"""Follows an LP's central path by Mehrotra's predictor and corrector, and Gondzio's correctors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.interior.form import StandardForm
from pyomo_isparse.backends.interior.newton import Lost, Newton
from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.tolerances import PROXIMAL

#: A step goes this share of the way to the nearest limit.
_STEP = 0.9
#: A step aims for at most this share of the present gap.
_AIM = 0.3
#: The most correctors of centrality in one step. They pull the products to within this factor
#: of their aim.
_CORRECTORS, _CENTRAL = 4, 10.0
#: The path is lost if so many steps do not halve the gap.
_PATIENCE = 25
#: An iterate is kept whenever the gap has fallen by this factor.
_SPACING = 4


class Iterate(NamedTuple):
    """An iterate or a direction. Each limit has a room, by which it is met, and a price."""

    columns: Floats
    rooms: Floats
    duals: Floats
    prices: Floats

    def moved(self, direction: Iterate, primal: float, dual: float) -> Iterate:
        lengths = primal, primal, dual, dual
        return Iterate(*(a + t * d for a, t, d in zip(self, lengths, direction, strict=True)))

    def with_costs_times(self, factor: float) -> Iterate:
        return self._replace(duals=factor * self.duals, prices=factor * self.prices)

    @property
    def gap(self) -> float:
        return float(self.rooms @ self.prices)


class CentralPath:
    """A linear `program`, with its integers relaxed. `labels` are as in `StandardForm`.

    It starts from the latest of the `earlier` iterates that suits it. Those may be of any program.
    Any call may raise `Lost`, as it must in the end if the program has no optimum.
    """

    def __init__(self, program: Program, labels: Ints, earlier: Sequence[Iterate] = ()) -> None:
        self._form = form = StandardForm(program, labels)
        if not len(form.floors):
            raise Lost("the LP has no inequality")
        self._newton, self._gaps = Newton(form), list[float]()
        #: Iterates from which the path of a similar program may start.
        self.waypoints = list(earlier)
        while self.waypoints and not self._suits(self.waypoints[-1]):
            self.waypoints.pop()
        self.is_warm = bool(self.waypoints)
        self._point = self._start()
        self._proximal = PROXIMAL * self._point.prices.mean() / self._point.rooms.mean()
        self.waypoints = self.waypoints or [self._point]
        self._point = self.waypoints[-1]

    @property
    def value(self) -> float:
        """The objective at the iterate, which may still miss the rows."""
        return self._form.offset + float(self._form.cost @ self._point.columns)

    @property
    def gap(self) -> float:
        """The duality gap that the iterate would have if it were feasible."""
        return self._point.gap

    def solution(self) -> tuple[Floats, Floats]:
        """The iterate's values and duals, moved onto the rows. They may overshoot a limit."""
        point = self._point
        for _ in range(2):  # the second move mends the rounding of the first
            point = point.moved(self._to_feasibility(point, 0.0), 1.0, 1.0)
        return self._form.values(point.columns), self._form.duals(point.duals, point.prices)

    def step(self) -> None:
        gaps, (_, rooms, _, prices) = self._gaps, self._point
        gaps.append(self.gap)
        if not 0 < gaps[-1] < (gaps[-_PATIENCE] / 2 if len(gaps) > _PATIENCE else math.inf):
            raise Lost("the interior-point method has stalled")
        self._factorise(prices / rooms, self._proximal)
        affine = self._to_feasibility(self._point, -prices)
        reached = float(self._products(affine, *self._lengths(affine)).sum())
        aim = min((reached / gaps[-1]) ** 3, _AIM) * gaps[-1] / len(rooms)
        direction = self._corrected(affine, aim - affine.rooms * affine.prices)
        lengths = self._lengths(direction)
        for _ in range(_CORRECTORS):
            products = self._products(direction, *(min(1.5 * t + 0.1, 1.0) for t in lengths))
            change = products.clip(aim / _CENTRAL, aim * _CENTRAL) - products
            tried = self._corrected(direction, np.maximum(change, -aim * _CENTRAL))
            if not sum(longer := self._lengths(tried)) > 1.01 * sum(lengths):
                break
            direction, lengths = tried, longer
        self._point = self._point.moved(direction, *self._lengths(direction, _STEP))
        if self.gap < self.waypoints[-1].gap / _SPACING:
            self.waypoints.append(self._point)

    def _suits(self, point: Iterate) -> bool:
        """Whether what `point` misses of the rows and the costs is worth less than its gap."""
        form, (columns, rooms, duals, prices) = self._form, point
        if (len(rooms), len(columns), len(duals)) != (*form.limits.shape, len(form.sides)):
            return False
        misses = (
            (form.cost - form.limits.T @ prices - form.equations.T @ duals, columns),
            (form.floors + rooms - form.limits @ columns, prices),
            (form.sides - form.equations @ columns, duals),
        )
        return sum(np.abs(miss) @ np.abs(weight) for miss, weight in misses) <= point.gap

    def _start(self) -> Iterate:
        """Mehrotra's point: the least-squares solutions, shifted well inside the limits."""
        form = self._form
        self._factorise(np.ones(len(form.floors)), 1.0)
        columns = self._newton.solve(np.maximum(form.floors, 0.0) @ form.limits, form.sides)[0]
        moves, duals = self._newton.solve(form.cost, np.zeros(len(form.sides)))
        rooms, prices = form.limits @ columns - form.floors, form.limits @ moves
        rooms, prices = (own + max(-1.5 * own.min(), 1.0) for own in (rooms, prices))
        half = rooms @ prices / 2
        return Iterate(columns, rooms + half / prices.sum(), -duals, prices + half / rooms.sum())

    def _factorise(self, weights: Floats, proximal: float) -> None:
        self._newton.factorise(weights, proximal)
        self._weights = weights

    def _to_feasibility(self, point: Iterate, change: Floats | float) -> Iterate:
        """The direction that meets all rows, and changes the products by `change` times rooms."""
        form, (columns, rooms, duals, prices) = self._form, point
        short = form.floors + rooms - form.limits @ columns
        change = change + self._weights * short
        pull = form.limits.T @ (change + prices) + form.equations.T @ duals - form.cost
        columns, duals = self._newton.solve(pull, form.sides - form.equations @ columns)
        moves = form.limits @ columns
        return Iterate(columns, moves - short, duals, change - self._weights * moves)

    def _corrected(self, direction: Iterate, change: Floats) -> Iterate:
        """`direction`, plus one that changes each product of a room and its price by `change`."""
        form = self._form
        change /= self._point.rooms
        columns, duals = self._newton.solve(form.limits.T @ change, np.zeros(len(form.sides)))
        moves = form.limits @ columns
        change -= self._weights * moves
        total = Iterate(columns, moves, duals, change)
        for own, given in zip(total, direction, strict=True):
            own += given
        return total

    def _products(self, direction: Iterate, primal: float, dual: float) -> Floats:
        rooms = self._point.rooms + primal * direction.rooms
        rooms *= self._point.prices + dual * direction.prices
        return rooms

    def _lengths(self, direction: Iterate, share: float = 1.0) -> tuple[float, float]:
        """The primal and the dual step, at most 1, that go `share` of the way to a limit."""
        primal = -float((direction.rooms / self._point.rooms).min())
        dual = -float((direction.prices / self._point.prices).min())
        return share / max(primal, share), share / max(dual, share)

"""The ties between the engine's arrays and a master problem in Pyomo."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_isparse.core.problem import Cut, Floats, Solution
from pyomo_isparse.core.tolerances import LOOSEST_INTEGRALITY, NO_LIMIT, REACH, SOLVER_SMALLEST
from pyomo_isparse.errors import ModelError
from pyomo_isparse.plugins.transformations.separation import Separator, height

#: Quantities from 1 up to this are kept in their own units.
_LARGEST_PLAIN = 2.0**14


class Estimate(NamedTuple):
    """The master's estimate of a block's value is `unit * variable - offset`."""

    variable: Any
    unit: float = 1.0
    offset: float = 0.0


def unit_for(magnitude: float) -> float:
    """The power of two that brings `magnitude` to where solvers' absolute tolerances suit it."""
    if not 0 < magnitude < math.inf or 1 <= magnitude <= _LARGEST_PLAIN:
        return 1.0
    return 2.0 ** math.floor(math.log2(magnitude if magnitude < 1 else magnitude / _LARGEST_PLAIN))


def legible(coefficients: Floats) -> float:
    """A power of two for a row, so that a solver neither drops nor refuses a coefficient."""
    sizes = np.abs(coefficients[coefficients != 0])
    wanted = min(max(1.0, REACH * SOLVER_SMALLEST / sizes.min()), NO_LIMIT / REACH / sizes.max())
    return 2.0 ** math.floor(math.log2(wanted))


def linear(coefficients: Floats, variables: Iterable[Any]) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs if pair[0]])


def at_least_zero(coefficients: Floats, variables: Iterable[Any]) -> Any:
    return linear(legible(coefficients) * coefficients, variables) >= 0


class Master:
    """Reads points from a Pyomo model, and writes cuts to its ConstraintList `rows`.

    `variables` are the separator's first stage. `estimates` has an entry for each of its blocks,
    or None for a block that the master holds whole, whose optimality cuts it does not need.
    `exact` solves the blocks, if the separator has other costs for them than the model.
    """

    def __init__(
        self,
        separator: Separator,
        variables: Sequence[Any],
        estimates: Sequence[Estimate | None],
        rows: Any,
        exact: Separator | None = None,
    ) -> None:
        self._separator = separator
        self._exact = exact or separator
        self._variables = variables
        self.estimates = estimates
        self.blocks = separator.problem.blocks
        self._rows = rows
        self.written: list[tuple[Cut, Any]] = []
        first = separator.problem.first
        self._mentioned = first.cost != 0
        self._mentioned[first.matrix.indices] = True

    def add(self, cuts: Iterable[Cut]) -> list[Any]:
        """Write `cuts`, and return their constraints."""
        new = [(cut, self._rows.add(row)) for cut in cuts for row in self._relations(cut)]
        for cut, row in new:
            row.activate()  # and with it the list, in case the user has deactivated all of that
            self._mentioned[cut.indices] = True
        self.written += new
        return [row for _, row in new]

    def _relations(self, cut: Cut) -> list[Any]:
        variables = [self._variables[j] for j in cut.indices.tolist()]
        estimate = self.estimates[cut.block]
        if cut.feasibility and cut.coefficients.any():
            factor = legible(cut.coefficients)
            return [linear(factor * cut.coefficients, variables) <= -factor * float(cut.constant)]
        if estimate is None:
            return []
        variable, unit, offset = estimate
        if cut.feasibility:  # no point is feasible, and Pyomo takes no row without a variable
            return [variable >= 1, variable <= 0] if cut.constant > 0 else []
        coefficients = np.append(1.0, -cut.coefficients / unit)
        factor = legible(coefficients)
        body = linear(factor * coefficients, [variable, *variables])
        return [body >= factor * float(cut.constant + offset) / unit]

    def separate(self, tolerance: float = 0.0) -> list[Any]:
        """Add the cuts that the current values violate by more than `tolerance`."""
        if not self.estimates:
            return []
        point = self._point()
        values = np.array([_current(estimate) for estimate in self.estimates])
        units = np.array([1.0 if e is None else e.unit for e in self.estimates])
        # The user may have dropped cuts, which then may come again.
        held = [
            cut for cut, row in self.written if row.active and row.parent_component() is not None
        ]
        cuts = self._separator.cuts(point, values, held, units)
        return self.add(
            cut
            for cut in cuts
            if cut.feasibility or height(cut, point) > values[cut.block] + tolerance
        )

    def fractional(self) -> Any:
        """An integer variable whose value is not, or None."""
        point = self._point()
        off = np.flatnonzero(self._separator.problem.first.integer & (point != point.round()))
        return self._variables[off[0]] if len(off) else None

    def solution(self) -> Solution:
        """The current values, with the blocks' best response to them."""
        if (variable := self.fractional()) is not None:
            raise ModelError(
                f"The integer variable '{variable.name}' has the value {variable.value}. Solve "
                "the master with its integrality before load_recourse()."
            )
        point = self._point()
        solution = self._exact.recourse(point) if self.estimates else Solution(point, [])
        if solution is None:
            raise ModelError(
                "A block is infeasible at the master's current values. Solve the master and call "
                "generate_cut() in turn until it adds nothing; if the master becomes infeasible, "
                "so is the model."
            )
        return solution

    def _point(self) -> Floats:
        first = self._separator.problem.first
        given = np.array([variable.value for variable in self._variables], dtype=float)
        unset = np.isnan(given)
        unknown = all(e is None or e.variable.value is None for e in self.estimates)
        if unknown and self._mentioned.any() and unset[self._mentioned].all():
            raise ModelError(
                f"The variable '{self._variables[self._mentioned.argmax()].name}' has no value. "
                "Solve the master first, and check that it was not infeasible or unbounded."
            )
        point = np.clip(np.where(unset, 0.0, given), first.lower, first.upper)
        # A solver gives no value to a variable that the master does not mention yet.
        arbitrary = ~self._mentioned & np.array([v.stale for v in self._variables], dtype=bool)
        whole = first.integer & (arbitrary | (np.abs(point - point.round()) <= LOOSEST_INTEGRALITY))
        point = np.where(whole, point.round() + 0.0, point)
        for j in np.flatnonzero(unset | arbitrary).tolist():
            point[j] = self._variables[j].value = _within_bounds(self._variables[j], point[j])
        return point


def _within_bounds(variable: Any, value: float) -> float:
    if variable.fixed and variable.value is not None:
        return variable.value
    lower, upper = variable.bounds
    value = value if lower is None else max(value, lower)
    return float(value if upper is None else min(value, upper))


def _current(estimate: Estimate | None) -> float:
    if estimate is None or estimate.variable.value is None:
        return -math.inf
    return estimate.unit * estimate.variable.value - estimate.offset

"""A master problem in Pyomo: its values are read into arrays, and cuts are written as rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_isparse.core.problem import Cut, Floats, Solution, program_blocks
from pyomo_isparse.core.tolerances import LOOSEST_INTEGRALITY, NO_LIMIT, REACH, SOLVER_SMALLEST
from pyomo_isparse.errors import ModelError
from pyomo_isparse.plugins.transformations.separation import CutFinder, RootCuts, height

#: An estimate of a cost between 1 and this is kept in the user's units.
_LARGEST_PLAIN = 2.0**14


class CostEstimate(NamedTuple):
    """The master's estimate of a block's value is `unit * variable - offset`."""

    variable: Any
    unit: float = 1.0
    offset: float = 0.0


class EstimatedBlock(NamedTuple):
    """A block, or a piece of one, with its estimate and the variables that its cost depends on."""

    estimate: CostEstimate
    block: Any
    #: Those of its columns; for a formula, its linking variables.
    variables: list[Any]

    def row(self) -> Any:
        """The inequality that keeps a linear block's cost at or above the estimate.

        It is no equation, with which one solver's presolve was seen to lose the optimum.
        """
        coefficients = np.append(-1.0, self.block.program.cost / self.estimate.unit)
        return at_least_zero(coefficients, [self.estimate.variable, *self.variables])

    def exact_estimate(self, values: Floats) -> float:
        """The value that the estimate's variable should have when the `variables` have these."""
        if program_blocks([self.block]):
            return self.block.program.value(values) / self.estimate.unit
        return float(self.block.function(values[None, :])[0]) / self.estimate.unit


def bounded_estimate(theta: Any, root: RootCuts, k: int) -> CostEstimate:
    """Make `theta` the estimate of block k, with the root's lower bound.

    Its unit is the power of two that brings the block's cost to where solvers' tolerances suit it.
    """
    size, floor, unit = float(root.sizes[k]), float(root.floors[k]), 1.0
    if 0 < size < 1 or _LARGEST_PLAIN < size < math.inf:
        unit = 2.0 ** math.floor(math.log2(size if size < 1 else size / _LARGEST_PLAIN))
    theta.setlb(floor / unit if floor > -math.inf else None)
    return CostEstimate(theta, unit)


def linear(coefficients: Floats, variables: Iterable[Any]) -> Any:
    """The Pyomo expression `coefficients @ variables`, without its zero terms."""
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs if pair[0]])


def at_least_zero(coefficients: Floats, variables: Iterable[Any], constant: float = 0.0) -> Any:
    """The inequality `coefficients @ variables + constant >= 0`.

    It is multiplied by a power of two, so that a solver neither drops nor refuses a coefficient.
    """
    sizes = np.abs(coefficients[coefficients != 0])
    wanted = min(max(1.0, REACH * SOLVER_SMALLEST / sizes.min()), NO_LIMIT / REACH / sizes.max())
    factor = 2.0 ** math.floor(math.log2(wanted))
    return linear(factor * coefficients, variables) >= 0.0 - factor * float(constant)


class PyomoMaster:
    """Reads points from a Pyomo model, and writes cuts to its ConstraintList `rows`.

    `variables` are the finder's first stage. `estimates` has an entry for each of its blocks,
    or None for a block that the master holds whole, whose optimality cuts it does not need.
    `exact` solves the blocks, if the finder has other costs for them than the model.
    """

    def __init__(
        self,
        finder: CutFinder,
        variables: Sequence[Any],
        estimates: Sequence[CostEstimate | None],
        rows: Any,
        exact: CutFinder | None = None,
    ) -> None:
        self._finder = finder
        self._exact = exact or finder
        self._variables = variables
        self.estimates = estimates
        self.blocks = finder.problem.blocks
        self._rows = rows
        self.written: list[tuple[Cut, Any]] = []
        first = finder.problem.first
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
            return [at_least_zero(-cut.coefficients, variables, -cut.constant)]
        if estimate is None:
            return []
        variable, unit, offset = estimate
        if cut.feasibility:  # no point is feasible, and Pyomo takes no row without a variable
            return [variable >= 1, variable <= 0] if cut.constant > 0 else []
        coefficients = np.append(1.0, -cut.coefficients / unit)
        return [
            at_least_zero(coefficients, [variable, *variables], -(cut.constant + offset) / unit)
        ]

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
        cuts = self._finder.violated(point, values, held, units)
        return self.add(
            cut
            for cut in cuts
            if cut.feasibility or height(cut, point) > values[cut.block] + tolerance
        )

    def fractional(self) -> Any:
        """The first integer variable whose value is fractional, or None."""
        point = self._point()
        off = np.flatnonzero(self._finder.problem.first.integer & (point != point.round()))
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
        """The master's values without a solver's rounding. Variables without one are given one."""
        first = self._finder.problem.first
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


def _current(estimate: CostEstimate | None) -> float:
    if estimate is None or estimate.variable.value is None:
        return -math.inf
    return estimate.unit * estimate.variable.value - estimate.offset

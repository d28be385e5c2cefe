"""Whether an answer is right. Every comparison is made in the draft's own units."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from benchmarks.campaign.exact import Point
from benchmarks.campaign.models import build, draw, draw_units

#: What a value may be off by, as a share of the objective's terms, beside the gap that was asked.
_VALUE = 1e-6
#: What a row may be missed by, as a share of its terms in continuous variables.
_ROW = 1e-5
#: What rounding explains, as a share of any term. A big-M or a penalty earns no more than this.
_ROUNDING = 1e-14


class WrongError(Exception):
    """An answer contradicts the exact one."""


class Case:
    """One seed's model, with the exact facts about it."""

    def __init__(self, seed: int, plain: bool = False) -> None:
        self.draft = draw(seed, plain)
        self.units = draw_units(seed, self.draft, plain)
        self.model, self.variables = build(self.draft, self.units)

    def check_status(self, status: str) -> None:
        if status != self.draft.status:
            raise WrongError(f"called {status}, but it is {self.draft.status}")

    def check_bounds(self, bounds: Iterable[float | None]) -> None:
        for bound in bounds if self.draft.status == "optimal" else ():
            if bound is not None and self._excess(bound, self.draft.points[0]) > 0:
                raise WrongError(f"the bound {self._plain(bound)} passes {self._optimum()}")

    def check_value(self, value: float, gap: float) -> None:
        allowed = 1.01 * gap * abs(self._optimum()) + self._slack(self.draft.points[0])
        if not abs(self._plain(value) - self._optimum()) <= allowed:
            raise WrongError(f"the objective is {self._plain(value)}, not {self._optimum()}")

    def check_solution(self, gap: float) -> None:
        """The variables' values are feasible, and optimal to the gap."""
        columns, values = self.draft.columns, []
        for variable, column, factor in zip(
            self.variables, columns, self.units.columns, strict=True
        ):
            if variable.value is None:  # it appears nowhere
                variable.value = (column.lower or 0) * factor
            values.append(variable.value / factor)
            off = abs(values[-1] - round(values[-1])) if column.integer else 0.0
            if max(off, _miss(values[-1], column)) > _ROW:
                raise WrongError(f"{variable.name} is {values[-1]}")
        for number, row in enumerate(self.draft.rows):
            terms = {
                j: a * (round(values[j]) if columns[j].integer else values[j])
                for j, a in row.entries.items()
            }
            allowed = _ROW + sum(
                abs(term) * (_ROUNDING if columns[j].integer else _ROW) for j, term in terms.items()
            )
            if (miss := _miss(math.fsum(terms.values()), row)) > allowed:
                raise WrongError(f"row {number} is missed by {miss}")
        self.check_value(pyo.value(self.model.goal), gap)

    def check_cuts(self) -> None:
        """A transformation's rows hold at the best solution for every first-stage choice."""
        added = self.model.isparse
        pieces = getattr(added, "piece_theta", {})
        for point in self.draft.points if self.draft.status == "optimal" else ():
            for variable, value, factor in zip(
                self.variables, point.values, self.units.columns, strict=True
            ):
                variable.set_value(float(value) * factor, skip_validation=True)
            for theta in (*added.theta.values(), *pieces.values()):
                theta.value = -1e300 if theta.lb is None else theta.lb
            for row in added.cuts.values():
                _raise_theta(row, added.theta, pieces)
            for row in getattr(added, "piece_rows", {}).values():
                _raise_theta(row, added.theta)
            for row in added.epigraph.values():
                _raise_theta(row)
            for goal in added.component_data_objects(pyo.Objective):
                if self._excess(pyo.value(goal), point) > 0:
                    raise WrongError(f"the cuts overrate a solution of cost {float(point.value)}")

    def _plain(self, value: float) -> float:
        return value / self.units.objective

    def _optimum(self) -> float:
        return float(self.draft.points[0].value + self.draft.constant)

    def _slack(self, point: Point) -> float:
        pairs = zip(self.draft.columns, point.values, strict=True)
        terms = sum(abs(float(column.cost * value)) for column, value in pairs)
        return _VALUE * (1 + terms) + _ROUNDING * abs(self.draft.constant)

    def _excess(self, bound: float, point: Point) -> float:
        return self._plain(bound) - float(point.value + self.draft.constant) - self._slack(point)


def _miss(value: float, sides: Any) -> float:
    below = 0.0 if sides.lower is None else sides.lower - value
    return max(below, 0.0 if sides.upper is None else value - sides.upper)


def _raise_theta(row: Any, *thetas: Any) -> None:
    """Give the row's member of `thetas` the value that it asks. A row with none must hold."""
    sign, side = (1, row.lb) if row.has_lb() else (-1, row.ub)
    form = generate_standard_repn(row.body)
    pairs = list(zip(form.linear_coefs, form.linear_vars, strict=True))
    wanted = set(map(id, thetas))
    own = [(a, v) for a, v in pairs if id(v.parent_component()) in wanted]
    others = [(a * v.value, v) for a, v in pairs if id(v.parent_component()) not in wanted]
    miss = sign * (side - form.constant - math.fsum(term for term, _ in others))
    miss -= _ROUNDING * (abs(side) + sum(abs(term) for term, _ in others))
    for a, theta in own:
        theta.value = max(theta.value, miss / abs(a))
    if not own and miss > _VALUE * (1 + sum(abs(t) for t, v in others if not v.is_integer())):
        raise WrongError(f"{row.name} removes a solution, by {miss}")

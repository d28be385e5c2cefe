"""Writes a stage of a model in Pyomo, in one of the many ways that mean the same."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from benchmarks.spellings.models import CONSTANTS, Column, Row, Stage

#: The rows whose lower side is a number that an earlier solve gave.
_CARRIED = ("staff", "carry")


class Writer:
    """Writes one scenario, or the first stage. `rounding` is the most by which a value is off.

    A choice that changes names or a row's scale depends on `seed` alone, as a mean scenario needs.
    For every other seed the rest differ from scenario to scenario.
    """

    def __init__(self, seed: int, scenario: object, rounding: float) -> None:
        self._seed, self._rounding = seed, rounding
        self._rng = random.Random(f"{seed} {scenario if seed % 2 else ''}")

    def common(self, subject: str, *choices: Any) -> Any:
        """A choice that is the same in every scenario."""
        return random.Random(f"{self._seed} {subject}").choice(choices)

    def rounded(self, value: float) -> float:
        """`value` as a solver might have returned it."""
        return value + self._rounding * self._rng.choice([-1, -0.03, 0, 0.03, 1])

    def write(
        self, block: Any, stage: Stage, given: Mapping[str, Any], suffix: str = ""
    ) -> tuple[dict[str, Any], Any]:
        """Add `stage` to `block`, with `suffix` on each name. Returns its variables and its cost.

        `given` has the variables of an earlier stage.
        """
        own = {
            name: self._variable(self._home(block, name), name, suffix, stage.columns[name])
            for name in self._shuffled(stage.columns)
        }
        variables = {**given, **own}
        for name in self._shuffled(stage.rows):
            home = self._home(block, name)
            scale = self.common(f"scale of {name}", 1, 1, 0.5) * self._rng.choice([1, -1])
            row = stage.rows[name]
            if name in _CARRIED:
                row = row._replace(lower=self.rounded(row.lower))
            relation = self._relation(home, _scaled(row, scale), variables)
            home.add_component(name + suffix, pyo.Constraint(expr=relation))
        costs = {name: column.cost for name, column in stage.columns.items()}
        cost = self._sum(block, costs, variables)
        return {name: own[name] for name in stage.columns}, cost

    def _shuffled(self, names: Mapping[str, Any]) -> list[str]:
        return self._rng.sample(list(names), len(names))

    def _home(self, block: Any, name: str) -> Any:
        if not self.common("nested", False, True) or self.common(f"home of {name}", False, True):
            return block
        if block.component("inner") is None:
            block.inner = pyo.Block()
        return block.inner

    def _variable(self, block: Any, name: str, suffix: str, column: Column) -> Any:
        _, lower, upper, integer = column
        variable = pyo.Var(domain=pyo.Integers if integer else pyo.Reals)
        block.add_component(name + suffix, variable)
        copied = name in CONSTANTS and self.common(f"copy of {name}", False, True)
        as_row = upper < math.inf and self.common(f"bound of {name}", False, False, False, True)
        if as_row:
            block.add_component(f"{name}_limit{suffix}", pyo.Constraint(expr=variable <= upper))
        if copied:
            source = pyo.Var()
            block.add_component(f"{name}_source{suffix}", source)
            source.fix(self.rounded(lower))
            tie = self._relation(block, Row(0, {"a": 1, "b": -1}, 0), {"a": variable, "b": source})
            block.add_component(f"{name}_copy{suffix}", pyo.Constraint(expr=tie))
            lower -= self._rng.choice([0, 1])
        elif lower == upper and self._rng.random() < 0.6:
            variable.fix(self.rounded(lower), skip_validation=True)
            return variable
        if lower == 0 and self._rng.random() < 0.5:
            whole = pyo.Binary if upper <= 1 else pyo.NonNegativeIntegers
            variable.domain = whole if integer else pyo.NonNegativeReals
        else:
            variable.setlb(self._number(block, self.rounded(lower) if integer else lower))
        if upper < math.inf and not as_row:
            variable.setub(self._number(block, self.rounded(upper) if integer else upper))
        return variable

    def _relation(self, block: Any, row: Row, variables: Mapping[str, Any]) -> Any:
        lower, terms, upper = row
        if -math.inf < lower < upper < math.inf or self._rng.random() < 0.15:
            sides = [self._number(block, s) if abs(s) < math.inf else None for s in (lower, upper)]
            return sides[0], self._sum(block, terms, variables), sides[1]
        moved = [name for name in terms if self._rng.random() < 0.35]
        left = self._sum(block, {n: a for n, a in terms.items() if n not in moved}, variables)
        right = self._sum(block, {n: -terms[n] for n in moved}, variables)
        side = self._number(block, lower if lower > -math.inf else upper)
        left, right = (left, right + side) if self._rng.random() < 0.7 else (left - side, right)
        if lower == upper:
            return left == right if self._rng.random() < 0.5 else right == left
        return left >= right if lower > -math.inf else left <= right

    def _sum(self, block: Any, terms: Mapping[str, float], variables: Mapping[str, Any]) -> Any:
        """Zero terms are written or left out, so the sum may be empty."""
        zeros, parts = self._rng.random() < 0.5, []
        for name in self._shuffled(terms):
            pieces = self._rng.choice([1, 1, 1, 1, 2])
            factor = self._number(block, terms[name] / pieces)
            parts += [factor * variables[name]] * pieces * bool(zeros or terms[name])
        total = self._rng.choice([sum, pyo.quicksum])(parts)
        return _added(block, pyo.Expression(expr=total)) if self._rng.random() < 0.1 else total

    def _number(self, block: Any, number: float) -> Any:
        if self._rng.random() < 0.85:
            return number
        return _added(block, pyo.Param(initialize=number, mutable=True))


def _scaled(row: Row, scale: float) -> Row:
    lower, upper = sorted([scale * row.lower, scale * row.upper])
    return Row(lower, {name: scale * entry for name, entry in row.terms.items()}, upper)


def _added(block: Any, component: Any) -> Any:
    block.add_component(f"part{len(block.component_map())}", component)
    return component

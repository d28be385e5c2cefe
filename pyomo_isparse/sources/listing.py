"""A model as a file lists it, and the Pyomo components made from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

#: Ends the name of the second row that an LP file's range becomes.
OTHER_SIDE = " (other side)"


@dataclass
class Column:
    name: str
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False


@dataclass
class Row:
    """A row in the terms of MPS. `kind` is N (free), L, G or E; `entries` are by column number."""

    name: str
    kind: str
    entries: dict[int, float] = field(default_factory=dict)
    rhs: float = 0.0
    range: float | None = None

    def sides(self) -> tuple[float, float]:
        """The least and greatest value that the row may take."""
        if self.kind == "N":
            return -math.inf, math.inf
        if self.kind == "E":
            other = self.rhs + (self.range or 0.0)
            return min(self.rhs, other), max(self.rhs, other)
        if self.range is None or math.isinf(self.range):
            return (self.rhs, math.inf) if self.kind == "G" else (-math.inf, self.rhs)
        if self.kind == "G":
            return self.rhs, self.rhs + abs(self.range)
        return self.rhs - abs(self.range), self.rhs


@dataclass
class Listing:
    """The objective is the row `rows[objective]`, less its `rhs`, plus the `products`."""

    name: str
    maximise: bool = False
    objective: int = 0
    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    #: The coefficient of x[i] * x[j], with i <= j.
    products: dict[tuple[int, int], float] = field(default_factory=dict)

    @property
    def sense(self) -> Any:
        return pyo.maximize if self.maximise else pyo.minimize


def build_model(listing: Listing) -> pyo.ConcreteModel:
    """A model with `x[column]`, `rows[row]` and `objective`."""
    model = pyo.ConcreteModel(name=listing.name)
    with PauseGC():
        variables = dict(enumerate(add_variables(model, "x", listing.columns)))
        add_rows(model, listing.rows, variables)
        cost = objective_terms(listing.rows[listing.objective], listing.products, variables)
        model.objective = pyo.Objective(expr=cost, sense=listing.sense)
    return model


def add_variables(block: Any, name: str, columns: Sequence[Column], index: Any = None) -> list[Any]:
    """Add one indexed variable, and return its members. `index` is a Set of the columns' names."""
    component = pyo.Var([column.name for column in columns] if index is None else index)
    block.add_component(name, component)
    variables = list(component.values())
    crossed = {}
    for variable, column in zip(variables, columns, strict=True):
        lower, upper = column.lower, column.upper
        if column.integer and (lower, upper) == (0, 1):
            variable.domain = pyo.Binary
            continue
        if column.integer:
            variable.domain = pyo.Integers
        variable.bounds = (_finite(lower), _finite(upper))
        if lower > upper or (column.integer and upper - lower < 1 and math.ceil(lower) > upper):
            crossed[column.name] = variable >= lower
    if crossed:
        # Pyomo passes on only the variables in use, so an idle one could not make it infeasible.
        block.crossed_bounds = pyo.Constraint(list(crossed), rule=crossed)
    return variables


def add_rows(block: Any, rows: Iterable[Row], variables: Mapping[int, Any]) -> None:
    """Add the constraint `rows`. Rows that allow everything are left out."""
    relations: dict[str, Any] = {}
    for row in rows:
        lower, upper = row.sides()
        if (lower, upper) == (-math.inf, math.inf) or (not row.entries and lower <= 0 <= upper):
            continue
        # Solver interfaces reject a violated row that has no variable.
        body = _linear(row.entries or {next(iter(variables)): 0.0}, variables)
        relations[row.name] = (
            (body, lower) if lower == upper else (_finite(lower), body, _finite(upper))
        )
    block.rows = pyo.Constraint(list(relations), rule=relations)


def objective_terms(
    row: Row, products: Mapping[tuple[int, int], float], variables: Mapping[int, Any]
) -> Any:
    """The expression for an objective row and its quadratic part."""
    linear = _linear(row.entries, variables) - row.rhs if row.entries else 0.0 - row.rhs
    return linear + sum(value * variables[i] * variables[j] for (i, j), value in products.items())


def _linear(entries: Mapping[int, float], variables: Mapping[int, Any]) -> Any:
    return LinearExpression(
        [
            variables[column] if value == 1 else MonomialTermExpression((value, variables[column]))
            for column, value in entries.items()
        ]
    )


def _finite(value: float) -> float | None:
    return None if math.isinf(value) else value

"""A model as a file lists it, and the Pyomo components made from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from scipy.sparse import coo_array, csr_array

from pyomo_isparse.core.model import Model, round_inward
from pyomo_isparse.core.problem import Floats, Ints, Program

#: Ends the name of the second row that an LP file's range becomes.
OTHER_SIDE = " (other side)"


@dataclass(slots=True)
class Column:
    name: str
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False


@dataclass(slots=True)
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

    def model(self) -> Model:
        """The listing as arrays, with every row but the objective."""
        objective, columns = self.rows[self.objective], self.columns
        rows = [row for row in self.rows if row is not objective]
        cost = np.zeros(len(columns))
        cost[list(objective.entries)] = list(objective.entries.values())
        entries = [row.entries for row in rows]
        matrix = csr_array(
            (
                np.fromiter(chain.from_iterable(map(dict.values, entries)), float),
                np.fromiter(chain.from_iterable(entries), np.int64),
                np.cumsum([0, *map(len, entries)]),
            ),
            (len(rows), len(columns)),
        )
        program = Program(
            cost,
            np.array([column.lower for column in columns], float),
            np.array([column.upper for column in columns], float),
            np.array([column.integer for column in columns], bool),
            matrix,
            *np.fromiter(chain.from_iterable(map(Row.sides, rows)), float).reshape(-1, 2).T.copy(),
        )
        first, second = np.array(list(self.products), np.int64).reshape(-1, 2).T
        products = first, second, np.array(list(self.products.values()), float)
        names = [column.name for column in columns], [row.name for row in rows]
        return stated_model(
            program, *names, products, -objective.rhs, self.maximise, objective.entries
        )


def stated_model(
    program: Program,
    columns: Sequence[Any],
    rows: Sequence[Any],
    products: tuple[Ints, Ints, Floats],
    constant: float,
    maximise: bool,
    costless: Iterable[int] = (),
) -> Model:
    """The model whose objective, as its user states it, is `program.cost` plus the next two.

    `products` holds the two columns and the coefficient of each quadratic term. `costless` are
    columns that the objective lists, and which so count as used even at the cost zero.
    """
    sense, (first, second, values) = -1 if maximise else 1, products
    half = coo_array((sense * values, (first, second)), (len(columns), len(columns))).tocsr()
    hessian = half + half.T
    used = (program.cost != 0) | np.greater(
        *round_inward(program.lower, program.upper, program.integer)
    )
    limiting = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    used[program.matrix.indices[np.repeat(limiting, np.diff(program.matrix.indptr))]] = True
    used[list(costless)] = used[hessian.indices] = True
    program = replace(program, cost=sense * program.cost, hessian=hessian if hessian.nnz else None)
    return Model(program, columns, rows, sense * float(constant) + 0.0, sense, used=used)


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

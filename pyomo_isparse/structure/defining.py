"""Decides whether a nonlinear equation, such as `cost == x**2`, only defines a variable.

It then counts as the inequality `cost >= x**2`. That is exact if any solution of the inequality
becomes one of the equation by moving the variable, at no cost and with no harm to a row. The move
may go on through other equations, such as `total == sum(cost)`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Program

#: A move goes on through at most so many equations.
_DEPTH = 4


class Definition(NamedTuple):
    """An equation, the column that it defines, and the sign of that column's move."""

    row: int
    column: int
    direction: int


class Definitions:
    """Chooses a column of `program` for each equation. The `held` columns never move."""

    def __init__(self, program: Program, held: Flags) -> None:
        self._program, self._by_column = program, program.matrix.tocsc()
        self._movable = ~held & ~program.integer & (program.lower < program.upper)
        #: For each equation, the sign of the change that its column makes up for; 0 while unknown.
        self._pushes: dict[int, int] = {}
        self._chosen: list[Definition] = []
        self._hopeless: set[tuple[int, int, int]] = set()

    def in_order(self) -> list[Definition]:
        """The definitions, each before those that use its column."""
        return self._chosen[::-1]

    def absorbs(self, row: int, push: int, depth: int = _DEPTH) -> bool:
        """Whether a column can make up for a change of the sign `push` in the rest of the row."""
        if row in self._pushes or not depth or (row, push, depth) in self._hopeless:
            return self._pushes.get(row) == push
        program, count = self._program, len(self._chosen)
        run = slice(*program.matrix.indptr[row : row + 2])
        columns, directions = program.matrix.indices[run], -push * np.sign(program.matrix.data[run])
        bounds = np.where(directions > 0, program.upper[columns], program.lower[columns])
        fits = self._movable[columns] & (program.cost[columns] * directions <= 0)
        self._pushes[row] = 0
        for at in sorted(np.flatnonzero(fits), key=lambda at: bool(np.isfinite(bounds[at]))):
            definition = Definition(row, int(columns[at]), int(directions[at]))
            if self._harms_no_row(definition, depth):
                self._pushes[row] = push
                self._chosen.append(definition)
                self._movable[definition.column] = False
                return True
            while len(self._chosen) > count:
                undone = self._chosen.pop()
                self._movable[undone.column] = True
                del self._pushes[undone.row]
        del self._pushes[row]
        self._hopeless.add((row, push, depth))
        return False

    def _harms_no_row(self, definition: Definition, depth: int) -> bool:
        matrix, lower, upper = self._by_column, self._program.row_lower, self._program.row_upper
        run = slice(*matrix.indptr[definition.column : definition.column + 2])
        for row, entry in zip(matrix.indices[run].tolist(), matrix.data[run], strict=True):
            push = definition.direction * int(np.sign(entry))
            if row == definition.row or np.isinf(upper[row] if push > 0 else lower[row]):
                continue
            if lower[row] != upper[row] or not self.absorbs(row, push, depth - 1):
                return False
        return True

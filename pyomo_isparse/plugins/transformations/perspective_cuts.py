"""Writes perspective cuts into a Pyomo model, for another solver.

Each convex term gets a variable, and the rows and the objective are written once more, linear in
those. The tilted tangents bound the new variables. The model's own rows stay, and keep it exact.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, Objective, Var
from pyomo.core.base.block import ScalarBlock

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.tangents import Tangents, approximate, linearised
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.curves import VALUE
from pyomo_isparse.core.problem import Program, program_blocks
from pyomo_isparse.core.tolerances import LOOSEST, SOLVER_SMALLEST
from pyomo_isparse.plugins.transformations.pyomo_master import linear
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.perspectives import with_perspectives
from pyomo_isparse.sources.pyomo.reading import Reading
from pyomo_isparse.structure.decomposition import Auxiliary

#: Beside those that bind in the relaxation, each term gets so many tangents over its range.
_SPREAD = 4


class PerspectiveCuts(ScalarBlock):
    """The new variables `parts` and their `rows`, within the generator of a strengthened model."""

    def __init__(self, *, name: str | None = None, doc: str | None = None) -> None:
        super().__init__(name=name, doc=doc)
        #: The whole model with its perspectives, and the variable or the label of each column.
        self._program: Program
        self._columns: list[Any] = []
        #: The columns that `parts` stand for, and the rows of the model as it was read.
        self._new: list[int] = []
        self._height, self._offset, self._sense = 0, 0.0, 1

    @property
    def active(self) -> bool:
        """False while the rows are out of date."""
        rewriting = getattr(self.parent_block(), "_rewriting", None)
        return self._active and (rewriting is None or not rewriting.change_of_data())

    @staticmethod
    def of(reading: Reading, clock: Clock) -> PerspectiveCuts | None:
        """The cuts for a model, or None if no binary switches a convex term off."""
        problem = reading.problem
        blocks = program_blocks(problem.blocks)
        if len(blocks) < len(problem.blocks) or all(block.is_linear for block in blocks.values()):
            return None
        whole = absorb(problem).problem.first
        program = with_perspectives(whole)
        had = 0 if whole.curves is None else whole.curves.has_scale.sum()
        if program.curves is None or program.curves.has_scale.sum() == had:
            return None
        tangents = Tangents.spread(program.curves, _SPREAD)
        with suppress(Stopped, Trouble):
            tangents = tangents.joined(approximate(program, clock, None, LOOSEST).binding)
        cuts = PerspectiveCuts()
        cuts.construct()
        labels = [
            *reading.first_variables,
            *(v for k in blocks for v in reading.block_variables(k)),
        ]
        cuts._program, cuts._height = program, len(whole.row_lower)
        cuts._offset, cuts._sense = problem.offset, problem.sense
        cuts._columns = labels + [None] * (len(program.cost) - len(labels))
        cuts._write(linearised(program, _without_noise(program, tangents.distinct()), 1.0))
        return cuts

    @property
    def changes_objective(self) -> bool:
        return bool(self._program.cost[self._new].any())

    def take_objective(self, generator: Any, objective: Any) -> None:
        """Give `generator` an objective that is held above both the user's and the linear one."""
        generator.total, sense, offset = Var(), self._sense, self._offset
        generator.objective = Objective(expr=generator.total, sense=objective.sense)
        generator.exact = Constraint(expr=sense * (generator.total - objective) >= 0)
        self.rows.add(
            sense * generator.total >= offset + linear(self._program.cost, self._variables())
        )

    def values_at(self, known: Mapping[int, float]) -> list[tuple[Any, float]]:
        """The exact value of each new variable, given those of the other columns by `id`."""
        program, curves = self._program, self._program.curves
        assert curves is not None
        values = np.array(
            [0.0 if one is None else known.get(id(one), 0.0) for one in self._columns]
        )
        # Each row after the model's own defines its last column.
        rows = program.matrix[self._height :].sorted_indices()
        last = rows.indptr[1:] - 1
        rest = program.row_lower[self._height :] - rows @ values
        values[rows.indices[last]] = rest / rows.data[last]
        values[curves.columns[:, VALUE]] = curves.heights(values)
        pairs = list(zip(self.parts.values(), values[self._new].tolist(), strict=True))
        if self.changes_objective:
            pairs.append(
                (self.parent_block().total, self._sense * (self._offset + program.value(values)))
            )
        return pairs

    def _variables(self) -> list[Any]:
        variables = list(self._columns)
        for column, part in zip(self._new, self.parts.values(), strict=True):
            variables[column] = part
        return variables

    def _write(self, relaxation: Program) -> None:
        is_new = np.array([one is None or isinstance(one, Auxiliary) for one in self._columns])
        self._new = np.flatnonzero(is_new).tolist()
        floors = [
            None if floor == -np.inf else floor for floor in relaxation.lower[is_new].tolist()
        ]
        self.parts = Var(range(len(floors)), bounds=lambda _, k: (floors[k], None))
        self.rows = ConstraintList()
        matrix, variables = relaxation.matrix, self._variables()
        for row in np.flatnonzero(abs(matrix) @ is_new).tolist():
            run = slice(*matrix.indptr[row : row + 2])
            body = linear(
                matrix.data[run], map(variables.__getitem__, matrix.indices[run].tolist())
            )
            ends = float(relaxation.row_lower[row]), float(relaxation.row_upper[row])
            lower, upper = (end if np.isfinite(end) else None for end in ends)
            self.rows.add(body == lower if lower == upper else (lower, body, upper))


def _without_noise(program: Program, tangents: Tangents) -> Tangents:
    """The tangents that have no coefficient which a solver would drop."""
    assert program.curves is not None
    sizes = np.abs(program.curves[tangents.curves].tangents(tangents.points)[:2])
    return tangents.only(((sizes == 0) | (sizes > 100 * SOLVER_SMALLEST)).all(axis=0))

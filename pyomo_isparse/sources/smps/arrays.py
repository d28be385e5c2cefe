"""A two-stage core as arrays, into which a scenario's values go at little cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Problem, Program
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.sources.listing import Listing, Row
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.smps.stages import Stages


class Arrays:
    """Whatever no scenario changes is shared by all."""

    def __init__(self, core: Listing, stages: Stages, random: Iterable[Place]) -> None:
        self._core, self._sense = core, -1 if core.maximise else 1
        entries = {(i, j): a for i, row in enumerate(core.rows) for j, a in row.entries.items()}
        entries |= {(p.row, p.column): p.value(core) for p in random if p.part == "entry"}  # type: ignore[misc]
        self._places = {place: at for at, place in enumerate(entries)}
        self._entries = np.array(list(entries.values()), float)
        self._pattern = tuple(np.array(list(entries), int).reshape(-1, 2).T)
        kept = np.array([row.kind != "N" for row in core.rows])
        self._rows = [np.flatnonzero(kept & (np.array(stages.rows) == t)) for t in (0, 1)]
        self._columns = [np.flatnonzero(np.array(stages.columns) == t) for t in (0, 1)]
        #: The first stage's variables.
        self.names = tuple(core.columns[j].name for j in self._columns[0])
        self._integer = np.array([column.integer for column in core.columns])
        self._bounds = np.array([(column.lower, column.upper) for column in core.columns]).T
        self._sides = np.array([row.sides() for row in core.rows]).T
        self._first, self._block = self._built(self._entries, self._bounds, self._sides)

    def problem(self, values: Mapping[Place, float]) -> Problem:
        entries, bounds, sides = self._entries, self._bounds, self._sides.copy()
        rows: dict[int, Row] = {}
        for place, value in values.items():
            if place.row is None:
                bounds = bounds.copy() if bounds is self._bounds else bounds
                bounds[int(place.part == "upper"), place.column] = value
            elif place.column is None:
                row = rows.setdefault(place.row, replace(self._core.rows[place.row]))
                setattr(row, place.part, value)
                sides[:, place.row] = row.sides()
            else:
                entries = entries.copy() if entries is self._entries else entries
                entries[self._places[place.row, place.column]] = value
        first, block, (early, late) = self._first, self._block, self._rows
        same = (sides[:, early] == self._sides[:, early]).all()
        if same and entries is self._entries and bounds is self._bounds:
            program = replace(block.program, row_lower=sides[0, late], row_upper=sides[1, late])
            block = replace(block, program=program)
        else:
            first, block = self._built(entries, bounds, sides)
        constant = -rows.get(self._core.objective, self._core.rows[self._core.objective]).rhs
        return Problem(first, [block], self._sense * constant, self._sense)

    def _built(
        self, entries: np.ndarray, bounds: np.ndarray, sides: np.ndarray
    ) -> tuple[Program, Block]:
        matrix = csr_array((entries, self._pattern), (sides.shape[1], bounds.shape[1]))
        matrix.eliminate_zeros()
        whole = Program(
            self._sense * matrix[[self._core.objective]].toarray()[0],
            np.where(self._integer, np.ceil(bounds[0] - INTEGRALITY), bounds[0]),
            np.where(self._integer, np.floor(bounds[1] + INTEGRALITY), bounds[1]),
            self._integer,
            matrix,
            sides[0],
            sides[1],
        )
        first, second = (
            whole.part(columns, rows, matrix[rows][:, columns])
            for rows, columns in zip(self._rows, self._columns, strict=True)
        )
        technology = matrix[self._rows[1]][:, self._columns[0]]
        linking = np.unique(technology.indices).astype(np.int64)
        return first, Block("", linking, second, technology[:, linking])

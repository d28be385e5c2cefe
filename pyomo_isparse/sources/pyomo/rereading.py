"""Reads again the parts of a linear model that have parameters whose values change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyomo.common.numeric_types import native_types
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.sources.pyomo.columns import Columns, read_limits
from pyomo_isparse.sources.pyomo.flattening import Flattened
from pyomo_isparse.sources.pyomo.objective import read_objective
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.rows import RowReader


class Rereader:
    """`first` is what `flatten` made of `model`. `uses` counts the evaluations of the parameters
    that will change, which shows the rows that have them."""

    def __init__(
        self, model: object, first: Flattened, uses: Callable[[], int], clock: Clock
    ) -> None:
        self._flat, self._clock = first.model, clock
        self._columns, flat = Columns(Outline(model), clock), first.model
        self._columns.of(flat.columns)  # those declared outside the model

        def varies(read: Callable[..., object], *arguments: object) -> bool:
            before = uses()
            read(*arguments)
            return uses() > before

        reader = RowReader(self._columns, clock)
        self._rows = np.flatnonzero([varies(reader.read, [row]) for row in flat.rows])
        self._constraints = [flat.rows[i] for i in self._rows.tolist()]
        starts = flat.program.matrix.indptr
        runs = (np.arange(starts[i], starts[i + 1]) for i in self._rows)
        self._entries = np.concatenate([np.empty(0, np.int64), *runs])
        self._objective = first.objective
        if first.objective is None or not varies(
            read_objective, first.objective, self._columns, clock
        ):
            self._objective = None
        bounds = [(one._lb.__class__, one._ub.__class__) for one in flat.columns]
        self._bounded = np.flatnonzero([not native_types.issuperset(own) for own in bounds])
        if flat.used is not None:
            self._bounded = self._bounded[flat.used[self._bounded]]

    def read(self) -> Model | None:
        """The model with today's values, or None if those have changed more than its numbers."""
        flat, clock = self._flat, self._clock
        program, matrix, offset = flat.program, flat.program.matrix, flat.offset
        reader = RowReader(self._columns, clock)
        reader.read(self._constraints)
        if reader.terms or not np.array_equal(reader.indices, matrix.indices[self._entries]):
            return None
        if not np.array_equal(reader.coefficients, matrix.data[self._entries]):
            entries = _patched(matrix.data, self._entries, reader.coefficients)
            matrix = csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        changes = {
            "matrix": matrix,
            "row_lower": _patched(program.row_lower, self._rows, reader.lower),
            "row_upper": _patched(program.row_upper, self._rows, reader.upper),
        }
        if self._objective is not None:
            _, offset, columns, costs, terms = read_objective(self._objective, self._columns, clock)
            if terms or (flat.used is not None and not flat.used[columns].all()):
                return None
            changes["cost"] = np.bincount(columns, costs, len(program.cost)).astype(float)
        if len(own := self._bounded):
            lower, upper, _, _ = read_limits(flat.columns, own, clock)
            changes["lower"] = _patched(program.lower, own, lower[own])
            changes["upper"] = _patched(program.upper, own, upper[own])
        return replace(flat, program=replace(program, **changes), offset=offset)


def _patched(old: np.ndarray, places: np.ndarray, values: object) -> np.ndarray:
    new = old.copy()
    new[places] = values
    return new

"""Lays the arrays of many blocks end to end, as `kernels/blocks.py` takes them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.reductions.implied import Recourse


def inner_rows(program: Program) -> np.ndarray:
    """The rows that the simplex needs: those with several columns and a finite side."""
    sided = (program.row_lower > -np.inf) | (program.row_upper < np.inf)
    return (np.diff(program.matrix.indptr) > 1) & sided


class Packer:
    """Holds each array only once, however many blocks have it."""

    def __init__(self) -> None:
        self._parts: tuple[list[np.ndarray], list[np.ndarray]] = [], []
        self._ends = [0, 0]
        self._starts: dict[int, int] = {}
        self._inner: dict[tuple[int, bytes], list[int]] = {}

    def place(self, linking: Ints, recourse: Recourse, cost: Floats) -> list[int]:
        """Add a block's arrays, and return its line of `PackedBlocks.places` up to `OWN_STATES`."""
        program, inner = recourse.program, inner_rows(recourse.program)
        key = id(program.matrix), inner.tobytes()
        if key not in self._inner:
            kept = np.flatnonzero(inner)
            rows = program.matrix[kept]
            self._inner[key] = [*self._matrix(rows), *self._matrix(rows.tocsc()), self._start(kept)]
        bounds = program.lower, program.upper
        vectors = cost, *bounds, recourse.step, program.row_lower, program.row_upper
        return [
            *(len(cost), len(inner), len(linking), int(inner.sum())),
            *self._matrix(program.matrix),
            *self._matrix(recourse.technology),
            *self._inner[key],
            *map(self._start, (recourse.switch, linking, program.integer, *vectors)),
        ]

    def arrays(self) -> tuple[np.ndarray, Floats]:
        return np.concatenate(self._parts[0], dtype=np.int32), np.concatenate(self._parts[1])

    def _matrix(self, matrix: csr_array) -> list[int]:
        return [self._start(part) for part in (matrix.indptr, matrix.indices, matrix.data)]

    def _start(self, array: Any) -> int:
        if id(array) not in self._starts:
            kind = int(array.dtype.kind == "f")
            self._starts[id(array)] = self._ends[kind]
            self._ends[kind] += len(array)
            self._parts[kind].append(array)
        return self._starts[id(array)]

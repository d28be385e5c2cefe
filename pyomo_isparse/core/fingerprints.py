"""Digests of a problem's parts, which are the same on every machine.

Checkpoints store them, so a change here makes every saved cut look out of date.
"""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

if TYPE_CHECKING:
    from pyomo_isparse.core.problem import Problem, Program


def digest(*parts: Any) -> bytes:
    """SHA-256 of bytes, numbers, arrays and matrices. Numbers count by value, not by type."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, csr_array):
            part = digest(part.shape, part.indptr, part.indices, part.data)
        elif not isinstance(part, bytes):
            part = (np.asarray(() if part is None else part, float) + 0.0).astype("<f8").tobytes()
        state.update(len(part).to_bytes(8, "little"))
        state.update(part)
    return state.digest()


def of_constraints(program: Program) -> bytes:
    """A digest of everything in `program` but its objective."""
    columns = program.lower, program.upper, program.integer
    curves = () if program.curves is None else (program.curves.columns, program.curves.numbers)
    return digest(*columns, program.matrix, program.row_lower, program.row_upper, *curves)


def of_problem(problem: Problem) -> bytes:
    """A digest that tells two readings of a model apart."""
    first, blocks = problem.first, (block.fingerprint() for block in problem.blocks)
    return digest(problem.sense, problem.offset, first.cost, of_constraints(first), *blocks)


class Digests:
    """Digests arrays and matrices, reading each only once however many blocks share it."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[bytes, Any]] = {}

    def __call__(self, *parts: Any) -> bytes:
        for part in parts:
            if id(part) not in self._known:
                self._known[id(part)] = digest(part), part
        return b"".join(self._known[id(part)][0] for part in parts)

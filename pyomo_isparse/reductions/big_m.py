"""Room for the digits that a big-M costs the side of its row.

`y >= d - M (1 - x)` is stored as `y - M x >= d - M`, whose side has lost the last digits of d. If
another row holds y at d, the two may then conflict. So such a side moves outward by its rounding.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Floats, Program
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.core.tolerances import EPSILON, TAME

#: A side has not been rounded if it and its big-M need few binary digits, as whole numbers do: the
#: second number beyond those that cancel, but within the other two.
_SHORTEST, _BEYOND, _SHORT = 33, 12, 44


def widened(program: Program) -> Program:
    """`program` is scaled."""
    if not _steep(program.matrix):
        return program
    return _widened(program, *_reach(program.matrix, program))


def widened_block(block: Block, first: Program) -> Block:
    program, technology = block.program, block.technology
    if not _steep(program.matrix) and not _steep(technology):
        return block
    entries = technology.data, block.linking[technology.indices], technology.indptr
    links = csr_array(entries, (technology.shape[0], len(first.cost)))
    own = _reach(program.matrix, program)
    least, most = np.add(own, _reach(links, first))
    return replace(block, program=_widened(program, least, most))


def _steep(matrix: csr_array) -> bool:
    return bool(np.abs(matrix.data).max(initial=0.0) > TAME)


def _reach(matrix: csr_array, program: Program) -> tuple[Floats, Floats]:
    """The least and the most that the steep entries of integer columns add to each row."""
    steep = matrix.data * ((np.abs(matrix.data) > TAME) & program.integer[matrix.indices])
    entries = csr_array((steep, matrix.indices, matrix.indptr), matrix.shape)
    return activity_range(entries, program.lower, program.upper)


def _widened(program: Program, least: Floats, most: Floats) -> Program:
    """`least` and `most` are what the big-Ms can add to each row."""

    def room(side: Floats, extreme: Floats) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            left = np.abs(side - extreme)
            few = np.clip(np.ceil(np.log2(np.abs(side) / left)) + _BEYOND, _SHORTEST, _SHORT)
            digits = np.frexp([side, extreme])[0] * 2.0**few
            rounded = (digits != np.round(digits)).any(axis=0)
            cancels = (left > 0) & (TAME * left < np.abs(side)) & rounded
        return np.where(cancels, 2 * EPSILON * np.abs(side), 0.0)

    lower, upper = program.row_lower, program.row_upper
    return replace(
        program, row_lower=lower - room(lower, least), row_upper=upper + room(upper, most)
    )

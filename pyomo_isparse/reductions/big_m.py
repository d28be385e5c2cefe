"""Room for the digits that a big-M costs the side of its row.

`y >= d - M (1 - x)` is stored as `y - M x >= d - M`, whose side has lost the last digits of d. If
another row holds y at d, the two may then conflict. So such a side moves outward by its rounding.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Floats, Ints, Program
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.core.tolerances import EPSILON, TAME

#: A side has not been rounded if it and its big-M fit in few binary digits, as whole numbers do.
#: Few means `_SPARE_DIGITS` more than those that cancel, but within `_FEW_DIGITS`.
_SPARE_DIGITS, _FEW_DIGITS = 12, (33, 44)


def widened(program: Program) -> Program:
    """The scaled `program`, with each side moved outward by what a big-M has rounded off it."""
    if not _is_steep(program.matrix):
        return program
    return _widened(program, *_big_m_range(program.matrix, program))


def widened_block(block: Block, first: Program) -> Block:
    """The same for a block, whose big-Ms may also be on integers of the `first` stage."""
    program, technology = block.program, block.technology
    if not _is_steep(program.matrix) and not _is_steep(technology):
        return block
    linked = _big_m_range(technology, first, block.linking)
    least, most = np.add(_big_m_range(program.matrix, program), linked)
    return replace(block, program=_widened(program, least, most))


def _is_steep(matrix: csr_array) -> bool:
    return bool(np.abs(matrix.data).max(initial=0.0) > TAME)


def _big_m_range(
    matrix: csr_array, owner: Program, columns: Ints | slice = slice(None)
) -> tuple[Floats, Floats]:
    """The least and the most that big-Ms add to each row. `owner` has the matrix's `columns`."""
    big = (np.abs(matrix.data) > TAME) & owner.integer[columns][matrix.indices]
    entries = csr_array((matrix.data * big, matrix.indices, matrix.indptr), matrix.shape)
    return activity_range(entries, owner.lower[columns], owner.upper[columns])


def _widened(program: Program, least: Floats, most: Floats) -> Program:
    """Widen the sides that all but cancel against the `least` or `most` that big-Ms add."""

    def room(side: Floats, extreme: Floats) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            left = np.abs(side - extreme)
            few = np.clip(np.ceil(np.log2(np.abs(side) / left)) + _SPARE_DIGITS, *_FEW_DIGITS)
            digits = np.frexp([side, extreme])[0] * 2.0**few
            rounded = (digits != np.round(digits)).any(axis=0)
            cancels = (left > 0) & (TAME * left < np.abs(side)) & rounded
        return np.where(cancels, 2 * EPSILON * np.abs(side), 0.0)

    lower, upper = program.row_lower, program.row_upper
    return replace(
        program, row_lower=lower - room(lower, least), row_upper=upper + room(upper, most)
    )

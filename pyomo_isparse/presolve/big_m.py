"""Room for the digits that a big-M costs the side of its row.

`y >= d - M (1 - x)` is stored as `y - M x >= d - M`, whose side has lost the last digits of d. If
another row holds y at d, the two may then conflict. So such a side moves outward by its rounding.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.presolve.magnitudes import activity_range
from pyomo_isparse.problem import Block, Floats, Program
from pyomo_isparse.tolerances import EPSILON, TAME

#: A side that needs no more binary digits than this, as a whole number does, has not been rounded.
_SHORT = 44


def widened(program: Program) -> Program:
    """`program` is scaled."""
    if not _steep(program.matrix):
        return program
    return _widened(program, *activity_range(program.matrix, program.integer, program))


def widened_block(block: Block, first: Program) -> Block:
    program, technology = block.program, block.technology
    if not _steep(program.matrix) and not _steep(technology):
        return block
    entries = technology.data, block.linking[technology.indices], technology.indptr
    links = csr_array(entries, (technology.shape[0], len(first.cost)))
    own = activity_range(program.matrix, program.integer, program)
    least, most = np.add(own, activity_range(links, first.integer, first))
    return replace(block, program=_widened(program, least, most))


def _steep(matrix: csr_array) -> bool:
    return bool(np.abs(matrix.data).max(initial=0.0) > TAME)


def _widened(program: Program, least: Floats, most: Floats) -> Program:
    """`least` and `most` are what the integer columns can add to each row."""

    def room(side: Floats, extreme: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            left, digits = np.abs(side - extreme), np.frexp(side)[0] * 2.0**_SHORT
            cancels = (left > 0) & (TAME * left < np.abs(side)) & (digits != np.round(digits))
        return np.where(cancels, 2 * EPSILON * np.abs(side), 0.0)

    lower, upper = program.row_lower, program.row_upper
    return replace(
        program, row_lower=lower - room(lower, least), row_upper=upper + room(upper, most)
    )

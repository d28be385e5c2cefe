"""Other ways to write the same block."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Program


def as_written(block, rng):
    return block


def rescaled(block, rng):
    """Rows negated and scaled, continuous columns scaled, and both in another order."""
    p = block.program
    height, width = p.matrix.shape
    rows = rng.choice([-3.0, -1.0, 0.7, 10.0], height)
    units = np.where(p.integer, 1.0, rng.choice([0.3, 1.0, 8.0], width))
    down, across = rng.permutation(height), rng.permutation(width)
    sides = np.sort([p.row_lower * rows, p.row_upper * rows], axis=0)[:, down]
    matrix = (rows[:, None] * p.matrix.toarray() * units)[down][:, across]
    columns = (
        part[across] for part in (p.cost * units, p.lower / units, p.upper / units, p.integer)
    )
    technology = csr_array((rows[:, None] * block.technology.toarray())[down])
    return replace(
        block, program=Program(*columns, csr_array(matrix), *sides), technology=technology
    )


def with_slacks(block, rng):
    """Each row `<=` is an equation with a column of its own."""
    p = block.program
    rows = np.flatnonzero(capped := (p.row_lower == -np.inf) & (p.row_upper < np.inf))
    extra = np.eye(len(p.row_lower))[:, rows]
    program = Program(
        *(np.append(part, np.zeros(len(rows))) for part in (p.cost, p.lower)),
        np.append(p.upper, np.full(len(rows), np.inf)),
        np.append(p.integer, np.zeros(len(rows), bool)),
        csr_array(np.hstack([p.matrix.toarray(), extra])),
        np.where(capped, p.row_upper, p.row_lower),
        p.row_upper,
    )
    return replace(block, program=program)


def bounds_as_rows(block, rng):
    p, (_, links) = block.program, block.technology.shape
    width = len(p.cost)
    program = Program(
        p.cost,
        np.full(width, -np.inf),
        np.full(width, np.inf),
        p.integer,
        csr_array(np.vstack([p.matrix.toarray(), np.eye(width)])),
        np.append(p.row_lower, p.lower),
        np.append(p.row_upper, p.upper),
    )
    technology = csr_array(np.vstack([block.technology.toarray(), np.zeros((width, links))]))
    return replace(block, program=program, technology=technology)


SPELLINGS = [as_written, rescaled, with_slacks, bounds_as_rows]

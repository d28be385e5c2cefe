"""More binaries for the first stage, and the rows that tie them to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.problem import Floats, Ints, Problem, Program


def with_binaries(
    problem: Problem, count: int, rows: list[tuple[Ints, Floats, float, float]]
) -> Problem:
    """Each row is its columns, its entries and its sides."""
    first, old = problem.first, problem.first.matrix
    ends = old.nnz + np.cumsum([len(row[0]) for row in rows], dtype=np.int64)
    entries = (
        np.concatenate([old.data, *(row[1] for row in rows)]),
        np.concatenate([old.indices, *(row[0] for row in rows)]),
        np.append(old.indptr, ends),
    )
    program = Program(
        np.append(first.cost, np.zeros(count)),
        np.append(first.lower, np.zeros(count)),
        np.append(first.upper, np.ones(count)),
        np.append(first.integer, np.ones(count, bool)),
        csr_array(entries, (old.shape[0] + len(rows), old.shape[1] + count)),
        np.append(first.row_lower, [row[2] for row in rows]),
        np.append(first.row_upper, [row[3] for row in rows]),
    )
    units = problem.units._replace(columns=np.append(problem.units.columns, np.ones(count)))
    return replace(problem, first=program, scaled=units)

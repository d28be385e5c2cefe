"""Turns the rows of scenarios to point the same way, so that their mean has a meaning.

A row and its negative say the same, and Pyomo stores either: `0 == y` becomes `y == 0`. An
inequality has one way that can be agreed on, with its limit above. An equation or a range has none,
so its way is told from the numbers that keep their size from scenario to scenario.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import PRECISION


def turned(program: Program, signs: Floats) -> Program:
    """`program` with each row times its sign, 1 or -1."""
    matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
    data = matrix.data * np.repeat(signs, np.diff(matrix.indptr))
    return replace(
        program,
        matrix=csr_array((data, matrix.indices, matrix.indptr), matrix.shape),
        row_lower=np.where(signs > 0, lower, -upper),
        row_upper=np.where(signs > 0, upper, -lower),
    )


def row_signs(programs: Sequence[Program]) -> np.ndarray:
    """For each program, the sign for each row. It is 0 where the row could point either way.

    The programs have the same columns and rows.
    """
    signs = np.array([np.where(p.row_upper == np.inf, -1, 1).astype(np.int8) for p in programs])
    two_sided = np.zeros(signs.shape[1], bool)
    for program in programs:
        two_sided |= np.isfinite(program.row_lower) & np.isfinite(program.row_upper)
    lead = programs[0].matrix
    matrices = {id(program.matrix): program.matrix for program in programs}.values()
    varying = np.diff(lead.indptr) == 0
    for matrix in matrices:
        varying |= np.diff((matrix != lead).indptr) > 0
    # Where the entries are the same everywhere, the rows point the same way as they stand.
    signs[:, two_sided] = 1
    doubtful = np.flatnonzero(two_sided & varying)
    entries = csr_array(vstack([program.matrix[doubtful] for program in programs], format="csr"))
    lowers = np.array([program.row_lower[doubtful] for program in programs])
    uppers = np.array([program.row_upper[doubtful] for program in programs])
    for k, row in enumerate(doubtful):
        own = entries[k :: len(doubtful)]
        table = own[:, np.unique(own.indices)].toarray()
        signs[:, row] = _signs_of_row(table, lowers[:, k], uppers[:, k])
    return signs


def _signs_of_row(entries: Floats, lower: Floats, upper: Floats) -> Floats:
    """One row's sign in each scenario, or zeros. `entries` has a line for each scenario."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    if (~below & ~above).any():
        return np.ones(len(lower))  # the mean row has no limits either
    middle = np.where(below & above, lower, 0.0) + np.where(below & above, upper, 0.0)
    numbers = np.column_stack([entries, middle])
    sizes, pattern = np.abs(numbers), np.sign(numbers)
    present = sizes > 0
    steady = ((sizes >= (1 - PRECISION) * sizes.max(axis=0)) | ~present).all(axis=0)
    steady &= present.sum(axis=0) > 1
    entry, always = np.arange(numbers.shape[1]) < entries.shape[1], steady & present.all(axis=0)
    # The best evidence first: data that is not random cannot change its sign.
    witnesses = [always & entry, steady & entry, always & ~entry, entry, ~entry]

    signs = np.where(below & above, 0.0, np.where(above, 1.0, -1.0))
    if not signs.any():
        signs[present.sum(axis=1).argmax()] = 1.0
    while (unknown := (signs == 0) & present.any(axis=1)).any():
        known = pattern * signs[:, None]
        votes = pattern[unknown] * np.sign(known.max(axis=0) + known.min(axis=0))
        heard = next((votes[:, some] for some in witnesses if votes[:, some].any()), None)
        if heard is None or ((heard > 0).any(axis=1) & (heard < 0).any(axis=1)).any():
            return np.zeros(len(signs))
        found = np.sign(heard.sum(axis=1))
        # A steady side alone does not outweigh all the entries.
        agreement = votes[:, entry] * found[:, None]
        if ((agreement < 0).any(axis=1) & ~(agreement > 0).any(axis=1)).any():
            return np.zeros(len(signs))
        signs[unknown] = found
    return np.where(signs == 0, 1.0, signs)

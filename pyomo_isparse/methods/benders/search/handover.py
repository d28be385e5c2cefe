"""The master as a MIP for another solver, whose bounds come without a proof.

Such a solver is given only numbers that its tolerances can handle. At any others `Trouble` is
raised, and our own tree takes over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.problem import Program
from pyomo_isparse.core.tolerances import MASTER_DUAL, SOLVER_SMALLEST, TAME
from pyomo_isparse.masters.layout import CutRows
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.reductions.advice import has_well_scaled_rows


def handed_over(state: State) -> Program:
    """The master with the cuts that its LP holds."""
    bare, held = state.master.layout.program(), state.master.program()
    cost, sizes = np.abs(bare.cost), np.abs(bare.matrix.data)
    faint = (cost > 0) & (cost < 10 * MASTER_DUAL)
    unseen = cost[faint] @ (bare.upper - bare.lower)[faint]
    if unseen > 100 * MASTER_DUAL or ((sizes > 0) & (sizes <= SOLVER_SMALLEST)).any():
        raise Trouble("the first stage has coefficients below its tolerances")
    if cost.max() > TAME or not has_well_scaled_rows(bare.matrix):
        raise Trouble("the first stage has coefficients too far apart for its tolerances")
    fixed = len(bare.row_lower)
    lower = held.row_lower[fixed:]
    cuts = without_tiny_entries(
        CutRows(held.matrix[fixed:], lower, np.zeros(len(lower), np.int64)), bare
    )
    program = replace(held, matrix=bare.matrix, row_lower=bare.row_lower, row_upper=bare.row_upper)
    return program.with_rows(cuts.matrix, cuts.lower, held.row_upper[fixed:])


def without_tiny_entries(rows: CutRows, master: Program) -> CutRows:
    """`rows` without the entries that a solver would drop, and weakened by their worst case."""
    sizes = np.abs(rows.matrix.data)
    if sizes.max(initial=0.0) > TAME:
        raise Trouble("a cut is too steep for its tolerances")
    tiny = np.flatnonzero((sizes > 0) & (sizes <= SOLVER_SMALLEST))
    if not len(tiny):
        return rows
    matrix = rows.matrix.copy()
    values, columns = matrix.data[tiny], matrix.indices[tiny]
    worst = values * np.where(values > 0, master.upper[columns], master.lower[columns])
    owners = np.searchsorted(matrix.indptr, tiny, side="right") - 1
    matrix.data[tiny] = 0.0
    matrix.eliminate_zeros()
    return CutRows(matrix, rows.lower - np.bincount(owners, worst, len(rows.lower)), rows.keys)

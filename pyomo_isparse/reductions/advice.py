"""Whether a program's numbers are too far apart for solvers, and what a modeller can do about it.

Give these functions scaled programs, since odd units do no harm.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Flags, Floats, Problem, Program, program_blocks
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.reductions.absorbing import joined


def is_well_scaled(program: Program) -> bool:
    """Whether the costs, bounds and rows all suit a MIP solver's tolerances."""
    wide = _has_penalties(program) or _has_far(program.lower, program.upper)
    return not wide and has_well_scaled_rows(program.matrix)


def has_well_scaled_rows(matrix: csr_array) -> bool:
    """Whether no coefficient dwarfs another in its row."""
    return not _steep_entries(matrix).any()


def has_big_m(problem: Problem) -> bool:
    """Whether an integer variable has a coefficient that dwarfs another in its row."""
    return bool(_steep_integers(_whole(problem)).any())


def remedy(problem: Problem) -> str:
    """A sentence of advice after rounding errors have defeated a solve, on what `problem` has."""
    whole = _whole(problem)
    integers = _steep_integers(whole)
    present = {
        "big-Ms": integers.any(),
        "largest coefficients": not integers.all(),
        "penalties": _has_penalties(whole),
        "far bounds": _has_far(whole.lower, whole.upper, whole.row_lower, whole.row_upper),
    }
    if kinds := [kind for kind, found in present.items() if found]:
        return f"Lower the model's {' and '.join(kinds)}, which no change of units can shrink."
    return "Its numbers look harmless, so try another solver, or a wider rel_gap."


def _whole(problem: Problem) -> Program:
    return joined(problem.first, list(program_blocks(problem.blocks).values()))


def _steep_entries(matrix: csr_array) -> Flags:
    """For each stored entry, whether it dwarfs another in its row."""
    sizes, lengths = np.abs(matrix.data), np.diff(matrix.indptr)
    least = np.minimum.reduceat(np.where(sizes > 0, sizes, np.inf), matrix.indptr[:-1][lengths > 0])
    return sizes > TAME * np.repeat(least, lengths[lengths > 0])


def _steep_integers(program: Program) -> Flags:
    """For each entry that dwarfs another in its row, whether its variable is an integer."""
    return program.integer[program.matrix.indices[_steep_entries(program.matrix)]]


def _has_penalties(program: Program) -> bool:
    costs = np.abs(program.cost[(program.cost != 0) & (program.lower < program.upper)])
    return bool(costs.max(initial=0.0) > TAME * costs.min(initial=np.inf))


def _has_far(*limits: Floats) -> bool:
    sizes = np.abs(np.concatenate(limits))
    return bool((sizes[sizes < np.inf] > TAME**2).any())

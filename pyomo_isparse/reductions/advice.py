"""What a modeller can do about the numbers that make a problem hard to solve accurately."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_isparse.core.problem import Block, Flags, Floats, Problem, entry_rows
from pyomo_isparse.core.tolerances import TAME


def remedy(problem: Problem) -> str:
    """A sentence of advice for a solve that rounding errors have defeated.

    It names only what `problem` has. Give a scaled problem, since odd units do no harm.
    """
    blocks = [block for block in problem.blocks if isinstance(block, Block)]
    programs = [problem.first, *(block.program for block in blocks)]
    steep = _steep_entries(problem)
    costs = np.concatenate([p.cost[p.lower < p.upper] for p in programs])
    limits = [side for p in programs for side in (p.lower, p.upper, p.row_lower, p.row_upper)]
    present = {
        "big-Ms": steep.any(),
        "largest coefficients": not steep.all(),
        "penalties": _sizes(costs).max(initial=0.0) > TAME * _sizes(costs).min(initial=np.inf),
        "far bounds": _sizes(np.concatenate(limits)).max(initial=0.0) > TAME**2,
    }
    if kinds := [kind for kind, found in present.items() if found]:
        return f"Lower the model's {' and '.join(kinds)}, which no change of units can shrink."
    return "Its numbers look harmless, so try another solver, or a wider rel_gap."


def has_big_m(problem: Problem) -> bool:
    """Whether an integer variable has a coefficient that dwarfs another in its row."""
    return bool(_steep_entries(problem).any())


def _steep_entries(problem: Problem) -> Flags:
    """For each coefficient that dwarfs another in its row, whether its variable is an integer."""
    first = problem.first
    found = [_steep(first.matrix, first.integer)]
    for block in problem.blocks:
        if isinstance(block, Block):
            rows = csr_array(hstack([block.program.matrix, block.technology], format="csr"))
            integer = np.concatenate([block.program.integer, first.integer[block.linking]])
            found.append(_steep(rows, integer))
    return np.concatenate(found)


def _steep(matrix: csr_array, integer: Flags) -> Flags:
    sizes, rows = np.abs(matrix.data), entry_rows(matrix)
    least = np.full(matrix.shape[0], np.inf)
    np.minimum.at(least, rows, np.where(sizes > 0, sizes, np.inf))
    return integer[matrix.indices[sizes >= TAME * least[rows]]]


def _sizes(numbers: Floats) -> Floats:
    return np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])

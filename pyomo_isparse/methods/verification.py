"""The last look at a solution, on the user's own rows and in the user's own units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.core.problem import Floats, Problem, Program, Solution, origin_of, program_blocks
from pyomo_isparse.core.tolerances import FEASIBILITY, ZERO


def violated_part(original: Problem, presolved: Problem, solution: Solution) -> str | None:
    """The part whose rows `solution` misses, if any. Stand-ins for blocks are passed over.

    The search has checked all this after presolve, so a flaw means that presolve's units hid it.
    """
    errors = _errors(original.first, solution.first, presolved.units.columns)
    if not _holds(original.first, solution.first, errors):
        return "the first stage"
    for index, block in program_blocks(original.blocks).items():
        values, scaled = solution.recourse[index], presolved.blocks[index]
        program, shift = block.program, block.technology @ solution.first[block.linking]
        if program.violation(values, shift) > FEASIBILITY:
            own = _errors(program, values, origin_of(scaled).units.columns)
            if not _holds(
                program, values, own, shift, abs(block.technology) @ errors[block.linking]
            ):
                return f"block {block.name}"
    return None


def _errors(program: Program, values: Floats, units: Floats) -> Floats:
    """How far a continuous value may be off for its size, and how far as noise in its unit."""
    return np.column_stack([np.abs(values), units]) * ZERO * ~program.integer[:, None]


def _holds(
    program: Program,
    values: Floats,
    errors: Floats,
    shift: Floats | float = 0.0,
    linked: Floats | float = 0.0,
) -> bool:
    """Whether `values` satisfy the rows, once each row has room for the `errors` of its terms.

    In a large row `FEASIBILITY` is under the last digit. But no noise may hide a side.
    """
    rounding, noise = (abs(program.matrix) @ errors + linked).T

    def room(side: Floats) -> Floats:
        return rounding + np.where(side == 0, noise, np.minimum(noise, FEASIBILITY * np.abs(side)))

    lower, upper = program.row_lower, program.row_upper
    eased = replace(program, row_lower=lower - room(lower), row_upper=upper + room(upper))
    return eased.violation(values, shift) <= FEASIBILITY

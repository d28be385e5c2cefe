"""The last look at a solution, on the user's own rows and in the user's own units."""

from __future__ import annotations

from dataclasses import replace

from pyomo_isparse.problem import Block, Floats, Problem, Program, Solution
from pyomo_isparse.tolerances import FEASIBILITY, ZERO


def flaw(problem: Problem, solution: Solution) -> str | None:
    """The part whose rows `solution` misses, if any. Stand-ins for blocks are passed over.

    The search has checked all this after presolve, so a flaw means that presolve's units hid it.
    """
    if not _holds(problem.first, solution.first, 0.0, 0.0):
        return "the first stage"
    loose = abs(solution.first) * ~problem.first.integer
    for block, values in zip(problem.blocks, solution.recourse, strict=True):
        if isinstance(block, Block):
            links, technology = block.linking, block.technology
            shift = technology @ solution.first[links]
            if block.program.violation(values, shift) > FEASIBILITY and not _holds(
                block.program, values, shift, abs(technology) @ loose[links]
            ):
                return f"block {block.name}"
    return None


def _holds(program: Program, values: Floats, shift: Floats | float, terms: Floats | float) -> bool:
    """Large rows get a share of their continuous `terms`, as they do after scaling."""
    room = ZERO * (terms + abs(program.matrix) @ (abs(values) * ~program.integer))
    eased = replace(program, row_lower=program.row_lower - room, row_upper=program.row_upper + room)
    return eased.violation(values, shift) <= FEASIBILITY

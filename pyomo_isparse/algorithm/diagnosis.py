"""Who is at fault when a model is infeasible."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.clock import Clock
from pyomo_isparse.presolve.absorbing import absorb
from pyomo_isparse.problem import Block, Problem, Program, Status


def blame(problem: Problem, clock: Clock) -> str:
    """Name a part that is infeasible on its own. This takes about as long as the solve, at most."""
    allowance = Clock(min(clock.remaining(), max(2.0, clock.elapsed())))
    if _infeasible(problem.first, allowance):
        return "The first-stage constraints and bounds have no solution." if problem.blocks else ""
    for index, block in enumerate(problem.blocks):
        if not allowance.remaining() or not clock.remaining():
            return ""
        alone = replace(problem, blocks=[problem.blocks[index]])
        if isinstance(block, Block) and _infeasible(absorb(alone, [0]).problem.first, allowance):
            return f"Block {block.name} is infeasible, whatever the first stage chooses."
    return "Each block is feasible alone, but no first-stage choice suits them all."


def _infeasible(program: Program, clock: Clock) -> bool:
    costless = replace(program, cost=np.zeros_like(program.cost), hessian=None)
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return True
    backend = HighsBackend(costless, clock)
    return backend.solve_mip(1.0, 1.0).status is Status.INFEASIBLE

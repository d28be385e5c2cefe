"""Keeps penalties out of the rows that `isparse.strengthen` leaves for another solver.

That solver lets a shortage sit at -1e-7. Times a penalty in a row, this outweighs the real costs,
and the solver loses the optimum. Any costs give valid cuts for a row with those same costs, so the
row and its cuts are made with the penalties lowered.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.core.problem import Block, Cut, Floats, FunctionBlock, Problem, origin_of
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.plugins.transformations.separation import Root

#: A penalty is lowered until one scaled unit of its column costs this many times its whole block.
_CAP = 100.0
#: The most that a row's costs may span, as the other solver sees them: in the user's units.
WIDEST = 1000 * TAME


def span(block: Block) -> float:
    """The ratio of the block's largest cost to its smallest."""
    costs = np.abs(block.program.cost[block.program.cost != 0])
    return float(costs.max() / costs.min()) if len(costs) else 1.0


def has_penalties(scaled: Problem) -> bool:
    """Whether any cost is far above the small ones, after presolve or as it is written."""
    return any(
        block.program.cost.max(initial=0.0) > TAME or span(given) > WIDEST
        for block in scaled.blocks
        if isinstance(block, Block) and isinstance(given := origin_of(block).block, Block)
    )


def capped(scaled: Problem, problem: Problem, sizes: Floats, keeping_large: bool) -> Problem:
    """`problem` with costs that fit in a row. `sizes` are those of its blocks' costs.

    Where the costs are still too far apart as they are written, the largest are lowered; or, with
    `keeping_large`, the smallest are dropped.
    """
    blocks: list[Block | FunctionBlock] = []
    for block, twin, size in zip(problem.blocks, scaled.blocks, sizes, strict=True):
        if isinstance(block, Block) and twin.origin is not None:
            program = block.program
            most = _CAP * size / twin.origin.units.columns
            cost = np.where(program.lower >= 0, np.minimum(program.cost, most), program.cost)
            used, ratio = np.abs(cost[cost != 0]), WIDEST / 10
            if keeping_large:
                cost = np.where(np.abs(cost) * ratio < used.max(initial=0.0), 0.0, cost)
            else:
                cost = cost.clip(
                    -ratio * used.min(initial=np.inf), ratio * used.min(initial=np.inf)
                )
            block = replace(block, program=replace(program, cost=cost))
        blocks.append(block)
    return replace(problem, blocks=blocks)


def is_cheaper(lowered: Problem, problem: Problem) -> bool:
    """Whether no solution costs more than it did, so that a bound on `lowered` is one on both."""
    for new, old in zip(lowered.blocks, problem.blocks, strict=True):
        if isinstance(new, Block) and isinstance(old, Block):
            change = new.program.cost - old.program.cost
            if (change > 0).any() or (old.program.lower[change < 0] < 0).any():
                return False
    return True


def is_steep(cut: Cut, scaled: Problem, root: Root) -> bool:
    """Whether a cut, in the user's units, is more likely to mislead a solver than to help it."""
    slopes = np.abs(cut.coefficients) * scaled.units.columns[cut.indices]
    return bool(slopes.max(initial=0.0) > TAME * (1 if cut.feasibility else root.sizes[cut.block]))

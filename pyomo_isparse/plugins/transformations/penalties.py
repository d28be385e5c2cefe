"""Keeps penalties out of the rows that `isparse.strengthen` leaves for another solver.

That solver lets a shortage sit at -1e-7. Times a penalty in a row, this outweighs the real costs,
and the solver loses the optimum. Any costs give valid cuts for a row with those same costs, so the
row and its cuts are made with the penalties lowered.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_isparse.core.problem import AnyBlock, Floats, Problem, Status, origin_of, program_blocks
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.transformations.separation import CutFinder, RootCuts
from pyomo_isparse.reporting.monitor import Monitor

#: A penalty is lowered until one scaled unit of its column costs this many times its whole block.
_CAP = 100.0
#: The most that a row's costs may span, as the other solver sees them: in the user's units.
_WIDEST = 1000 * TAME


def fits_a_row(block: AnyBlock) -> bool:
    """Whether the block's cost can stand in a constraint without misleading a solver."""
    return block.is_linear and not _has_wide_costs(block)


def has_penalties(scaled: Problem) -> bool:
    """Whether any cost is far above the small ones, after presolve or as it is written."""
    return any(
        block.program.cost.max(initial=0.0) > TAME or _has_wide_costs(origin_of(block).block)
        for block in program_blocks(scaled.blocks).values()
    )


def root_without_penalties(plain: CutFinder, settings: Settings, monitor: Monitor) -> RootCuts:
    """Run the root with the penalties lowered, after the true one has shown how large costs get."""
    options, problem, root = settings.options, plain.problem, plain.solve_root(monitor, True)
    if root.status not in (Status.OPTIMAL, Status.ROOT_ONLY):
        return root
    # Lower costs may leave the model unbounded, as in a CVaR whose tail has become cheap.
    for keeping_large in False, True:
        cheaper = _lowered(plain.scaled, problem, root.sizes, keeping_large)
        quiet = Monitor(replace(options, tee=False, logfile=None))
        quiet.clock = monitor.clock
        with monitor.phase("cuts"):
            lowered = CutFinder(cheaper, settings).solve_root(quiet, True)
        if lowered.status is not Status.FAILED:
            break
    report, bound, sense = monitor.report, quiet.report.bound, problem.sense
    if bound is not None and report.bound is not None and _is_cheaper(cheaper, problem):
        report.bound = report.root_bound = sense * max(sense * report.bound, sense * bound)
    return lowered._replace(status=root.status) if lowered.status is Status.OPTIMAL else lowered


def _has_wide_costs(block: Any) -> bool:
    costs = np.abs(block.program.cost[block.program.cost != 0])
    return bool(costs.max(initial=0.0) > _WIDEST * costs.min(initial=np.inf))


def _lowered(scaled: Problem, problem: Problem, sizes: Floats, keeping_large: bool) -> Problem:
    """`problem` with costs that fit in a row. `sizes` are those of its blocks' total costs.

    Where the costs are still too far apart as they are written, the largest are lowered; or, with
    `keeping_large`, the smallest are dropped.
    """
    blocks, ratio = list(problem.blocks), _WIDEST / 10
    for k, block in program_blocks(blocks).items():
        program, most = block.program, _CAP * sizes[k] / origin_of(scaled.blocks[k]).units.columns
        cost = np.where(program.lower >= 0, np.minimum(program.cost, most), program.cost)
        used = np.abs(cost[cost != 0])
        if keeping_large:
            cost = np.where(np.abs(cost) * ratio < used.max(initial=0.0), 0.0, cost)
        else:
            limit = ratio * used.min(initial=np.inf)
            cost = cost.clip(-limit, limit)
        blocks[k] = replace(block, program=replace(program, cost=cost))
    return replace(problem, blocks=blocks)


def _is_cheaper(lowered: Problem, problem: Problem) -> bool:
    """Whether no solution costs more than it did, so that a bound on `lowered` is one on both."""
    new = program_blocks(lowered.blocks)
    for k, old in program_blocks(problem.blocks).items():
        change = new[k].program.cost - old.program.cost
        if (change > 0).any() or (old.program.lower[change < 0] < 0).any():
            return False
    return True

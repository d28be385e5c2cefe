"""The optimum and the duals of the LP that is left when a solution's integers are fixed.

A block's own duals will not do: they are degenerate just where a link binds. The model's duals are
the combination of the blocks' that the multipliers of the master's cuts give.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.tangents import solve_convex
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import (
    Floats,
    Minorant,
    Problem,
    Program,
    Solution,
    Status,
    program_blocks,
)
from pyomo_isparse.core.tolerances import BLOCK_DUAL, FEASIBILITY, PRECISION, ZERO
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.kernels.blocks import solve_block
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.masters.layout import Layout
from pyomo_isparse.masters.proof import with_right_signs
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.steps import presolve

#: With more nonzeros than this the LP is solved block by block, in at most so many passes.
_LARGE, _PASSES = 100_000, 300
#: The first step away from the solution, as a share of each value.
_STEP = 0.01


class Priced(NamedTuple):
    """In the user's units. `duals` has an entry for each row."""

    solution: Solution
    duals: Solution
    #: What the solution has gained on the one that was given.
    gain: float


def price(problem: Problem, solution: Solution, clock: Clock) -> Priced:
    """Return the duals that the solve gave, or else solve the LP for them.

    Raises `Trouble` if that LP cannot be solved reliably.
    """
    if solution.duals is not None:
        return Priced(solution, solution.duals, 0.0)
    linear = program_blocks(problem.blocks)
    blocks = [
        replace(block, program=with_integers_fixed(block.program, solution.recourse[k]))
        for k, block in linear.items()
    ]
    fixed = with_integers_fixed(problem.first, solution.first)
    scaled = presolve(replace(problem, first=fixed, blocks=blocks), clock)
    whole, found = absorb(scaled), None
    large = sum(block.program.matrix.nnz for block in blocks) > _LARGE and len(blocks) > 1
    if large and all(block.is_linear for block in blocks):
        found = _by_blocks(scaled, solution.first / scaled.units.columns, clock)
    first, own, duals = whole.restore_scaled(*(found or _whole(whole.problem.first, clock)))
    assert duals is not None
    gain = problem.first.value(solution.first) - problem.first.value(first)
    recourse, rows = list(solution.recourse), [np.empty(0)] * len(problem.blocks)
    for (k, block), values, prices in zip(linear.items(), own, duals.recourse, strict=True):
        gain += block.program.value(recourse[k]) - block.program.value(values)
        recourse[k], rows[k] = values, prices
    return Priced(Solution(first, recourse), Solution(duals.first, rows), gain)


def with_integers_fixed(program: Program, values: Floats) -> Program:
    if not program.integer.any():
        return program
    lower, upper = (
        np.where(program.integer, np.round(values), b) for b in (program.lower, program.upper)
    )
    return replace(program, lower=lower, upper=upper, integer=np.zeros(len(values), bool))


def _whole(program: Program, clock: Clock) -> tuple[Floats, Floats]:
    """Return the optimal values and duals of the extensive form, from one solver."""
    unit, values, duals = cost_unit(program), None, None
    if program.curves is None:
        backend = HighsBackend(program.in_cost_unit(unit), clock)
        if backend.solve_lp(afresh=True) is Status.OPTIMAL:
            values, duals = backend.values(), backend.duals() * unit
    if program.is_linear:
        guess = None if values is None or duals is None else (values, duals)
        _, values, duals, _ = solve_carefully(program, clock, guess=guess)
    elif values is None or program.violation(values) > FEASIBILITY:
        _, values, duals, _ = solve_convex(program, clock)
    if values is None or duals is None:
        raise Trouble("the LP with the integers fixed could not be solved reliably")
    return values, duals


def _by_blocks(problem: Problem, centre: Floats, clock: Clock) -> tuple[Floats, Floats] | None:
    """Return the extensive form's values and duals by Benders cuts, or None if they stall.

    Each cut remembers its multipliers. The master stays in a box, which moves until it is slack.
    """
    first, count = problem.first, len(problem.blocks)
    bare = Layout(first, np.arange(count), CutPool(count)).program()
    master = pricing_master(bare, clock)
    options = Options(presolve=False, threads=1)
    with closing(ThreadTeam(dict(enumerate(problem.blocks)), first, options, clock)) as team:
        if pays(solve_block, math.inf):
            team.compile()
        sources: list[tuple[int, Floats]] = []
        columns, radius = np.append(centre, np.full(count, -np.inf)), _STEP * (1 + np.abs(centre))
        duals, pressed = np.empty(0), True
        for _ in range(_PASSES):
            point, thetas = np.split(columns, [len(centre)])
            cuts = [cut for cut in team.map(_cut, point, thetas) if cut is not None]
            if not cuts and not pressed:
                break
            if cuts:
                sources += [(index, multipliers) for index, _, multipliers in cuts]
                master.add_rows(*plane_rows(problem, [cut[:2] for cut in cuts]))
            else:
                centre, radius = point, 4 * radius
            box = np.maximum(first.lower, centre - radius), np.minimum(first.upper, centre + radius)
            free = np.full(count, np.inf)
            master.set_bounds(np.append(box[0], -free), np.append(box[1], free))
            if master.solve_lp() is not Status.OPTIMAL:
                return None
            columns, duals = master.values(), master.duals()
            point = columns[: len(centre)]
            low = (point <= box[0]) & (box[0] > first.lower)
            pressed = bool((low | ((point >= box[1]) & (box[1] < first.upper))).any())
        else:
            return None
        found = team.map(_solution, point)
    if len(solved := [own for own in found if own is not None]) < count:
        return None
    own_rows, weights = np.split(duals, [len(first.row_lower)])
    rows = [np.zeros(b.technology.shape[0]) for b in program_blocks(problem.blocks).values()]
    for (index, multipliers), weight in zip(sources, weights, strict=True):
        rows[index] += max(weight, 0.0) * multipliers
    own_rows = with_right_signs(first, own_rows)
    return np.concatenate([point, *solved]), np.concatenate([own_rows, *rows])


def _cut(block: Epigraph, point: Floats, thetas: Floats) -> tuple[int, Minorant, Floats] | None:
    value, plane = block.oracle.relaxed(point[block.linking])
    if value < math.inf and value - PRECISION * abs(value) - 10 * ZERO <= thetas[block.index]:
        return None
    return block.index, plane, block.oracle.multipliers(plane)


def _solution(block: Epigraph, point: Floats) -> Floats | None:
    block.oracle.relaxed(point[block.linking])
    found = block.oracle.attained(point[block.linking])
    return None if found is None else found.columns


def pricing_master(program: Program, clock: Clock) -> HighsBackend:
    """HiGHS on a master whose duals go to the user."""
    return HighsBackend(
        program, clock, dual_feasibility_tolerance=BLOCK_DUAL, primal_feasibility_tolerance=ZERO
    )


def plane_rows(
    problem: Problem, cuts: list[tuple[int, Minorant]]
) -> tuple[csr_array, Floats, Floats]:
    """Planes, each with its block's index, as rows of a master that has a theta for each block."""
    width = len(problem.first.cost)
    columns = [np.append(problem.blocks[k].linking, width + k) for k, _ in cuts]
    entries = np.concatenate([np.append(-cut.slope, not cut.feasibility) for _, cut in cuts])
    parts = entries, np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    matrix = csr_array(parts, (len(cuts), width + len(problem.blocks)))
    return matrix, np.array([cut.constant for _, cut in cuts]), np.full(len(cuts), np.inf)

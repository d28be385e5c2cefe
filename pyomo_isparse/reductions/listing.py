"""All solutions of a small integer block that may be optimal somewhere."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Floats, Problem, Program
from pyomo_isparse.core.tolerances import CANCELLATION, TAME, ZERO
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.plain import plain
from pyomo_isparse.reductions.sides import Links

#: No block is listed that has more columns, or more partial solutions at any step.
_WIDEST, _LONGEST = 64, 2000


class Listing(NamedTuple):
    """A solution is feasible where `expressions @ x >= needs`, with x the block's links."""

    solutions: Floats
    costs: Floats
    #: The largest entry of each is 1 or -1.
    expressions: Floats
    needs: Floats
    rewrite: Rewrite

    def columns(self, solution: int, point: Floats | None = None) -> Floats:
        """The block's own columns. Without the links' values, its slacks may be wrong."""
        point = np.zeros(self.expressions.shape[1]) if point is None else point
        return self.rewrite.back(self.solutions[solution], point)


def list_blocks(problem: Problem, indices: Sequence[int], clock: Clock) -> dict[int, Listing]:
    """Those of these blocks that can be listed."""
    listings = {}
    for index in indices:
        clock.check()
        block = problem.blocks[index]
        assert isinstance(block, Block)
        tame = np.abs(block.technology.data).max(initial=0.0) <= TAME
        if tame and (listing := listed(block, Links.of(block, problem.first))) is not None:
            listings[index] = listing
    return listings


def listed(block: Block, links: Links) -> Listing | None:
    """None unless the block is small, feasible somewhere, and integer but for its slacks."""
    if not block.is_linear or len(block.program.cost) > _WIDEST:
        return None
    rewrite = plain(block, links)
    program, technology = rewrite.block.program, rewrite.block.technology.toarray()
    matrix, linked = program.matrix.toarray(), technology.any(axis=1)
    loose = np.flatnonzero(~program.integer)
    entries = matrix[:, loose] != 0
    if (entries.sum(axis=0) != 1).any() or (entries.sum(axis=1) > ~linked).any():
        return None
    solutions = _enumerated(program, matrix, *_reach(technology, links.lower, links.upper))
    if solutions is None or not len(solutions):
        return None
    for column, row in zip(loose, np.nonzero(entries.T)[1], strict=True):
        rest = solutions @ matrix[row]
        ends = [
            (side[row] - rest) / matrix[row, column]
            for side in (program.row_lower, program.row_upper)
        ]
        wish = -np.copysign(np.inf, program.cost[column]) if program.cost[column] else 0.0
        best = np.clip(wish, np.minimum(*ends), np.maximum(*ends))
        solutions[:, column] = best.clip(program.lower[column], program.upper[column])
        if not np.isfinite(solutions[:, column]).all():
            return None
    activity = solutions @ matrix.T
    below, above = linked & (program.row_lower > -np.inf), linked & (program.row_upper < np.inf)
    expressions = np.vstack([technology[below], -technology[above]])
    needs = np.hstack(
        [(program.row_lower - activity)[:, below], (activity - program.row_upper)[:, above]]
    )
    sizes = np.abs(expressions).max(axis=1)
    expressions, needs = expressions / sizes[:, None] + 0.0, needs / sizes
    needs = np.maximum(needs, _reach(expressions, links.lower, links.upper)[0])
    costs = solutions @ program.cost
    if len(costs) ** 2 * len(sizes) > 10 * _LONGEST**2:
        return None
    order = np.lexsort((*needs.T, costs))
    beaten = np.triu((needs[order, None] <= needs[order]).all(axis=2), 1).any(axis=0)
    kept = order[~beaten]
    return Listing(solutions[kept], costs[kept], expressions, needs[kept], rewrite)


def _reach(matrix: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each row can add up to."""
    with np.errstate(invalid="ignore"):
        ends = np.where(matrix == 0, 0.0, [matrix * lower, matrix * upper])
    return ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)


def _enumerated(program: Program, matrix: Floats, least: Floats, most: Floats) -> Floats | None:
    """The integer columns' values that the rest, and the links, could make feasible."""
    lower, upper = program.lower.copy(), program.upper.copy()
    found = np.zeros((1, len(lower)))
    for column in [*np.flatnonzero(program.integer), None]:
        if column is not None:
            if not len(found) * (upper[column] - lower[column] + 1) <= 2 * _LONGEST:
                return None
            values = np.arange(lower[column], upper[column] + 1)
            found = np.repeat(found, len(values), axis=0)
            found[:, column] = np.resize(values, len(found))
            lower[column] = upper[column] = 0.0
        low, high = _reach(matrix, lower, upper)
        activity, room = found @ matrix.T, ZERO + CANCELLATION * (np.abs(found) @ np.abs(matrix.T))
        fits = (activity + low + least - room <= program.row_upper) & (
            activity + high + most + room >= program.row_lower
        )
        found = found[fits.all(axis=1)]
    return found if len(found) <= _LONGEST else None

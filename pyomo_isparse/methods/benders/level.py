"""The level method with interior points, for blocks that are pieces of time.

Such a first stage has hundreds of continuous columns. The master's optimum jumps between far
vertices there, where storage is full or empty and the cuts say little. So each pass is at a central
point among those that the cuts value under a level, between the bound and the best value.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.elastic import ElasticOracle
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Flags, Floats, Status
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.state import State

#: The level is this share of the gap above the bound.
_LEVEL = 0.5
#: The level set is drawn with so many cuts for each piece.
_CUTS = 25
#: The method gives up if so many passes do not halve the gap.
_PATIENCE = 60
#: A relaxation of the integers is solved to this relative gap.
ROUGH = 1e-3
#: A node is left once its own gap is under this share of the search's.
_SETTLED = 0.3


class OutOfPasses(Exception):
    """The level method needs more passes than it was allowed."""


class _Pass(NamedTuple):
    """A point, its objective with the slacks' cost, and what each piece pays of that cost."""

    point: Floats
    value: float
    paid: Floats


class LevelMethod:
    """Makes passes over the pieces at central points, and stiffens slacks that are too cheap."""

    def __init__(self, state: State) -> None:
        self._state = state

    def descend(
        self, node: Box | None = None, start: Floats | None = None, passes: float = math.inf
    ) -> bool:
        """Narrow the gap at the root, or in a `node` whose integers are fixed.

        The first pass is at any `start`. Returns whether the pool or the incumbent has changed.
        Raises `OutOfPasses` after that many `passes`.
        """
        state, progress = self._state, self._state.progress
        box = node or Box(state.first.lower, state.first.upper)
        integral = bool((box.lower == box.upper)[state.first.integer].all())
        before = state.pool.received, progress.objective
        best = _Pass(box.lower, math.inf, np.zeros(state.pool.blocks))
        if start is not None:
            best = self._evaluate(start, integral)
        gaps, stuck = list[float](), False
        while True:
            changed = (state.pool.received, progress.objective) != before
            target = min(best.value, progress.objective)
            aim = math.inf if stuck else target
            if node is None:
                relaxed: MasterOptimum | None = state.solve_root_lp(aim)
            else:
                relaxed = state.master.solve(*node, progress.cutoff, target=aim)
            if relaxed is None or relaxed.bound >= progress.cutoff:
                return changed
            gap = target - relaxed.bound
            if not integral and gap <= ROUGH * progress.magnitude:
                return changed
            if (
                node
                and changed
                and gap < _SETTLED * (progress.objective - progress.bound) < math.inf
            ):
                return changed
            if best.value <= target and self._slack_is_too_cheap(best, gap):
                state.team.map(_stiffen, best.paid > 0)
                best, gaps = self._evaluate(best.point, integral), []
                continue
            gaps.append(gap)
            if (passes := passes - 1) < 0:
                raise OutOfPasses
            if len(gaps) > _PATIENCE and not gap < 0.5 * gaps[-_PATIENCE]:
                raise Trouble("the pieces' cuts have stopped closing the gap")

            inside = None if stuck else self._inside(relaxed.bound, target, box)
            point, cuts = relaxed.point if inside is None else inside, state.pool.received
            found = self._evaluate(point, integral)
            best = found if found.value < best.value else best
            if found.value < target:
                if relaxed.bound > -math.inf:  # or else the point may be absurdly far
                    state.rescale(point, state.pool.estimates(point))
                state.set_tolerance(found.value, share=0.002)
            stuck = state.pool.received == cuts and not found.value < target
            if stuck and inside is None:
                if relaxed.bound > -math.inf:
                    return changed
                state.master.widen()

    def _slack_is_too_cheap(self, best: _Pass, gap: float) -> bool:
        """Whether the method is closing in on a point that uses slack."""
        closed = gap < 0.1 * self._state.progress.allowed(best.value)
        return bool(best.paid.any() and (closed or best.paid.sum() > 2 * gap))

    def _evaluate(self, point: Floats, integral: bool) -> _Pass:
        state = self._state
        if integral and state.first.violation(point) <= SOLVER_PRIMAL:
            value = state.relaxed_objective(point)
        else:
            value = state.total(point, state.passes.relax(point)[0])
        return _Pass(point, value, np.array(state.team.map(_penalty)))

    def _inside(self, bound: float, target: float, box: Box) -> Floats | None:
        """A central point of the level set, if HiGHS finds one. No bound rests on it.

        An interior-point method ends at such a point when it has no costs and no crossover.
        """
        state, layout = self._state, self._state.master.layout
        gap = target - bound if target < math.inf else ROUGH * state.progress.magnitude
        if not 0 < gap < math.inf:
            return None
        program = layout.program()
        if (cuts := layout.single_rows(_CUTS * layout.count)) is not None:
            program = program.with_rows(cuts.matrix, cuts.lower, np.full(len(cuts.lower), np.inf))
        level = np.array([bound + _LEVEL * gap - state.offset]) / layout.unit
        level_set = replace(
            program.with_rows(csr_array(program.cost[None]), np.array([-np.inf]), level),
            lower=np.append(box.lower, program.lower[layout.width :]),
            upper=np.append(box.upper, program.upper[layout.width :]),
        ).without_costs()
        backend = HighsBackend(level_set, state.monitor.clock, solver="ipx", run_crossover="off")
        if backend.solve_lp() is not Status.OPTIMAL:
            return None
        point = backend.values()[: layout.width]  # where rows leave no room, it is a hair off
        point = np.where(point < box.lower + SOLVER_PRIMAL, box.lower, point)
        return np.where(point > box.upper - SOLVER_PRIMAL, box.upper, point)


def _penalty(block: Epigraph) -> float:
    return cast(ElasticOracle, block.oracle).penalty


def _stiffen(block: Epigraph, wanted: Flags) -> None:
    if wanted[block.index]:
        cast(ElasticOracle, block.oracle).stiffen()

"""Cuts and plans from the central path of the whole model, for blocks that are pieces of time.

Cuts that are made one point at a time need ever more passes as a piece's links grow. The duals of
an interior-point method give each piece a plane at once, and together those planes close the gap.
They are made and used as any others, so the master proves the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from pyomo_isparse.backends.blas import one_blas_thread
from pyomo_isparse.backends.interior.curved import CurvedPath
from pyomo_isparse.backends.interior.newton import Lost
from pyomo_isparse.backends.interior.path import CentralPath
from pyomo_isparse.blocks.elastic import ElasticOracle
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Problem, Program, Solution, program_blocks
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.methods.benders.level import ROUGH
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.warm_start import WarmStart
from pyomo_isparse.reductions.absorbing import absorb

#: The iterate is handed over whenever its gap has fallen by this factor, and at each last step.
_FALL = 10
#: The path is left when its own gap is this share of the one that it has failed to prove.
_FUTILE = 1e-3


class CentralCuts:
    """Follows central paths, pools the planes along them, and offers their plans."""

    def __init__(self, problem: Problem, state: State, warm: WarmStart | None = None) -> None:
        self._state, self._whole, self._warm = state, absorb(problem), warm or WarmStart()
        self._unit = problem.units.objective
        widths = [len(state.first.cost), *(block.width for block in problem.blocks)]
        self._labels = np.repeat(np.arange(-1, len(problem.blocks)), widths)
        counts = [
            len(block.program.curves or ()) for block in program_blocks(problem.blocks).values()
        ]
        self._curve_ends = np.cumsum(counts)
        #: The first stage of the last path's last plan, if it had one.
        self.point: Floats | None = None
        #: The steps of the longest path so far.
        self.steps = 0

    def follow(self, node: Box | None = None, suffices: Callable[[], bool] = lambda: True) -> bool:
        """Solve the root's relaxation, or a `node` whose integers are fixed.

        Returns whether the master's bound there is now close enough, and the work `suffices` too.
        """
        program, self.point = self._whole.problem.first, None
        if node is not None:
            rest = len(node.lower)
            lower, upper = map(np.append, node, (program.lower[rest:], program.upper[rest:]))
            program = replace(program, lower=lower, upper=upper, integer=0 * program.integer > 0)
        warm, path = self._warm if node is None else WarmStart(), None
        earlier = [iterate.with_costs_times(1 / self._unit) for iterate in warm.iterates]
        warm.iterates = []
        try:
            # Without an optimum, the iterates overflow.
            with one_blas_thread(), np.errstate(all="ignore"):
                if program.is_linear:
                    path = CentralPath(program, self._labels, earlier)
                else:
                    path = CurvedPath(program, self._labels)
                closed = self._walk(path, program, node, suffices)
        except Lost as lost:
            if path is not None and path.is_warm:
                return self.follow(node, suffices)
            if node is None:
                self._state.monitor.say(f"The interior-point method ends: {lost}.")
            return False
        warm.iterates = [iterate.with_costs_times(self._unit) for iterate in path.waypoints]
        return closed

    def _walk(
        self, path: CentralPath, program: Program, node: Box | None, suffices: Callable[[], bool]
    ) -> bool:
        state, progress, clock = self._state, self._state.progress, self._state.monitor.clock
        relaxed, due = bool(program.integer.any()), math.inf
        steps = 0
        while True:
            try:
                clock.check()
            except Stopped:
                if clock.interrupted or clock.elapsed() >= clock.limit:  # and not by a race
                    with clock.overtime():
                        self._hand_over(program, path, node)
                raise
            path.step()
            steps += 1
            self.steps = max(self.steps, steps)
            size = abs(value := state.offset + path.value)
            wanted = max(progress.allowed(value), ROUGH * size * relaxed)
            if path.gap <= max(min(due, size / _FALL), wanted):
                bound = self._hand_over(program, path, node)
                close = bound >= progress.cutoff or (relaxed and value - bound <= wanted)
                if close and suffices():
                    return True
                if path.gap < _FUTILE * wanted:
                    return False
                due = path.gap / _FALL

    def _hand_over(self, program: Program, path: CentralPath, node: Box | None) -> float:
        """Offer the path's values, and pool the planes of its duals. Returns the master's bound."""
        state, (values, duals), ends = self._state, path.solution(), self._curve_ends
        if not math.isfinite(values.sum() + duals.sum()):
            return -math.inf
        point, columns, prices = self._whole.restore(Solution(values, [], Solution(duals, [])))
        assert prices is not None
        state.master.rescale(program.terms(values))
        if program.violation(values) <= SOLVER_PRIMAL:
            self.point = point
            if (value := state.offset + program.value(values)) < state.progress.objective:
                state.rescale(point, np.array([program.terms(values) - state.first.terms(point)]))
                state.set_tolerance(value, share=0.002)
            if not program.integer.any():
                state.offer(point, columns)
        points = np.split(path.points if isinstance(path, CurvedPath) else np.empty(0), ends)
        state.passes.sweep(
            _cut, point, prices.recourse, points, estimates=np.full(len(columns), -np.inf)
        )
        if not np.isfinite(state.pool.estimates(point)).all():
            return -math.inf
        optimum = state.solve_root_lp() if node is None else state.master.solve(*node)
        return math.inf if optimum is None else optimum.bound


def _cut(
    block: Epigraph, point: Floats, level: float, duals: list[Floats], points: list[Floats]
) -> Found:
    plane = cast(ElasticOracle, block.oracle).plane_of(duals[block.index], points[block.index])
    if plane is None:
        return math.nan, []
    block.learn(plane)
    return math.nan, block.cuts(plane, point, level)

"""Solves a convex program with integers by outer approximation, as Duran and Grossmann do.

A MIP over tangents gives the bound and proposes integers. The convex program with those fixed gives
a solution, and the tangents that keep the MIP from proposing them again at too low a cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.base import STOPS, MipAnswer, Solver
from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.backends.tangents import Tangents, approximate, linearised
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FEASIBILITY, LOOSEST, PRECISION, TAME, ZERO
from pyomo_isparse.reductions.advice import is_well_scaled
from pyomo_isparse.reductions.perspectives import with_perspectives
from pyomo_isparse.reductions.widening import Row, with_rows

#: The MIP begins with about so many tangents in all, but with 3 to 12 for each curve.
_SEEDS = 5000
#: A MIP is solved to this share of the gap that is left, and at least to the second of its value.
_SHARE, _ROUGH = 0.25, 0.01
#: A program with more nonzeros is solved only to this share of the gap that was asked for.
_LARGE, _ENOUGH = 20_000, 0.01
#: What a tangent's row is multiplied by in a MIP.
_FIRM = 8.0

Watch = Callable[[Floats | None, float], None]


def solve_outer(
    solver: Solver,
    program: Program,
    clock: Clock,
    closed: Callable[[float, float], bool],
    gaps: tuple[float, float],
    start: Floats | None = None,
    watch: Watch | None = None,
    hints: Callable[[], Floats | None] | None = None,
) -> MipAnswer:
    """As `solve_integral`, for a program that is not linear. `hints` may give others' solutions."""
    search = _Search(solver, program, clock, closed, gaps, watch or (lambda *_: None))
    try:
        return search.run(start, hints or (lambda: None))
    except Stopped as stop:
        return search.answer(stop.status)


class _Search:
    def __init__(
        self,
        solver: Solver,
        program: Program,
        clock: Clock,
        closed: Callable[[float, float], bool],
        gaps: tuple[float, float],
        watch: Watch,
    ) -> None:
        self._solver, self._clock, self._closed = solver, clock, closed
        self._given, self._gaps, self._watch = program, gaps, watch
        self._program = with_perspectives(program)
        #: HiGHS solves LPs with settings of its own.
        self._lp_solver = None if isinstance(solver, HighsSolver) else solver
        self._tangents = Tangents()
        self._best: Floats | None = None
        self._value, self._bound, self._nodes = math.inf, -math.inf, 0
        #: The proven bound for each choice of the integers that has been solved.
        self._solved: dict[bytes, float] = {}
        #: The rows that take choices out of the MIP, and the least bound of those.
        self._exclusions: list[Row] = []
        self._excluded = math.inf

    def answer(self, status: Status, duals: Floats | None = None) -> MipAnswer:
        values = None if self._best is None else self._best[: len(self._given.cost)]
        return MipAnswer(status, values, min(self._bound, self._value), self._nodes, duals)

    def run(self, start: Floats | None, hints: Callable[[], Floats | None]) -> MipAnswer:
        program = self._program
        if program.curves is None:  # its quadratic cost was zero
            backend = self._solver.load(program, self._clock)
            return solve_integral(backend, program, self._clock, self._closed, self._gaps, start)
        exact = not program.integer.any() and program.matrix.nnz < _LARGE
        gap = LOOSEST if program.integer.any() else 0.0 if exact else _ENOUGH * self._gaps[0]
        verdict, _, binding = approximate(
            program, self._clock, self._lp_solver, gap + PRECISION / 10
        )
        self._bound = verdict.bound
        if verdict.status is Status.INFEASIBLE:
            return self.answer(verdict.status)
        if not program.integer.any():
            self._keep(verdict.values)
            duals = verdict.duals if exact else None
            height = len(self._given.row_lower)
            return self.answer(verdict.status, None if duals is None else duals[:height])
        if verdict.status is Status.UNBOUNDED:
            return self._if_feasible()
        count = int(np.clip(_SEEDS // len(program.curves), 3, 12))
        self._tangents = Tangents.spread(program.curves, count).joined(binding)
        self._watch(None, self._bound)
        status = None
        while status is None:
            for offered in start, hints():
                if offered is not None and not np.isnan(offered[self._given.integer]).any():
                    self._fix(np.resize(np.nan_to_num(offered), len(program.cost)))
            start = None
            status = Status.OPTIMAL if self._closed(self._value, self._bound) else self._round()
        return self.answer(status)

    def _if_feasible(self) -> MipAnswer:
        """The answer where the relaxation is unbounded."""
        free = self._given.without_costs()
        found = solve_outer(self._solver, free, self._clock, lambda v, _: v < math.inf, (1.0, 1.0))
        status = Status.UNBOUNDED if found.status is Status.OPTIMAL else found.status
        return MipAnswer(status, None, math.inf if status is Status.INFEASIBLE else -math.inf)

    def _round(self) -> Status | None:
        """Solve the MIP once, and learn from its solutions. Returns a status if that is the end."""
        program, known = self._program, set(self._solved)
        self._tangents = self._tangents.distinct()
        mip = with_rows(linearised(program, self._tangents, _FIRM), self._exclusions)
        # The tiny slopes of tangents do a solver no harm, so only steep ones count against them.
        steepest = np.abs(mip.matrix.data[program.matrix.nnz :]).max(initial=0.0)
        believed = is_well_scaled(program) and bool(steepest <= _FIRM * TAME)
        size = abs(self._value) if self._value < math.inf else abs(self._bound)
        rough = min(_SHARE * (self._value - self._bound), _ROUGH * size)
        rough = rough if rough < math.inf else 0.0
        gaps = self._gaps[0] / 2, max(self._gaps[1] / 2, rough)

        def near(value: float, bound: float) -> bool:
            return value < math.inf and (
                value - bound <= 1.01 * rough or self._closed(value, bound)
            )

        def watch(values: Floats | None, bound: float) -> None:
            if values is not None:
                with suppress(Stopped):
                    self._learn(values)
            if believed:
                self._watch(None, max(self._bound, min(bound, self._excluded, self._value)))

        start = (
            self._best if self._best is not None and mip.violation(self._best) < LOOSEST else None
        )
        backend = self._solver.load(mip, self._clock)
        found = solve_integral(backend, mip, self._clock, near, gaps, start, watch, None, believed)
        self._nodes += found.nodes
        before, self._bound = self._bound, max(self._bound, min(found.bound, self._excluded))
        if found.status in STOPS:
            return found.status
        if found.status is Status.INFEASIBLE:
            self._bound = max(before, self._excluded)
            if self._bound == math.inf:
                self._bound = self._bound if self._best is None else before
                return Status.INFEASIBLE if self._best is None else Status.FAILED
            return Status.OPTIMAL if self._closed(self._value, self._bound) else Status.FAILED
        if found.values is None:
            return Status.FAILED
        self._learn(found.values)
        self._watch(None, min(self._bound, self._value))
        stuck = self._key(found.values) in known and not self._bound > before + ZERO
        if stuck and not self._closed(self._value, self._bound) and not self._exclude(found.values):
            return Status.OPTIMAL if self._best is not None else Status.FAILED
        return None

    def _learn(self, values: Floats) -> None:
        """Take the tangents that a MIP's solution violates, and solve with its integers fixed."""
        assert self._program.curves is not None
        points, excess = self._program.curves.separating(values)
        new = Tangents.at(points).only(excess > FEASIBILITY)
        self._tangents = self._tangents.joined(new)
        self._fix(values, new)

    def _fix(self, values: Floats, near: Tangents = Tangents()) -> None:  # noqa: B008
        program = self._program
        if (key := self._key(values)) in self._solved:
            return
        whole = program.rounded(values).clip(program.lower, program.upper)
        lower, upper = (np.where(program.integer, whole, b) for b in (program.lower, program.upper))
        fixed = replace(program, lower=lower, upper=upper)
        gap = max(_ENOUGH * min(self._gaps[0], LOOSEST), AGREEMENT / 100)
        verdict, _, binding = approximate(fixed, self._clock, self._lp_solver, gap, near)
        self._solved[key] = verdict.bound
        self._tangents = self._tangents.joined(binding)
        self._keep(verdict.values)

    def _keep(self, values: Floats | None) -> None:
        if values is not None and (value := self._program.value(values)) < self._value:
            self._best, self._value = values, value
            self._watch(values[: len(self._given.cost)], self._bound)

    def _exclude(self, values: Floats) -> bool:
        """Take binaries out of the MIP that its tolerances let it propose again, if that can be."""
        program = self._program
        free = np.flatnonzero(program.integer & (program.lower < program.upper))
        if not len(free) or not program.binary[free].all():
            return False
        ones = np.round(values[free])
        self._exclusions.append((free, 1 - 2 * ones, 1 - float(ones.sum()), math.inf))
        self._excluded = min(self._excluded, self._solved[self._key(values)])
        return self._excluded == math.inf or self._closed(self._value, self._excluded)

    def _key(self, values: Floats) -> bytes:
        return (np.round(values[self._program.integer]) + 0.0).tobytes()

"""The decomposition, for a master that somebody else solves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from pyomo_isparse.backends.base import Trouble, Unbounded
from pyomo_isparse.backends.highs import release_threads
from pyomo_isparse.blocks.anchoring import anchored
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Cut, Floats, Problem, Solution, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FEASIBILITY, LOOSEST_INTEGRALITY, REACH, ZERO
from pyomo_isparse.cuts import benders
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.errors import SolverError
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.decomposed import begin, try_start
from pyomo_isparse.methods.benders.narrowing import narrow
from pyomo_isparse.methods.benders.root.node import Strategy, choose_strategy, solve_root
from pyomo_isparse.methods.benders.state import Infeasible, State
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.rewriting import PAIRED
from pyomo_isparse.reporting.monitor import Monitor

#: A cut is handed over if it was its block's highest within this many scans of the pool.
_RECENT = 15
#: Cuts earn their rows in a whole model if they close this share of its LP's gap.
_EARNED = 0.1
#: Cuts that do not bind may have this share of the model's entries, or else so many.
_SPARE, _FEW = 0.05, 2000


class Engine:
    """Gives cuts and solutions on request. The time limit applies to `root` and `narrow`.

    Cuts hold at every integral point within the first stage's rows and bounds. The problem is
    presolved, and all is in its units but the blocks' solutions, which are in the user's.
    """

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        check_names(options)
        monitor.sense, monitor.unit = problem.sense, problem.units.objective
        monitor.report.num_blocks = len(problem.blocks)
        self._problem, self._monitor = problem, monitor
        with monitor.clock.overtime():
            self._state: State = begin(problem, options, monitor, Progress(options, monitor))

    def close(self) -> None:
        """End the threads. They start again when needed."""
        self._state.team.close()
        release_threads()  # or the user's own HiGHS would refuse any other number of them

    @cached_property
    def _strategy(self) -> Strategy:
        return choose_strategy(self._state)

    def root(self) -> Status:
        """Run the LP phase and the root's cuts. Whatever the status, the cuts so far are valid."""
        try:
            solve_root(self._state, self._strategy, searching=False)
        except Stopped as stop:
            return stop.status
        except Infeasible:
            return Status.INFEASIBLE
        except Trouble as trouble:
            self._monitor.say(f"The root ended early: {trouble}.")
            return Status.FAILED
        finally:
            self.close()
        return Status.OPTIMAL if self._state.progress.closed else Status.ROOT_ONLY

    def narrow(self, start: Floats) -> tuple[Solution | None, Box | None]:
        """After the root: the best solution of a short search, and a box that holds an optimum.

        `start` has first-stage values to try, NaN where there is none. All is in the user's units.
        """
        state, units, box = self._state, self._problem.units.columns, None
        try:
            with suppress(Stopped, Trouble):
                if not np.isnan(start).all():
                    try_start(state, start / units)
            options = state.options
            if (
                state.first.integer.any()
                and options.presolve
                and options.reformulate
                and not options.root_only
            ):
                box = narrow(state, self._strategy)
            solution = state.solution()
        finally:
            self.close()
        if solution is None:
            return None, None
        return solution._replace(first=solution.first * units), box and Box(
            *(np.array(box) * units)
        )

    def gains(self) -> bool:
        """Whether the root's bound is well above the LP relaxation of the model as written."""
        state, report = self._state, self._monitor.report
        if not state.first.integer.any():
            return False
        # Paired bounds follow from the rows alone, so a solver finds them too, and as sparse cuts.
        if any(set(profile.applied) - {PAIRED} for profile in state.profiles):
            return True
        if report.lp_bound is None or report.root_bound is None:
            return False
        gap = abs(
            report.lp_bound if report.objective is None else report.objective - report.lp_bound
        )
        return abs(report.root_bound - report.lp_bound) > _EARNED * min(gap, abs(report.lp_bound))

    def cuts(self, sparing: bool = False) -> list[Cut]:
        """The cuts that carry the root's bound, and those that came nearest to it of late.

        If `sparing`, the latter may add only a little to the entries of the whole model.
        """
        state, pool = self._state, self._state.pool
        wanted = pool.feasibility | (pool.used > pool.tick - _RECENT) | state.master.supporting()
        if sparing and (point := state.root_point) is not None:
            spare = np.flatnonzero(wanted)[np.argsort(-pool.used[wanted], kind="stable")]
            room = max(_FEW, _SPARE * sum(block.size for block in self._problem.blocks))
            slopes, highest = pool.matrix(len(point)), pool.strongest(point)[0][pool.owners]
            slack = highest - pool.constants - slopes @ point
            wanted = slack <= FEASIBILITY * (np.abs(pool.constants) + abs(slopes) @ np.abs(point))
            wanted[spare[np.diff(pool.rows[0])[spare].cumsum() <= room]] = True
        wanted &= (np.diff(pool.rows[0]) > 0) | pool.feasibility  # else it is a floor
        return pool.cuts(np.flatnonzero(wanted))

    def sizes(self) -> Floats:
        """How large each block's cost is at the root's last point, or its share of all costs."""
        state, point = self._state, self._state.root_point
        estimates = self.floors() if point is None else state.pool.estimates(point)
        sizes = np.abs(np.nan_to_num(estimates, posinf=0.0, neginf=0.0))
        total = sizes.sum() if point is None else state.magnitude(point, sizes)
        return np.maximum(sizes, max(total / len(sizes), 1.0))

    def floors(self) -> Floats:
        """A lower bound on each block; -inf where none is known."""
        return self._state.pool.floors.copy()

    def separate(self, point: Floats, estimates: Floats) -> list[Cut]:
        """Cuts above `estimates` at `point`. At an integer point, none means they are right."""
        state, first = self._state, self._state.first
        point = point.clip(first.lower, first.upper)
        integral = np.abs(point - first.rounded(point)).max(initial=0.0) <= LOOSEST_INTEGRALITY
        point = first.rounded(point) if integral else point
        estimates = np.where(np.isnan(estimates), -math.inf, estimates)
        state.set_tolerance(0.0, share=0.0)
        with self._asking():
            if integral:
                if not state.cut_until_decided(point, hasty=False):
                    state.passes.sweep(benders.refined, point)
            else:
                state.passes.relax(point)
                self._strategy.separate(point)
        heights, chosen = state.pool.strongest(point)
        scale = np.abs(np.nan_to_num(heights[: len(estimates)], neginf=0.0))
        margin = AGREEMENT * (scale + scale.mean()) + ZERO / len(scale)
        violated = heights > np.concatenate([estimates + margin, np.full(len(estimates), ZERO)])
        floors = [
            Cut(int(k), np.empty(0, np.int64), np.empty(0), float(heights[k]))
            for k in np.flatnonzero(violated & (chosen < 0))
        ]
        cuts = state.pool.cuts(chosen[violated & (chosen >= 0)])
        eased = [self._eased(cut, point) for cut in cuts if integral and not cut.feasibility]
        return cuts + [cut for cut in eased if cut is not None] + floors

    def _eased(self, cut: Cut, point: Floats) -> Cut | None:
        """For a steep cut, one of the same height that a binary at 1e-6 does not get under."""
        first, at = self._state.first, cut.indices
        terms = cut.coefficients * point[at]
        height = math.fsum([cut.constant, *terms])
        box = first.lower[at], first.upper[at], first.binary[at]
        floor = self._state.pool.floors[cut.block]
        constant, slope, _ = anchored(height, cut.coefficients, point[at], *box, floor, 1.0)
        if not np.abs(cut.coefficients).max(initial=0.0) > REACH * np.abs(slope).max(initial=0.0):
            return None
        return cut._replace(coefficients=slope, constant=constant)

    def recourse(self, point: Floats) -> Solution | None:
        """The blocks' solutions at an integer point; None if one is infeasible there."""
        state, first = self._state, self._state.first
        point = first.rounded(point.clip(first.lower, first.upper))
        with self._asking():
            if state.exact_objective(point) == math.inf:
                return None
            return Solution(point, state.team.map(tasks.trial_columns, point))

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            with self._monitor.clock.overtime():
                yield
        except Trouble as trouble:
            unbounded = isinstance(trouble, Unbounded)
            advice = "Bound the block's variables." if unbounded else remedy(self._problem)
            raise SolverError(f"No valid answer can be given here: {trouble}. {advice}") from None
        finally:
            self.close()

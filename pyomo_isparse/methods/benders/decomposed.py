"""Benders decomposition as a method: the root, and then a search."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import limit_threads
from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Solution, Status
from pyomo_isparse.core.tolerances import FEASIBILITY, LOOSEST, TAME, ZERO
from pyomo_isparse.methods.base import Context, Ending, final_status
from pyomo_isparse.methods.benders import saved_cuts
from pyomo_isparse.methods.benders.formula_blocks import prepare_formulas
from pyomo_isparse.methods.benders.root.node import choose_strategy, solve_root
from pyomo_isparse.methods.benders.search.choice import search
from pyomo_isparse.methods.benders.state import Infeasible, State
from pyomo_isparse.methods.benders.through_time import find_duals, sharing_bases, solve_through_time
from pyomo_isparse.methods.checkpointing import Checkpointer
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.crew import assemble_team
from pyomo_isparse.reductions.base import Chain
from pyomo_isparse.reductions.rewriting import summary
from pyomo_isparse.reductions.widening import Row
from pyomo_isparse.reporting.monitor import Monitor


def begin(problem: Problem, options: Options, monitor: Monitor, progress: Progress) -> State:
    """Build the oracles and the master. The caller closes the state's team."""
    with monitor.phase("setup"):
        team = assemble_team(problem, options, monitor.clock)
        try:
            state = State(problem.first, problem.offset, team, options, monitor, progress)
            for line in summary(profile.applied for profile in state.profiles):
                monitor.say(line)
            prepare_formulas(problem, state)
            return state
        except BaseException:
            team.close()
            raise


def try_start(state: State, values: Floats, as_it_is: bool = False) -> bool:
    """Offer first-stage `values`, with NaN for none. Returns whether they are feasible.

    The master may move the continuous ones to meet its rows, unless they count `as_it_is`.
    """
    first = state.first
    point: Floats | None = first.rounded(np.nan_to_num(values).clip(first.lower, first.upper))
    assert point is not None
    with state.monitor.phase("heuristic"):
        if first.violation(point) > (FEASIBILITY if as_it_is else ZERO):
            point = None if as_it_is else state.complete(point)
        return point is not None and state.exact_objective(point) < math.inf


def _solve_by_cuts(state: State) -> None:
    """The root with the options' cuts, and a search for the gap that it leaves."""
    options, progress, strategy = state.options, state.progress, choose_strategy(state)
    solve_root(state, strategy, not options.root_only and is_highs(options.master_solver))
    if not progress.closed and not options.root_only and progress.bound < math.inf:
        search(state, strategy)


class Benders:
    """See `Decomposition`. It decomposes the last problem of `chain`, and answers for the first."""

    is_safer = True

    def __init__(
        self, chain: Chain, context: Context, checkpointer: Checkpointer | None = None
    ) -> None:
        self._chain, self._context, self._checkpointer = chain, context, checkpointer
        self._state: State | None = None
        self.on_safe_point: Callable[[], None] = lambda: None

    @property
    def work(self) -> float:
        return 0.0 if self._state is None else self._state.expected_work

    @property
    def adding_root_cuts(self) -> bool:
        return self._state is not None and self._state.adding_root_cuts

    def solution(self) -> Solution | None:
        if self._state is None or (found := self._state.solution()) is None:
            return None
        first = found.first * self._chain.problem.units.columns
        return self._chain.restore(found._replace(first=first))

    def shared_cuts(self) -> list[Row]:
        """Return the feasibility cuts on integer columns that bind at the root.

        An optimality cut would need a block's whole objective in its row, and such rows slow a
        solver's LPs by more than they raise its bound.
        """
        state, rows = self._state, list[Row]()
        if state is None or state.root_point is None:
            return rows
        for cut in state.pool.cuts(np.flatnonzero(state.pool.owners >= state.pool.blocks)):
            at, sizes = cut.indices, np.abs(cut.coefficients)
            if (
                not len(at)
                or not self._chain.cut_holds_for_given(cut)
                or not state.first.integer[at].all()
            ):
                continue
            largest, height = sizes.max(), cut.constant + cut.coefficients @ state.root_point[at]
            if largest < TAME * sizes.min() and height >= -LOOSEST * largest:
                rows.append((at, cut.coefficients / largest, -np.inf, -cut.constant / largest))
        return rows

    def run(self, start: Floats | None) -> Ending:
        limit_threads(1)  # the other cores are for the blocks
        try:
            self._state = state = begin(self._chain.problem, *self._context[:3])
        except Trouble as trouble:
            return Ending(Status.FAILED, None, str(trouble))
        except Stopped as stop:
            return Ending(stop.status)
        with closing(state.team):
            state.passes.call_after_pass(self.on_safe_point)
            with sharing_bases(state, self._context.warm):
                outcome = self._search(state, start)
            if self._checkpointer is not None:
                self._checkpointer.finish()
            status, reason = final_status(state.progress, *outcome)
            with state.monitor.phase("finish"):
                return Ending(status, self._priced(state, status), reason)

    def _priced(self, state: State, status: Status) -> Solution | None:
        """The solution, with its duals if they are wanted and pieces of time can give them."""
        duals, optimal = None, status is Status.OPTIMAL and state.incumbent is not None
        if self._context.wants_duals and state.elastic and optimal:
            with suppress(Stopped, Trouble, Infeasible):
                duals = find_duals(self._chain.problem, state, self._context.warm)
        solution = self.solution()
        return solution if solution is None or duals is None else solution._replace(duals=duals)

    def _search(self, state: State, start: Floats | None) -> tuple[Status, str]:
        """Return what ended the search, which `final_status` has yet to hold against the bounds."""
        options, progress = state.options, state.progress
        try:
            if self._checkpointer is not None:
                self._resume(state, self._checkpointer)
            if start is not None and not self._try(state, self._chain.carry(Solution(start, []))):
                state.monitor.say("The starting values are not feasible.")
            if progress.closed:
                pass  # a finished solve was resumed
            elif state.elastic:
                solve_through_time(self._chain.problem, state, self._context.warm)
            else:
                _solve_by_cuts(state)
        except Stopped as stop:
            return stop.status, ""
        except Infeasible:
            progress.prove(math.inf)
            return Status.INFEASIBLE, ""
        except Trouble as trouble:
            return Status.FAILED, str(trouble)
        status = Status.ROOT_ONLY if options.root_only else Status.FAILED
        return status, "rounding errors keep the gap open"

    def _resume(self, state: State, checkpointer: Checkpointer) -> None:
        """The saved solution counts only with the value that the blocks give it now."""
        with state.monitor.phase("checkpoint" if checkpointer.path else "setup"):
            point = saved_cuts.resume(state, checkpointer)
            state.passes.call_after_pass(checkpointer.tick)
            if len(point) and state.elastic:  # the saved cuts may be steep
                scaled = point / self._chain.problem.units.columns
                state.master.rescale(state.magnitude(scaled, state.pool.estimates(scaled)))
            if len(point) and not self._try(state, point, as_it_is=True):
                source = "checkpoint's" if checkpointer.path else "last"
                state.monitor.say(f"The {source} solution is no longer feasible.")
            checkpointer.use_bound()

    def _try(self, state: State, values: Floats, as_it_is: bool = False) -> bool:
        """`try_start` with first-stage `values` in the user's units."""
        return try_start(state, values / self._chain.problem.units.columns, as_it_is)

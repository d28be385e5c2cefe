"""A whole solve by decomposition."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Solution, Status
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.methods.benders.checkpointing import Keeper
from pyomo_isparse.methods.benders.formula_blocks import prepare_formulas
from pyomo_isparse.methods.benders.heuristics.base import View
from pyomo_isparse.methods.benders.root.node import choose_strategy, solve_root
from pyomo_isparse.methods.benders.search.choice import search
from pyomo_isparse.methods.benders.state import Infeasible, State
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.crew import assemble_team
from pyomo_isparse.reductions.rewriting import summary
from pyomo_isparse.reporting.monitor import Monitor


class Ending(NamedTuple):
    status: Status
    solution: Solution | None
    #: Why the status is FAILED.
    reason: str = ""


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


def decompose(
    problem: Problem,
    original: Problem,
    options: Options,
    monitor: Monitor,
    progress: Progress,
    start: Floats | None,
    attach: Callable[[State], None],
) -> Ending:
    """`problem` is `original` after presolve. `start` and the solution are in the user's units."""
    try:
        state = begin(problem, options, monitor, progress)
    except Trouble as trouble:
        return Ending(Status.FAILED, None, str(trouble))
    except Stopped as stop:
        return Ending(stop.status, None)
    attach(state)
    try:
        units = problem.units
        keeper = Keeper(state, original, units)
        status, solution, reason = run(
            state, keeper, None if start is None else start / units.columns
        )
        if solution is not None:
            solution = solution._replace(first=solution.first * units.columns)
        return Ending(status, solution, reason)
    finally:
        state.team.close()


def run(state: State, keeper: Keeper, start: Floats | None) -> Ending:
    """The root, then the search."""
    options, progress, reason = state.options, state.progress, ""
    try:
        keeper.resume()
        if start is not None:
            _try_start(state, start)
        strategy = choose_strategy(state)
        if not progress.closed:  # as it is after resuming a finished solve
            solve_root(state, strategy, not options.root_only and is_highs(options.master_solver))
        if not progress.closed and not options.root_only and progress.bound < math.inf:
            search(state, strategy)
        status = Status.ROOT_ONLY if options.root_only else Status.FAILED
        reason = "rounding errors keep the gap open"
    except Stopped as stop:
        status = stop.status
    except Infeasible:
        status = Status.INFEASIBLE
        progress.prove(math.inf)
    except Trouble as trouble:
        status, reason = Status.FAILED, str(trouble)
    keeper.finish()
    if progress.contradicted:
        progress.forget_bound()
        status, reason = Status.FAILED, "a cut removed a feasible solution"
    elif progress.closed or (status is Status.FAILED and progress.blurred):
        status = Status.OPTIMAL
    elif progress.bound == math.inf:
        status = Status.INFEASIBLE
    with state.monitor.phase("finish"):
        return Ending(status, state.solution(), reason if status is Status.FAILED else "")


def _try_start(state: State, start: Floats) -> None:
    first = state.first
    point = first.rounded(np.nan_to_num(start).clip(first.lower, first.upper))
    with state.monitor.phase("heuristic"):
        candidate = point if first.violation(point) <= ZERO else View(state).complete(point)
        if candidate is None or state.evaluate(candidate) == math.inf:
            state.monitor.say("The starting values are not feasible.")

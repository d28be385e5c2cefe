"""Solves a problem: a plan, its reductions, its method, a check, and the way back."""

from __future__ import annotations

import math

from pyomo_isparse.backends.select import choose
from pyomo_isparse.core import collector
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Solution, Status
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.attempts import Apart, fall_back, run_method
from pyomo_isparse.methods.base import Context, Ending
from pyomo_isparse.methods.diagnosis import (
    Components,
    conflict,
    explain_unbounded,
    name_infeasible_part,
)
from pyomo_isparse.methods.plan import Plan, fits_one_solver, make_plan
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.methods.verification import violated_part
from pyomo_isparse.methods.warm_start import WarmStart
from pyomo_isparse.methods.whole.settings import check_highs_options
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.shape import describe, range_warnings
from pyomo_isparse.storage.checkpoint import Checkpoint, read_checkpoint


@collector.young_objects_only()
def solve(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    start: Floats | None = None,
    apart: Apart | None = None,
    components: Components | None = None,
    warm: WarmStart | None = None,
    wants_duals: bool = False,
) -> Solution | None:
    """Return the best solution found. The monitor's report gets the status and the bounds.

    `start` holds first-stage values to try first, NaN where there is none. It and the solution
    are in the user's units, and everything in between is in those of presolve. `components` give
    the names for a message on an infeasible or unbounded problem. `apart` is for blocks that
    other MPI ranks keep. `warm` and `wants_duals` are as in `Context`.
    """
    _check(problem, options, apart)
    context = Context(options, monitor, Progress(options, monitor), warm, wants_duals)
    saved = read_checkpoint(options.checkpoint) if options.checkpoint else None
    try:
        plan = _plan(problem, context, apart, saved)
    except Stopped as stop:
        monitor.stop(stop.status)
        return None
    start = None if start is None else plan.shaped.carry(Solution(start, []))
    ending = run_method(plan, context, start, saved)
    if ending.status is Status.FAILED and plan.why_whole is None:
        try:
            plan = plan if apart is None else apart.gathered(plan, ending.reason, context)
            ending = fall_back(plan.scaled, context, start, ending)
        except Stopped as stop:
            ending = ending._replace(status=stop.status)
    status, solution, message = _verified(ending, plan, monitor, components)
    monitor.stop(status, message)
    return solution and plan.shaped.restore(solution)


def _check(problem: Problem, options: Options, apart: Apart | None) -> None:
    check_names(options)
    check_highs_options(options)
    choose(options.block_solver, "block")  # a missing solver is an error even if it goes unused
    if options.method == "extensive" and apart is None and not fits_one_solver(problem):
        raise OptionError(
            "Option 'method' is 'extensive', but no solver takes this model whole: it has "
            "nonlinear terms in binaries. Use 'auto'."
        )


def _plan(
    problem: Problem, context: Context, apart: Apart | None, saved: Checkpoint | None
) -> Plan:
    """Make the plan, and tell the log and the report of the problem and of what is done to it."""
    options, monitor, warm = context.options, context.monitor, context.warm
    monitor.sense, monitor.report.num_blocks = problem.sense, len(problem.blocks)
    if (options.tee or options.logfile) and apart is None:
        for line in [*describe(problem), *(f"Warning: {w}" for w in range_warnings(problem))]:
            monitor.say(line)
    why_keep_blocks = None if apart is None else "each rank keeps its own scenarios"
    with monitor.phase("setup"):
        sample, known = apart and apart.sample, None if warm is None else warm.pieces
        plan = make_plan(problem, options, monitor.clock, why_keep_blocks, sample, known)
        if plan.changes_blocks and saved is not None and len(saved.owners) and not saved.reduced:
            why_keep_blocks = "the checkpoint's cuts are on the model's own blocks"
            plan = make_plan(problem, options, monitor.clock, why_keep_blocks)
    monitor.unit = plan.scaled.units.objective
    if plan.through_time:
        monitor.report.num_blocks = len(plan.scaled.blocks)
    for line in plan.notes:
        monitor.say(line)
    return plan


def _verified(
    ending: Ending, plan: Plan, monitor: Monitor, components: Components | None
) -> Ending:
    """Check the solution against the unscaled rows, or explain why the problem has no optimum."""
    status, solution, _ = ending
    problem, clock = plan.shaped.given, monitor.clock
    if solution is not None and (part := violated_part(plan.shaped.problem, plan.scaled, solution)):
        status = Status.FAILED
        message = f"The solution misses a row of {part}, whose numbers are too far apart."
    elif status is Status.UNBOUNDED:
        with monitor.phase("finish"):
            message = explain_unbounded(problem, components, clock)
    elif status is Status.INFEASIBLE:
        with monitor.phase("finish"):
            message = name_infeasible_part(plan.scaled, clock)
            if components is not None:
                message = f"{message} {conflict(problem, components, clock)}".strip()
    else:
        return ending
    monitor.bounds(-math.inf, math.inf)
    return Ending(status, None, message)

"""Solve a problem: by decomposition where that is exact and may pay, and whole otherwise."""

from __future__ import annotations

import math

from pyomo_isparse.backends.select import choose
from pyomo_isparse.core import collector
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Solution, Status
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.attempts import Apart, Attempts
from pyomo_isparse.methods.diagnosis import Components, blame, conflict, escape
from pyomo_isparse.methods.plan import (
    fits_one_solver,
    reshaped,
)
from pyomo_isparse.methods.verification import flaw
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.shape import describe, range_warnings


@collector.sparing_the_old()
def solve(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    start: Floats | None = None,
    apart: Apart | None = None,
    components: Components | None = None,
) -> Solution | None:
    """The best solution found. The monitor's report gets the status and the bounds.

    `start` holds first-stage values to try first, NaN where there is none. It and the solution
    are in the user's units, and everything in between is in those of presolve. `components` give
    the names for a message on an infeasible or unbounded problem.
    """
    check_names(options)
    choose(options.block_solver, "block")  # a missing solver is an error even if it goes unused
    monitor.sense = problem.sense
    monitor.report.num_blocks = len(problem.blocks)
    if (options.tee or options.logfile) and apart is None:
        for line in [*describe(problem), *(f"Warning: {w}" for w in range_warnings(problem))]:
            monitor.say(line)
    if options.method == "extensive" and apart is None and not fits_one_solver(problem):
        raise OptionError(
            "Option 'method' is 'extensive', but no solver takes this model whole: it has "
            "nonlinear terms in binaries, or both integers and quadratic costs. Use 'auto'."
        )
    shape, attempts = Reduction(problem), Attempts(problem, options, monitor, start)
    try:
        with monitor.phase("setup"):
            attempts.original = (shape := reshaped(problem, options, monitor.clock)).problem
        for line in shape.notes:
            monitor.say(line)
        status = attempts.run(apart)
    except Stopped as stop:
        status = stop.status
    message = attempts.reason
    if attempts.solution is not None and (
        part := flaw(attempts.original, attempts.problem, attempts.solution)
    ):
        status, attempts.solution = Status.FAILED, None
        message = f"The solution misses a row of {part}, whose numbers are too far apart."
        monitor.bounds(-math.inf, math.inf)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        attempts.solution = None
        monitor.bounds(-math.inf, math.inf)
        with monitor.phase("finish"):
            if status is Status.UNBOUNDED:
                message = escape(problem, components, monitor.clock)
            else:
                message = blame(attempts.problem, monitor.clock)
                if components is not None:
                    message = f"{message} {conflict(problem, components, monitor.clock)}".strip()
    monitor.stop(status, message)
    return attempts.solution and shape.restore(attempts.solution)

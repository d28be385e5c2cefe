"""One whole solve of a Pyomo model: read it, and run the algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_isparse.clock import Stopped
from pyomo_isparse.options import Options
from pyomo_isparse.problem import Solution
from pyomo_isparse.reporting.report import Report

if TYPE_CHECKING:
    from pyomo_isparse.model.reading import Reading
    from pyomo_isparse.reporting.monitor import Monitor


class Outcome(NamedTuple):
    """There is no `reading` if time ran out first, and no `solution` if none was found."""

    report: Report
    reading: Reading | None
    solution: Solution | None


def read_model(model: Any, options: Options, monitor: Monitor) -> Reading:
    """Read `model` as a phase of `monitor`, and log what the reader noted."""
    from pyomo_isparse.model.reading import read

    with monitor.phase("read"):
        reading = read(
            model, blocks=options.blocks, first_stage=options.first_stage, clock=monitor.clock
        )
    for note in reading.notes:
        monitor.say(note)
    return reading


def solve_model(model: Any, options: Options) -> Outcome:
    """Solve `model`, and load nothing into it."""
    from pyomo_isparse.algorithm.solve import solve
    from pyomo_isparse.reporting.monitor import Monitor

    with Monitor(options) as monitor:
        try:
            reading = read_model(model, options, monitor)
        except Stopped as stop:
            monitor.stop(stop.status)
            return Outcome(monitor.report, None, None)
        start = reading.start() if options.warmstart else None
        return Outcome(monitor.report, reading, solve(reading.problem, options, monitor, start))

"""The chain of one solve: source, `Model`, structure, reductions and method, and the way back."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_isparse.core import collector
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Floats, Solution, Status, program_blocks
from pyomo_isparse.core.tolerances import CONTRADICTION
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.lifting import as_written, suffixes_of, warn_of_stale_masters, with_hints
from pyomo_isparse.plugins.suffixes import PRICES, asks_for
from pyomo_isparse.reporting.report import Report

if TYPE_CHECKING:
    from pyomo_isparse.methods.warm_start import WarmStart
    from pyomo_isparse.reporting.monitor import Monitor
    from pyomo_isparse.sources.pyomo.reading import Reading
    from pyomo_isparse.structure.decomposition import Structure
    from pyomo_isparse.structure.exactness import Exact

logger = logging.getLogger("pyomo_isparse")


class Answer(NamedTuple):
    """The result for a `Model`. The arrays are None without a solution, or if they are unknown."""

    report: Report
    #: One for each column.
    values: Floats | None = None
    #: One for each row and for each column, with HiGHS's signs in the model's own sense.
    duals: Floats | None = None
    reduced_costs: Floats | None = None


class Solved(NamedTuple):
    """A solve's result in blocks. `reading` is None if time ran out before the model was read."""

    report: Report
    #: A `Structure`, which for a Pyomo model is a `Reading`.
    reading: Any
    solution: Solution | None
    #: An entry for each row, if the model has a Suffix that asks for them.
    duals: Solution | None = None


def read_model(model: Any, options: Options, monitor: Monitor) -> Reading:
    """Read `model` as a phase of `monitor`, and log what the reader noted."""
    from pyomo_isparse.sources.pyomo.reading import read

    with monitor.phase("read"):
        reading = read(
            model, blocks=options.blocks, first_stage=options.first_stage, clock=monitor.clock
        )
    for note in reading.notes:
        monitor.say(note)
    return reading


def solve_flat(
    model: Model, options: Options, *, duals: bool = False, start: Floats | None = None
) -> Answer:
    """Solve a `Model`. `start` has a value to try first, or NaN, for each column.

    The choice of blocks and first stage is the model's, and not that of `options`.
    """
    from pyomo_isparse.structure.decomposition import Structure

    def read(clock: Clock) -> tuple[Structure, Floats | None]:
        found = Structure(model, clock)
        return found, None if start is None else found.first_values(start)

    report, found, solution, prices = _solve(read, options, lambda: duals)
    if solution is None:
        return Answer(report)
    multipliers = () if prices is None else found.multipliers(solution, prices)
    return Answer(report, found.values(solution), *multipliers)


@collector.young_objects_only()  # the imports alone would set off a full collection
def solve_model(model: Any, options: Options, warm: WarmStart | None = None) -> Solved:
    """Solve a Pyomo model, and load nothing into it.

    A transformed model is solved as it was written, with today's data and none of its cuts.
    """
    from pyomo_isparse.sources.pyomo import reading

    def read(clock: Clock) -> tuple[Structure, Floats | None]:
        warn_of_stale_masters(model)
        with as_written(model) as generators:
            hints = with_hints(options, generators)
            found = reading.read(
                model, blocks=hints.blocks, first_stage=hints.first_stage, clock=clock
            )
        return found, found.start() if options.warmstart else None

    return _solve(read, options, lambda: asks_for(suffixes_of(model), *PRICES), warm)


@collector.young_objects_only()
def _solve(
    read: Callable[[Clock], tuple[Structure, Floats | None]],
    options: Options,
    wants_duals: Callable[[], bool],
    warm: WarmStart | None = None,
) -> Solved:
    """The steps that all sources share. `read` gives the structure and a starting point."""
    from pyomo_isparse.methods.on_ranks import session

    with session(options) as run:
        try:
            with run.monitor.phase("read"):
                reading, start = run.ranks.everywhere(lambda: read(run.monitor.clock))
        except Stopped as stop:
            run.stop(stop)
            return Solved(run.monitor.report, None, None)
        for note in reading.notes:
            run.monitor.say(note)
        priced, duals = wants_duals(), None
        solution = run.solve_whole(
            reading.problem, start, components=reading, warm=warm, wants_duals=priced
        )
        if solution is not None and priced:
            found = solution
            solution, duals = run.ranks.on_first(lambda: _priced(reading, found, run.monitor))
        blocks = program_blocks(reading.problem.blocks).values()
        if solution and (reading.convex or not all(block.is_linear for block in blocks)):
            given = solution
            solution, exact = run.ranks.on_first(lambda: _sharpened(reading, given, run.monitor))
            if not _holds_as_written(exact, reading.problem.sense, run.monitor):
                solution = duals = None
    return Solved(run.monitor.report, reading, solution, duals)


def _sharpened(reading: Structure, solution: Solution, monitor: Monitor) -> tuple[Solution, Exact]:
    """The solution, or one beside it that meets the user's nonlinear rows more closely."""
    from pyomo_isparse.methods.polishing import polished

    if not (exact := reading.by_expressions(solution)).is_sharp:
        with suppress(Stopped), monitor.phase("finish"):
            near = polished(reading.problem, solution, monitor.clock)
            if near is not None and (better := reading.by_expressions(near)).is_sharp:
                return near, better
    return solution, exact


def _holds_as_written(exact: Exact, sense: int, monitor: Monitor) -> bool:
    """Take the objective from the user's nonlinear expressions, and check the rows' too."""
    claimed = sense * (monitor.report.objective or 0.0)
    if exact.missed is None and exact.cost - claimed <= CONTRADICTION * (1 + abs(claimed)):
        _lower_objective(monitor, sense, claimed - exact.cost)
        return True
    part = "the objective" if exact.missed is None else f"constraint '{exact.missed}'"
    monitor.bounds(-math.inf, math.inf)
    monitor.stop(
        Status.FAILED,
        f"The solution is not exact enough for {part}, which is very steep or undefined there. "
        "Give its variables bounds that keep them where it is moderate.",
    )
    return False


def _lower_objective(monitor: Monitor, sense: int, gain: float) -> None:
    report = monitor.report
    assert report.objective is not None
    report.objective -= sense * gain
    if report.bound is not None:
        report.bound = sense * min(sense * report.bound, sense * report.objective)


def _priced(
    reading: Structure, solution: Solution, monitor: Monitor
) -> tuple[Solution, Solution | None]:
    """Find the rows' duals. Returns the solution that they belong to, and them or None."""
    from pyomo_isparse.backends.base import Trouble
    from pyomo_isparse.methods.duals import price

    try:
        with monitor.phase("duals"):
            solution, duals, gain = price(reading.problem, solution, monitor.clock)
    except (Stopped, Trouble) as error:
        cause = "the solve was stopped first" if isinstance(error, Stopped) else error
        logger.warning(f"There are no duals or reduced costs: {cause}.")
        return solution, None
    _lower_objective(monitor, reading.problem.sense, gain)
    return solution, duals

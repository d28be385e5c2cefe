"""Runs the root on a model, and writes its cuts into a new CutGenerator."""

from __future__ import annotations

import copy
import logging
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, Objective, Var

from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Problem, Solution, Status, inexact_blocks, program_blocks
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.methods.diagnosis import (
    conflict,
    explain_unbounded,
    name_infeasible_part,
    status_after_failure,
)
from pyomo_isparse.methods.plan import may_change_blocks
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.pipeline import read_model
from pyomo_isparse.plugins.transformations.fixings import Fixings
from pyomo_isparse.plugins.transformations.generator import CutGenerator
from pyomo_isparse.plugins.transformations.penalties import (
    fits_a_row,
    has_penalties,
    root_without_penalties,
)
from pyomo_isparse.plugins.transformations.perspective_cuts import PerspectiveCuts
from pyomo_isparse.plugins.transformations.pieces import PieceCuts
from pyomo_isparse.plugins.transformations.pyomo_master import (
    EstimatedBlock,
    PyomoMaster,
    bounded_estimate,
    linear,
)
from pyomo_isparse.plugins.transformations.separation import CutFinder, RootCuts
from pyomo_isparse.plugins.transformations.snapshot import Snapshot
from pyomo_isparse.plugins.transformations.transformed import TransformedModel, covering
from pyomo_isparse.reductions.absorbing import Absorbed, absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.shape import describe
from pyomo_isparse.sources.pyomo.reading import Reading

logger = logging.getLogger("pyomo_isparse")

_WITHOUT_BOUND = Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED


def decompose(
    model: Any, options: Options, benders: bool, previous: Any
) -> tuple[CutGenerator, list[tuple[Any, float]]]:
    """Build the generator for `model`, which is not changed, disregarding a `previous` one.

    With `benders` it holds a master's objective. Otherwise it has rows that tie it to the blocks,
    and comes with the values of the best solution that was found.
    """
    check_names(options)
    settings = Settings(options)
    with Monitor(options) as monitor:
        with monitor.clock.overtime():  # without a reading there would be nothing to leave
            reading = read_model(model, options, monitor)
        perspectives = None if benders else PerspectiveCuts.of(reading, monitor.clock)
        inexact, whole = (
            inexact_blocks(reading.problem),
            Absorbed(Problem(reading.problem.first, []), [], {}),
        )
        # A master is linear. And beside an objective, only perspective cuts can go dormant.
        cuttable = all(reading.problem.blocks[k].is_linear for k in inexact)
        cuttable &= perspectives is None or not perspectives.changes_objective
        absorbed = absorb(reading.problem, inexact) if cuttable else whole
        problem, pieces = absorbed.problem, None
        exact = CutFinder(problem, settings)
        for line in describe(reading.problem):
            monitor.say(line)
        if not problem.blocks:
            root = RootCuts(exact)
        elif not benders and has_penalties(exact.scaled):
            root = root_without_penalties(exact, settings, monitor)
        else:
            if not benders and may_change_blocks(options):
                pieces = PieceCuts.find(problem, settings, monitor)
            root = (
                exact.solve_root(monitor, not benders) if pieces is None else pieces.summed(exact)
            )
        status, message = _ending(root.status, reading, monitor)
        solution, box = None, None
        if not benders and problem.blocks and status not in _WITHOUT_BOUND:
            solution, box = _narrowed(exact, pieces, reading, monitor)
            solution = solution and absorbed.restore(solution)
        monitor.stop(status, message)
    if reason := _obstacle(root.finder.problem, status, monitor.report.bound, benders):
        warning = f"Model '{model.name}' is left whole and without cuts: {reason}. {message}"
        if perspectives is None:
            logger.warning(warning.strip())
        absorbed, pieces, box = whole, None, None
        root = RootCuts(exact := CutFinder(absorbed.problem, settings))

    generator = CutGenerator(doc="Epigraph variables and cuts of isparse")
    generator.construct()
    generator.report = copy.deepcopy(monitor.report)  # the engine goes on counting in its own
    taken = (y for k in absorbed.widths for y in reading.block_variables(k))
    first, blocks = [*reading.first_variables, *taken], root.finder.problem.blocks
    generator.theta = Var([k for k, block in enumerate(blocks) if benders or fits_a_row(block)])
    estimated = {}
    for k, theta in generator.theta.items():
        own = reading.block_variables(absorbed.kept[k])
        own = own if program_blocks([blocks[k]]) else [first[j] for j in blocks[k].linking]
        estimated[k] = EstimatedBlock(bounded_estimate(theta, root, k), blocks[k], own)
    estimates = [estimated[k].estimate if k in estimated else None for k in range(len(blocks))]
    generator.cuts = ConstraintList()
    master = PyomoMaster(root.finder, first, estimates, generator.cuts, exact)
    master.add(root.cuts if benders else root.gentle_cuts())
    parts = [*estimated.values(), *(pieces.write(generator, first, estimated) if pieces else [])]

    switched_off = []
    generator.epigraph = Constraint(generator.theta.index_set())
    if benders and blocks:
        costs = np.append(problem.first.cost, [part.estimate.unit for part in parts])
        total = linear(problem.sense * costs, [*first, *generator.theta.values()])
        constant = problem.sense * problem.offset
        generator.objective = Objective(expr=total + constant, sense=reading.objective.sense)
        moved = [row for k in absorbed.kept for row in reading.block_constraints(k)]
        switched_off = [reading.objective, *covering(model, moved, first, previous)]
    else:  # the model keeps its objective, so without the generator it is just as it was written
        for k, part in estimated.items():
            generator.epigraph[k] = part.row()
    if box is not None:
        generator.fixings = Fixings.of(box, problem.first, first)
    if perspectives is not None:
        generator.perspectives = perspectives
        if perspectives.changes_objective:
            perspectives.take_objective(generator, reading.objective)
            switched_off = [reading.objective]
    generator._rewriting = TransformedModel(
        generator, reading, absorbed, master, parts, Snapshot(model, previous), switched_off
    )
    if not benders and all(cut.feasibility for cut in (pieces.root if pieces else root).cuts):
        generator._rewriting.tie_estimates(False)
    return generator, [] if solution is None else list(reading.assignments(solution))


def _narrowed(
    exact: CutFinder, pieces: PieceCuts | None, reading: Reading, monitor: Monitor
) -> tuple[Solution | None, Box | None]:
    """Search on from the root, with the model's current values as a start. See `Engine.narrow`."""
    start, given = np.full(len(exact.problem.first.cost), np.nan), reading.start()
    start[: len(given)], bound = given, monitor.report.bound
    solution, box = (exact if pieces is None else pieces.root.finder).narrow(start)
    monitor.report.bound = bound  # the model is left with the root's cuts alone
    return solution if pieces is None or solution is None else pieces.shape.restore(solution), box


def _ending(status: Status, reading: Reading, monitor: Monitor) -> tuple[Status, str]:
    """What the `status` of the root means for the model, and the cause if it gave no bound."""
    if status not in (Status.INFEASIBLE, Status.FAILED):
        return status, ""
    problem, clock = reading.problem, monitor.clock
    with monitor.phase("finish"):
        scaled = presolve(problem, Clock())
        if status is Status.FAILED:
            with suppress(Stopped):
                status = status_after_failure(scaled, False, clock)
        if status is Status.INFEASIBLE:
            part = name_infeasible_part(scaled, clock)
            return status, f"{part} {conflict(problem, reading, clock)}".strip()
        if status is Status.UNBOUNDED:
            return status, explain_unbounded(problem, reading, clock)
    return status, f"The root failed. {remedy(scaled)}"


def _obstacle(problem: Problem, status: Status, bound: float | None, benders: bool) -> str | None:
    """The reason to leave the model as it is, or None. A solver then finds its true status."""
    if not problem.blocks:
        return "it has no blocks that cuts can describe"
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return f"it is {status.value}"
    if status is Status.FAILED:
        return "its blocks could not be solved reliably"
    if benders and bound is None:
        return "the root was stopped before it had a bound"
    if not benders and not any(map(fits_a_row, problem.blocks)):
        return "its costs are nonlinear or too far apart to stand in a row; use 'isparse.benders'"
    return None

"""Runs the root on a model, and writes its cuts into a new CutGenerator."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, Objective, Var

from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Status, inexact_blocks
from pyomo_isparse.cuts.registry import check_names
from pyomo_isparse.methods.diagnosis import blame, conflict, escape, status_after_failure
from pyomo_isparse.methods.plan import may_change_blocks
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.pipeline import read_model
from pyomo_isparse.plugins.transformations.generator import CutGenerator
from pyomo_isparse.plugins.transformations.penalties import (
    WIDEST,
    capped,
    has_penalties,
    is_cheaper,
    is_steep,
    span,
)
from pyomo_isparse.plugins.transformations.pieces import Pieces, Share
from pyomo_isparse.plugins.transformations.pyomo_master import (
    Estimate,
    Master,
    at_least_zero,
    linear,
    unit_for,
)
from pyomo_isparse.plugins.transformations.rewriting import Rewriting, covering
from pyomo_isparse.plugins.transformations.separation import Root, Separator
from pyomo_isparse.plugins.transformations.snapshot import Snapshot
from pyomo_isparse.reductions.absorbing import Absorbed, absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.shape import describe
from pyomo_isparse.sources.pyomo.reading import Reading

logger = logging.getLogger("pyomo_isparse")

_NO_ROOT = Root(Status.ROOT_ONLY, [], np.zeros(0), np.zeros(0))


def decompose(model: Any, options: Options, benders: bool, previous: Any) -> CutGenerator:
    """The generator for `model`, which is not changed. `previous` is one to disregard, or None.

    With `benders` it holds a master's objective, and otherwise rows that tie it to the blocks.
    """
    check_names(options)
    settings = Settings(options)
    with Monitor(options) as monitor:
        with monitor.clock.overtime():  # without a reading there would be nothing to leave
            reading = read_model(model, options, monitor)
        absorbed = absorb(reading.problem, inexact_blocks(reading.problem))
        separator = exact = Separator(absorbed.problem, settings)
        for line in describe(reading.problem):
            monitor.say(line)
        pieces = None
        if not benders and absorbed.kept and has_penalties(exact.scaled):
            separator, root = _root_for_rows(absorbed.problem, settings, monitor)
        elif not benders and may_change_blocks(options) and (pieces := Pieces.of(exact.problem)):
            monitor.say(f"Presolve: the blocks fall into {len(pieces.problem.blocks):,} pieces.")
            fine = Separator(pieces.problem, settings)
            root = pieces.summed(fine_root := fine.root(monitor))
            monitor.report.num_blocks = len(absorbed.kept)
        else:
            root = separator.root(monitor) if absorbed.kept else _NO_ROOT
        status, message = _ending(root.status, reading, monitor)
        root = root._replace(status=status)
        monitor.stop(status, message)
    if reason := _obstacle(separator.problem, root, monitor.report.bound, benders):
        warning = f"Model '{model.name}' is left whole and without cuts: {reason}. {message}"
        logger.warning(warning.strip())
        absorbed, root = Absorbed(Problem(reading.problem.first, []), [], {}), _NO_ROOT
        separator = exact = Separator(absorbed.problem, settings)
        pieces = None

    generator = CutGenerator(doc="Epigraph variables and cuts of isparse")
    generator.construct()
    generator.report = copy.deepcopy(monitor.report)  # the engine goes on counting in its own
    taken = (y for k in absorbed.widths for y in reading.block_variables(k))
    variables = [*reading.first_variables, *taken]
    estimates = _add_estimates(generator, separator.problem.blocks, root, benders)
    generator.cuts = ConstraintList()
    master = Master(separator, variables, estimates, generator.cuts, exact)
    master.add(cut for cut in root.cuts if benders or not is_steep(cut, separator.scaled, root))
    shares, rows = list[Share](), []
    if pieces is not None:
        owned = [reading.block_variables(k) for k in absorbed.kept]
        parts, shares = pieces.declare(generator, fine_root, estimates, owned)
        gentle = (cut for cut in fine_root.cuts if not is_steep(cut, fine.scaled, fine_root))
        rows = Master(fine, variables, parts, generator.cuts).add(gentle)
        rows += generator.piece_rows.values()

    switched_off = []
    generator.epigraph = Constraint(generator.theta.index_set())
    if benders and estimates:
        _add_objective(generator, reading, absorbed, variables, master)
        moved = [row for k in absorbed.kept for row in reading.block_constraints(k)]
        switched_off = [reading.objective, *covering(model, moved, variables, previous)]
    else:
        _tie_to_blocks(generator, reading, absorbed, master)
    snapshot = Snapshot(model, previous)
    generator._rewriting = Rewriting(generator, reading, absorbed, master, snapshot, switched_off)
    generator._rewriting.shares, generator._rewriting.piece_rows = shares, rows
    return generator


def _root_for_rows(
    problem: Problem, settings: Settings, monitor: Monitor
) -> tuple[Separator, Root]:
    """The root with the penalties capped, after an LP phase that shows how large costs get."""
    options = settings.options
    plain = Separator(problem, Settings(replace(options, cuts=(), stabilization="auto")))
    root = plain.root(monitor)
    if root.status not in (Status.OPTIMAL, Status.ROOT_ONLY):
        return Separator(problem, settings), root
    # Lower costs may leave the model unbounded, as in a CVaR whose tail has become cheap.
    for keeping_large in False, True:
        separator = Separator(capped(plain.scaled, problem, root.sizes, keeping_large), settings)
        quiet = Monitor(replace(options, tee=False, logfile=None))
        quiet.clock = monitor.clock
        with monitor.phase("cuts"):
            lowered = separator.root(quiet)
        if lowered.status is not Status.FAILED:
            break
    report, bound, sense = monitor.report, quiet.report.bound, problem.sense
    if bound is not None and report.bound is not None and is_cheaper(separator.problem, problem):
        report.bound = report.root_bound = sense * max(sense * report.bound, sense * bound)
    status = root.status if lowered.status is Status.OPTIMAL else lowered.status
    return separator, lowered._replace(status=status)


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
            return status, f"{blame(scaled, clock)} {conflict(problem, reading, clock)}".strip()
        if status is Status.UNBOUNDED:
            return status, escape(problem, reading, clock)
    return status, f"The root failed. {remedy(scaled)}"


def _fits_a_row(block: Block | FunctionBlock) -> bool:
    """Whether the block's cost can stand in a constraint without misleading a solver."""
    return isinstance(block, Block) and block.program.hessian is None and span(block) <= WIDEST


def _obstacle(problem: Problem, root: Root, bound: float | None, benders: bool) -> str | None:
    """Why the model should stay as it is. A solver then finds its true status."""
    if not problem.blocks:
        return "it has no blocks that cuts can describe"
    if root.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return f"it is {root.status.value}"
    if root.status is Status.FAILED:
        return "its blocks could not be solved reliably"
    if benders and bound is None:
        return "the root was stopped before it had a bound"
    if not benders and not any(map(_fits_a_row, problem.blocks)):
        return "its costs are nonlinear or too far apart to stand in a row; use 'isparse.benders'"
    return None


def _add_estimates(
    generator: Any, blocks: Sequence[Block | FunctionBlock], root: Root, benders: bool
) -> list[Estimate | None]:
    """Declare `theta`, in units that keep a solver's absolute tolerances harmless."""
    generator.theta = Var([k for k, block in enumerate(blocks) if benders or _fits_a_row(block)])
    estimates: list[Estimate | None] = [None] * len(blocks)
    for k, theta in generator.theta.items():
        floor = float(root.floors[k])
        unit = unit_for(float(root.sizes[k]))
        theta.setlb(floor / unit if floor > -np.inf else None)
        estimates[k] = Estimate(theta, unit)
    return estimates


def _add_objective(
    generator: Any, reading: Reading, absorbed: Absorbed, variables: list[Any], master: Master
) -> None:
    problem = absorbed.problem
    units = [estimate.unit for estimate in master.estimates if estimate]
    costs = problem.sense * np.append(problem.first.cost, units)
    total = linear(costs, [*variables, *generator.theta.values()]) + problem.sense * problem.offset
    generator.objective = Objective(expr=total, sense=reading.objective.sense)


def _tie_to_blocks(generator: Any, reading: Reading, absorbed: Absorbed, master: Master) -> None:
    """The model keeps its objective, so without the generator it is just as it was written."""
    for position, estimate in enumerate(master.estimates):
        if estimate is not None:
            k = absorbed.kept[position]
            costs = master.blocks[position].program.cost  # type: ignore[union-attr]
            variables = [estimate.variable, *reading.block_variables(k)]
            coefficients = np.append(-1.0, costs / estimate.unit)
            # Not an equality, with which one solver's presolve was seen to lose the optimum.
            generator.epigraph[position] = at_least_zero(coefficients, variables)

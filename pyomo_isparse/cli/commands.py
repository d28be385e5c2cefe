"""`isparse solve`, `isparse study` and `isparse inspect`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pyomo_isparse.cli import answers
from pyomo_isparse.cli.arguments import options_from
from pyomo_isparse.cli.codes import EXITS, Exit
from pyomo_isparse.cli.components import pyomo_hints
from pyomo_isparse.cli.inputs import as_file_model, as_scenarios, created, loaded
from pyomo_isparse.cli.outputs import checked_outputs, write_answer, write_picture
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.on_ranks import session
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.ranks import Ranks, joined
from pyomo_isparse.plugins import inspection
from pyomo_isparse.plugins.pipeline import solve_flat, solve_model
from pyomo_isparse.reporting.streams import Outlet, print_error
from pyomo_isparse.sources.loading import is_script
from pyomo_isparse.sources.script import Creator
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.stagewise import by_stage, obstacle
from pyomo_isparse.structure.decomposition import Structure
from pyomo_isparse.studies import files
from pyomo_isparse.studies.solving import gather, solve_source

#: The size of a sample that nobody has chosen.
_SAMPLE = 500


class _Finished(NamedTuple):
    """How a command ended, and the functions that make its JSON answer and its picture."""

    status: str
    answer: Callable[[], dict[str, Any]]
    draw: Callable[[], Any]


def run(given: argparse.Namespace, comm: Any) -> Exit:
    """Run `solve` or `study`. Under MPI all ranks load the model, and rank 0 writes the files."""
    options, risk = options_from(given), Risk.of(given.cvar)
    clock = Clock(options.time_limit)

    def remaining(**more: Any) -> Options:
        limit = None if options.time_limit is None else clock.remaining()
        return replace(options.updated({**more, "comm": comm}), time_limit=limit)

    def write() -> None:
        try:
            if "output" in paths:
                write_answer(paths["output"], ending.answer())
        finally:
            if "plot" in paths:
                try:
                    write_picture(paths["plot"], ending.draw)
                except OptionError as error:
                    print_error(f"isparse: warning: {error}")

    with joined(comm) as ranks:
        paths = ranks.on_first(lambda: checked_outputs(given))
        options = options.updated({n: paths[n] for n in ("logfile", "checkpoint") if n in paths})
        found = ranks.everywhere(lambda: loaded(given))
        if given.command == "study":
            ending = _study(found, given, remaining(), risk)
        elif _goes_by_stages(found, given, options, risk, ranks):
            ending = _solve_stages(found, remaining(), risk, check_seed(given.seed))
        elif isinstance(found, Creator) or risk.weight:
            ending = _solve_scenarios(found, given, remaining(), risk)
        elif is_script(given.file):
            outcome = solve_model(
                found, remaining(**ranks.everywhere(lambda: pyomo_hints(found, given)))
            )
            answer = partial(answers.of_model, found, outcome)
            ending = _Finished(outcome.report.status, answer, outcome.report.plot)
        else:
            file = ranks.everywhere(lambda: as_file_model(found, given))
            result = solve_flat(file.for_solving(), remaining())
            answer = partial(answers.of_file, file, result)
            ending = _Finished(result.report.status, answer, result.report.plot)
        ranks.on_first(write)
    return EXITS[ending.status]


def _goes_by_stages(
    found: Any, given: argparse.Namespace, options: Options, risk: Risk, ranks: Ranks
) -> bool:
    """Whether to solve an SMPS instance stage by stage, in place of its whole tree.

    Integers beside continuous states can leave a gap, so then a tree that can be built is better.
    """
    if not isinstance(found, Instance) or len(found.stages.periods) == 2:
        return False
    columns = zip(found.core.columns, found.stages.columns, strict=True)
    exact = not any(column.integer for column, stage in columns if stage)
    reason = obstacle(found)
    if risk.weight and reason:
        raise OptionError(f"--cvar needs independent stages, but in {given.file} {reason}.")
    named = given.blocks or given.first_stage or given.sample or options.checkpoint
    if reason or named or options.method == "extensive" or ranks.size > 1:
        return False
    return exact or bool(risk.weight) or found.distribution.size > MAX_SCENARIOS // 100


def _solve_stages(found: Instance, options: Options, risk: Risk, seed: int) -> _Finished:
    from pyomo_isparse.multistage.solving import train

    stagewise = by_stage(found)
    policy = train(*stagewise, options, risk, seed)
    return _Finished(
        policy.report.status, partial(answers.of_policy, policy, stagewise), policy.plot
    )


def _solve_scenarios(
    found: Any, given: argparse.Namespace, options: Options, risk: Risk
) -> _Finished:
    with session(options) as run:
        source, names = run.ranks.everywhere(lambda: as_scenarios(found, given))
        gathered, solution = solve_source(run, source, names, risk)
    decision = {} if gathered is None or solution is None else gathered.decision(solution)
    report = run.monitor.report
    return _Finished(report.status, partial(answers.of_solve, report, decision), report.plot)


def _study(found: Any, given: argparse.Namespace, options: Options, risk: Risk) -> _Finished:
    from pyomo_isparse.studies.sampling import Sizes, by_name, sampled
    from pyomo_isparse.studies.value import study

    if options.checkpoint:
        raise OptionError("A study takes no --checkpoint, which serves a single solve.")
    unlisted = isinstance(found, Instance) and found.distribution.size > MAX_SCENARIOS
    sampling = given.sample is not None or unlisted
    if not sampling and (given.replications is not None or given.evaluation is not None):
        raise OptionError("--replications and --evaluation are for samples. Give --sample too.")
    replications = 10 if given.replications is None else given.replications
    sizes = Sizes(given.sample or _SAMPLE, replications, given.evaluation, given.confidence)
    result: Any
    with session(options) as run:
        if not sampling:
            source, names = run.ranks.everywhere(lambda: as_scenarios(found, given))
            result = study(run, source, names, risk)
        else:
            run.monitor.say(f"Solving {sizes.replications} samples of {sizes.sample:,} scenarios.")
            if isinstance(found, Instance):
                draw = files.drawing(found, given.seed)
            else:
                draw = by_name(created(found, given), sizes, given.seed, found.names)
            result = sampled(run, draw, sizes, risk)
    return _Finished(result.status, partial(answers.of_study, result), result.plot)


def inspect(given: argparse.Namespace) -> Exit:
    """Run `inspect`."""
    paths = checked_outputs(given)
    found = loaded(given)
    if isinstance(found, Creator):
        with session(Options()) as run:
            joined_up, lead, blocks = gather(run, *as_scenarios(found, given), Risk())
        problem = replace(joined_up.outline, blocks=[blocks[k] for k in sorted(blocks)])
        own = ["(a scenario's own)"] * (len(problem.first.cost) - len(lead.shared))
        shown = inspection.Inspection(problem, [*lead.shared, *own], joined_up.notes)
    elif is_script(given.file):
        shown = inspection.inspect(found, **pyomo_hints(found, given))
    else:
        whole = Structure(as_file_model(found, given).for_solving(), Clock())
        shown = inspection.of_structure(whole)
    screen = Outlet(sys.stdout)
    screen.write(f"{shown._text(None, None) if given.all else shown}\n")
    if "plot" in paths:
        write_picture(paths["plot"], shown.plot)
    # A pipe breaks when its reader has seen enough, as `head` does.
    if screen.fault is not None and not isinstance(screen.fault, BrokenPipeError):
        print_error(f"isparse: error: cannot write to standard output ({screen.fault}).")
    return Exit.SOLVED if screen.fault is None else Exit.FAILED

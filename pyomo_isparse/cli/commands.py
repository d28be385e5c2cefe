"""`isparse solve` and `isparse inspect`."""

from __future__ import annotations

import argparse
from dataclasses import replace

from pyomo_isparse.cli.arguments import options_from
from pyomo_isparse.cli.codes import EXITS, Exit
from pyomo_isparse.cli.components import structure
from pyomo_isparse.cli.outputs import check_outputs, write_answer, write_picture
from pyomo_isparse.clock import Clock
from pyomo_isparse.formats.loading import is_script, load_model
from pyomo_isparse.plugins import inspection
from pyomo_isparse.plugins.pipeline import solve_model
from pyomo_isparse.problem import Status


def solve(given: argparse.Namespace) -> Exit:
    options = options_from(given)
    clock = Clock(options.time_limit)
    check_outputs(
        {
            "--output": given.output,
            "--plot": given.plot,
            "--logfile": options.logfile,
            "--checkpoint": options.checkpoint,
        }
    )
    model = load_model(given.file, given.model)
    options = options.updated(structure(model, given))
    if options.time_limit is not None:
        options = replace(options, time_limit=clock.remaining())
    outcome = solve_model(model, options)
    if given.output:
        write_answer(given.output, model, outcome, is_script(given.file))
    if given.plot:
        write_picture(given.plot, outcome.report.plot)
    return EXITS[Status(outcome.report.status)]


def inspect(given: argparse.Namespace) -> Exit:
    check_outputs({"--plot": given.plot})
    model = load_model(given.file, given.model)
    found = inspection.inspect(model, **structure(model, given))
    print(found._text(None, None) if given.all else found)
    if given.plot:
        write_picture(given.plot, found.plot)
    return Exit.SOLVED

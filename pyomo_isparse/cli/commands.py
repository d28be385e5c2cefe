"""`isparse solve` and `isparse inspect`."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

from pyomo_isparse.cli.arguments import options_from
from pyomo_isparse.cli.codes import EXITS, Exit
from pyomo_isparse.cli.components import structure
from pyomo_isparse.cli.outputs import check_outputs, write_answer, write_picture
from pyomo_isparse.clock import Clock
from pyomo_isparse.formats.loading import is_script, load_model
from pyomo_isparse.parallel.ranks import joined
from pyomo_isparse.plugins import inspection
from pyomo_isparse.plugins.pipeline import solve_model
from pyomo_isparse.problem import Status


def solve(given: argparse.Namespace, comm: Any) -> Exit:
    """Under MPI every rank loads the model, and rank 0 alone checks and writes the files."""
    options = options_from(given)
    clock = Clock(options.time_limit)
    outputs = {
        "--output": given.output,
        "--plot": given.plot,
        "--logfile": options.logfile,
        "--checkpoint": options.checkpoint,
    }

    def write() -> None:
        if given.output:
            write_answer(given.output, model, outcome, is_script(given.file))
        if given.plot:
            write_picture(given.plot, outcome.report.plot)

    with joined(comm) as ranks:
        ranks.on_first(lambda: check_outputs(outputs))
        model = ranks.everywhere(lambda: load_model(given.file, given.model))
        hints = ranks.everywhere(lambda: structure(model, given))
        options = options.updated({**hints, "comm": comm})
        if options.time_limit is not None:
            options = replace(options, time_limit=clock.remaining())
        outcome = solve_model(model, options)
        ranks.on_first(write)
    return EXITS[Status(outcome.report.status)]


def inspect(given: argparse.Namespace) -> Exit:
    check_outputs({"--plot": given.plot})
    model = load_model(given.file, given.model)
    found = inspection.inspect(model, **structure(model, given))
    print(found._text(None, None) if given.all else found)
    if given.plot:
        write_picture(given.plot, found.plot)
    return Exit.SOLVED

"""The `isparse` command."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from pyomo_isparse.cli.arguments import parse
from pyomo_isparse.cli.codes import Exit
from pyomo_isparse.errors import IsparseError, SolverError
from pyomo_isparse.reporting.streams import Outlet, print_error


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if "-AMPL" in words:
        # Pyomo takes a solver that it has not heard of for a program with AMPL's interface.
        print_error(
            "isparse: error: Pyomo has not loaded this solver. Put `import pyomo_isparse` before "
            "SolverFactory('isparse')."
        )
        return Exit.BAD_INPUT
    with ExitStack() as exits:
        # What the model's file has printed must not fail when Python flushes it at exit.
        exits.callback(lambda: Outlet(sys.stdout).write(""))
        with suppress(OSError):
            exits.callback(_return_to, os.getcwd())
        return _run(parse(words))


def _return_to(folder: str) -> None:
    """The model's file may have changed the working folder."""
    with suppress(OSError):
        os.chdir(folder)


def _compile(quiet: bool) -> Exit:
    screen = Outlet(sys.stdout, "standard output")

    def say(line: str) -> None:
        if not quiet:
            screen.write(line + "\n")

    try:
        from pyomo_isparse.kernels.precompile import compile_all

        say(f"The compiled kernels are in {compile_all(say)}.")
    except OSError as error:
        print_error(f"isparse: error: {error}")
        return Exit.FAILED
    except Exception as error:  # numba's errors have no common class
        print_error(
            f"isparse: error: numba cannot compile the kernels ({type(error).__name__}: {error}). "
            "Solves work without them, but are slower."
        )
        return Exit.FAILED
    return Exit.SOLVED


def _run(given: argparse.Namespace) -> Exit:
    comm = None
    try:
        if given.command == "compile":
            return _compile(given.quiet)
        # Imported late, so that --help and a mistyped flag do not wait for the solvers to load.
        from pyomo_isparse.cli import commands
        from pyomo_isparse.parallel.launcher import world

        if given.command == "inspect":
            return commands.inspect(given)
        comm = None if given.no_mpi else world()
        return commands.run(given, comm)
    except IsparseError as error:
        if comm is None or comm.Get_rank() == 0:  # all ranks have the same error
            print_error(f"isparse: error: {error}")
        return Exit.FAILED if isinstance(error, SolverError) else Exit.BAD_INPUT
    except KeyboardInterrupt:
        print_error("isparse: interrupted")
        return Exit.INTERRUPTED

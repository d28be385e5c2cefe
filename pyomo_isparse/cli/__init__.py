"""The `isparse` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from pyomo_isparse.cli.arguments import build_parser
from pyomo_isparse.cli.codes import Exit
from pyomo_isparse.errors import IsparseError, SolverError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if "-AMPL" in (sys.argv[1:] if arguments is None else arguments):
        # Pyomo takes a solver that it has not heard of for a program with AMPL's interface.
        print(
            "isparse: error: Pyomo has not loaded this solver. Put `import pyomo_isparse` before "
            "SolverFactory('isparse').",
            file=sys.stderr,
        )
        return Exit.BAD_INPUT
    given = build_parser().parse_args(arguments)
    comm = None
    try:
        # Imported late, so that --help and a mistyped flag do not wait for the solvers to load.
        from pyomo_isparse.cli import commands
        from pyomo_isparse.parallel.launcher import world

        if given.command == "inspect":
            code = commands.inspect(given)
        else:
            comm = None if given.no_mpi else world()
            code = commands.run(given, comm)
        sys.stdout.flush()
    except IsparseError as error:
        if comm is None or comm.Get_rank() == 0:  # all ranks have the same error
            print(f"isparse: error: {error}", file=sys.stderr)
        return Exit.FAILED if isinstance(error, SolverError) else Exit.BAD_INPUT
    except KeyboardInterrupt:
        print("isparse: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    return code

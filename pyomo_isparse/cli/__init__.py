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
    given = build_parser().parse_args(arguments)
    comm = None
    try:
        # Imported late, so that --help and a mistyped flag do not wait for the solvers to load.
        from pyomo_isparse.cli import commands
        from pyomo_isparse.parallel.launcher import world

        if given.command == "solve":
            comm = None if given.no_mpi else world()
            code = commands.solve(given, comm)
        else:
            code = commands.inspect(given)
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

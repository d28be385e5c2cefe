"""Exit codes."""

from enum import IntEnum

from pyomo_isparse.problem import Status


class Exit(IntEnum):
    SOLVED = 0
    FAILED = 1
    #: As argparse's own.
    BAD_INPUT = 2
    LIMIT_REACHED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    #: What a shell gives a command that Ctrl-C ended.
    INTERRUPTED = 130


EXITS = {
    Status.OPTIMAL: Exit.SOLVED,
    Status.FAILED: Exit.FAILED,
    Status.TIME_LIMIT: Exit.LIMIT_REACHED,
    Status.ROOT_ONLY: Exit.LIMIT_REACHED,
    Status.INFEASIBLE: Exit.INFEASIBLE,
    Status.UNBOUNDED: Exit.UNBOUNDED,
    Status.INTERRUPTED: Exit.INTERRUPTED,
}

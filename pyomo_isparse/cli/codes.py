"""Exit codes."""

from enum import IntEnum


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


#: By the status of a solve, a study or a policy.
EXITS = {
    "optimal": Exit.SOLVED,
    "finished": Exit.SOLVED,
    "converged": Exit.SOLVED,
    "iteration_limit": Exit.LIMIT_REACHED,
    "stalled": Exit.LIMIT_REACHED,
    "failed": Exit.FAILED,
    "time_limit": Exit.LIMIT_REACHED,
    "root_only": Exit.LIMIT_REACHED,
    "infeasible": Exit.INFEASIBLE,
    "unbounded": Exit.UNBOUNDED,
    "interrupted": Exit.INTERRUPTED,
}

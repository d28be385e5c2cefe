"""Whether a whole model would fit beside the decomposition, or beside another copy."""

from __future__ import annotations

import math
import sys
from contextlib import suppress
from pathlib import Path

from pyomo_isparse.core.problem import Problem, program_blocks

#: What HiGHS may take for each nonzero, row and column, with its presolve and its heuristics.
_BYTES = 700
_GROUPS = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
]


def fits(problem: Problem, copies: int = 1) -> bool:
    blocks = program_blocks(problem.blocks).values()
    matrices = [problem.first.matrix, *(block.program.matrix for block in blocks)]
    entries = sum(matrix.nnz + sum(matrix.shape) for matrix in matrices)
    entries += sum(block.technology.nnz for block in blocks)
    return copies * _BYTES * entries <= available()


def available() -> float:
    """The bytes that are free on this machine, and within its container's limit."""
    if sys.platform != "linux":
        import psutil

        return psutil.virtual_memory().available
    free = math.inf
    with suppress(OSError, ValueError):
        free = 1024 * _entry("/proc/meminfo", "MemAvailable:")
    for limit, usage, name in _GROUPS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text("ascii")) - _entry(usage, name))
    return free


def _entry(path: str, name: str) -> int:
    words = Path(path).read_text("ascii").split()
    return int(words[words.index(name) + 1])

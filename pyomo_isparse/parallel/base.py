"""What the algorithm needs from whoever holds the blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from pyomo_isparse.blocks.batch import Pass, Request
from pyomo_isparse.core.problem import Ints

Result = TypeVar("Result")


COMPILED_STEPS: set[Callable[..., Any]] = set()


def compiled_step(step: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a step that spends its time in kernels, so that threads help even on small blocks."""
    COMPILED_STEPS.add(step)
    return step


class Team(Protocol):
    """Holds the blocks, on threads or on MPI ranks, and runs a step on every one."""

    #: How many blocks can be worked on at once.
    workers: int
    #: How many threads of this process may take turns at calling the team.
    cores: int
    #: For each block, the process that holds it.
    homes: Ints

    def map(self, task: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`task(epigraph, *arguments)` for each block, in the order of the blocks.

        The task is a module-level function, and its arguments and results can be pickled.
        """

    def compile(self) -> None:
        """From now on, solve small linear blocks in the compiled simplex."""

    def relax(self, request: Request) -> list[Pass]:
        """Benders cuts above the levels, from the blocks that the compiled simplex can settle."""

    def close(self) -> None: ...

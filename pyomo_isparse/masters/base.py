"""What a single-tree search needs from a MIP solver, and what it gives the solver's callbacks.

Columns and objective values are the master's own: see `Layout`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Protocol

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.masters.layout import CutRows


class Guide(Protocol):
    """The source of the rows that the solver's master lacks. It may raise, to end the search."""

    def enforce(self, columns: Floats) -> CutRows | None:
        """Rows that cut off an integer solution; None if the solver may keep it."""

    def separate(self, columns: Floats, node: int, depth: int) -> CutRows | None:
        """Rows that cut off the LP solution of a node."""

    def advance(self, nodes: int, bound: float) -> None:
        """Take the count of nodes, and a bound on the whole tree."""

    def cutoff(self) -> float:
        """The bound from which a node is of no interest."""

    def gap(self) -> float:
        """A distance between bound and solution that is close enough, now and later."""

    def new_solution(self) -> Floats | None:
        """The best solution, unless it has been handed over before."""


class TreeSolver(Protocol):
    """A MIP solver that takes lazy rows."""

    name: str

    def search(
        self, program: Program, fixed: int, guide: Guide, clock: Clock, threads: int
    ) -> None:
        """Branch and cut, and give the last bound to `guide.advance`.

        The rows of `program` after the first `fixed` are cuts, which the guide can supply again.
        Raises what the guide raised, or `Trouble` if the solver fails.
        """


class Relay:
    """Carries an exception out of a callback, across the solver's C code."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.error = self.error or error

    def release(self) -> None:
        """Raise the first exception caught. No bound that the solver found after it is valid."""
        error, self.error = self.error, None
        if error is not None:
            raise error


def entries(rows: CutRows | Program) -> Iterator[tuple[list[int], list[float]]]:
    """The columns and the coefficients of each row."""
    starts = rows.matrix.indptr.tolist()
    columns, values = rows.matrix.indices.tolist(), rows.matrix.data.tolist()
    for start, end in pairwise(starts):
        yield columns[start:end], values[start:end]

"""What the steps of presolve give back: something easier to solve, and the way back from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyomo_isparse.core.problem import Block, Floats, Problem, Solution


class Rewrite(NamedTuple):
    """A block with the same links as another, and the same value wherever they are integral.

    So every cut on it holds for the other. It need not have all the other's solutions.
    """

    block: Block
    #: From its columns and the links' values to the other's columns, which cost no more.
    back: Callable[[Floats, Floats], Floats]
    #: What the log calls it, if it is worth a mention.
    name: str = ""


class Reduction(NamedTuple):
    """A problem with the same optimum as another, whose first stage begins with the other's.

    Its blocks are not the other's, so neither checkpoints nor users' cut families see it.
    """

    problem: Problem
    #: From its solution to the other's, which costs no more.
    restore: Callable[[Solution], Solution] = lambda solution: solution
    notes: tuple[str, ...] = ()

    def then(self, later: Reduction | None) -> Reduction:
        if later is None:
            return self
        return Reduction(
            later.problem,
            lambda found: self.restore(later.restore(found)),
            self.notes + later.notes,
        )

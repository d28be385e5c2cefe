"""What a reduction gives back: something easier to solve, and the way back from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Block, Cut, Floats, Problem, Solution


class Rewrite(NamedTuple):
    """A block with the same links as another, and the same value wherever they are integral.

    So every cut on it holds for the other. It need not have all the other's solutions.
    """

    block: Block
    #: From its columns and the links' values to the other's columns, which cost no more.
    back: Callable[[Floats, Floats], Floats]
    #: What the log calls it, if it is worth a mention.
    name: str = ""


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem with the same optimum as a given one, whose first stage begins with the given's.

    Each kind adds the data of its way back, and pickles. Solutions are in the user's units.
    """

    problem: Problem
    #: A line for the log, if the step is worth one.
    note: str = field(default="", kw_only=True)

    def restore(self, solution: Solution) -> Solution:
        """Return a solution of the given problem that costs no more than `solution`.

        It has duals if `solution` has, unless this kind of reduction has no way back for them.
        """
        raise NotImplementedError


class Chain(NamedTuple):
    """A problem, and the reductions that were applied to it one after another."""

    given: Problem
    steps: tuple[Reduction, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.steps[-1].problem if self.steps else self.given

    @property
    def notes(self) -> list[str]:
        return [step.note for step in self.steps if step.note]

    def then(self, step: Reduction | None) -> Chain:
        """Return the chain with one more step. None is a reduction that found nothing to do."""
        return self if step is None else Chain(self.given, (*self.steps, step))

    def restore(self, solution: Solution) -> Solution:
        """Return the given problem's solution, from that of the last."""
        for step in reversed(self.steps):
            solution = step.restore(solution)
        return solution

    def carry_start(self, start: Floats) -> Floats:
        """Return first-stage values for the last problem, with NaN in the columns that are new."""
        return np.append(start, np.full(len(self.problem.first.cost) - len(start), np.nan))

    def keeps_cut(self, cut: Cut) -> bool:
        """Whether a cut of the last problem is also a valid row of the given one.

        An optimality cut never is, since the blocks may differ.
        """
        return cut.feasibility and bool((cut.indices < len(self.given.first.cost)).all())

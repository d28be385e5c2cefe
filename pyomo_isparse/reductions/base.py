"""What a reduction gives back: something easier to solve, and the way back from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_isparse.core.problem import Block, Cut, Floats, Problem, Solution


class Rewrite(NamedTuple):
    """A block with the links of an original one, and its value wherever they are integral.

    So every cut on it holds for the original. It need not have all the original's solutions.
    """

    block: Block
    #: From its columns and the links' values to the original's columns, which cost no more.
    back: Callable[[Floats, Floats], Floats]
    #: What the log calls it, if it is worth a mention.
    name: str = ""


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem with the same optimum as a given one.

    Each kind adds the data of its way back, and pickles. Solutions are in the user's units. After
    scaling, a reduction must keep the given first stage as the start of its own.
    """

    problem: Problem
    #: A line for the log, if the step is worth one.
    note: str = field(default="", kw_only=True)

    def restore(self, solution: Solution) -> Solution:
        """Return a solution of the given problem that costs no more than `solution`.

        It has duals if `solution` has, unless this kind of reduction has no way back for them.
        """
        raise NotImplementedError

    def carry(self, start: Solution) -> Floats:
        """Return this problem's first stage for a solution of the given one, with NaN if unknown.

        `start` may lack its recourse, and have NaN in its first stage.
        """
        return start.first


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

    def carry(self, start: Solution) -> Floats:
        """Return the last problem's first stage, for a solution of the given one."""
        for step in self.steps:
            start = start._replace(first=step.carry(start))
        return start.first

    def cut_holds_for_given(self, cut: Cut) -> bool:
        """Whether a cut of the last problem is also a valid row of the given one.

        An optimality cut never is, since the blocks may differ.
        """
        return cut.feasibility and bool((cut.indices < len(self.given.first.cost)).all())

"""Binaries for the levels that small integer blocks need of their links.

Each listed solution of a block needs some level of each linking expression e x. The levels of one
expression, over all blocks, get ordered binaries z, with `e x >= base + sum(step z)`. The block
becomes an LP that mixes its solutions: those that need a level or more share that level's z.

Proof. For any x, let z be 1 for the levels that e x reaches. The LP can then use just the solutions
that are feasible at x, and takes the cheapest. Any other feasible z allows only some of these.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Floats, Ints, Problem, Program, Solution, origin_of
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL, ZERO
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.listing import Listing
from pyomo_isparse.reductions.widening import with_binaries

#: With more levels than this the first stage would be the hard part, and boxes do better.
_MOST = 500


class _Ladder:
    """One expression's levels. The first is needed in any case, and has no binary."""

    def __init__(self, columns: Ints, entries: Floats) -> None:
        self.columns, self.entries = columns, entries
        self.needs: list[Floats] = []
        self.levels, self.first = np.empty(0), 0

    def build(self, first: int) -> None:
        """Its binaries become the first stage's columns from `first` on."""
        base = max(needs.min() for needs in self.needs)
        needs = np.unique(np.concatenate(self.needs).clip(min=base))
        self.levels, self.first = needs[np.diff(needs, prepend=-np.inf) > ZERO], first

    def rungs(self, needs: Floats) -> Ints:
        return (np.searchsorted(self.levels, needs, side="right") - 1).clip(min=0)


@dataclass(frozen=True, eq=False)
class Levels(Reduction):
    """Its listed blocks are other programs than the given ones, so duals have no way back."""

    given: Problem
    listings: dict[int, Listing]
    ladders: list[_Ladder]

    def restore(self, solution: Solution) -> Solution:
        first, recourse = solution.first[: len(self.given.first.cost)], list(solution.recourse)
        point = first / self.given.units.columns
        for index, listing in self.listings.items():
            block = self.given.blocks[index]
            columns = listing.columns(int(recourse[index].argmax()), point[block.linking])
            recourse[index] = columns * origin_of(block).units.columns
        return Solution(first, recourse)

    def carry(self, start: Solution) -> Floats:
        point = start.first / self.given.units.columns
        reached = (
            ladder.entries @ point[ladder.columns] >= ladder.levels[1:] - SOLVER_PRIMAL
            for ladder in self.ladders
        )
        return np.concatenate([start.first, *reached])


def with_levels(problem: Problem, lists: dict[int, Listing], clock: Clock) -> Levels | None:
    """Link the listed blocks by level binaries. Returns None if that would take too many."""
    listings: dict[int, tuple[Listing, list[_Ladder]]] = {}
    ladders: dict[tuple[bytes, bytes], _Ladder] = {}
    for index, listing in lists.items():
        block = problem.blocks[index]
        listings[index] = listing, []
        for expression, needs in zip(listing.expressions, listing.needs.T, strict=True):
            columns, entries = block.linking[expression != 0], expression[expression != 0]
            key = columns.tobytes(), entries.tobytes()
            ladders.setdefault(key, _Ladder(columns, entries)).needs.append(needs)
            listings[index][1].append(ladders[key])
    width = count = len(problem.first.cost)
    for ladder in ladders.values():
        ladder.build(count)
        count += len(ladder.levels) - 1
    if not listings or count - width > _MOST:
        return None
    blocks = list(problem.blocks)
    for index, (listing, own) in listings.items():
        clock.check()
        blocks[index] = _mixture(blocks[index].name, listing, own)
    widened = with_binaries(problem, count - width, _rows(list(ladders.values())))
    note = f"Presolve: {count - width:,} level binaries link {len(listings):,} listed blocks."
    return Levels(
        replace(widened, blocks=blocks), problem, lists, list(ladders.values()), note=note
    )


def _rows(ladders: list[_Ladder]) -> list[tuple[Ints, Floats, float, float]]:
    rows, pair = [], np.array([1.0, -1.0])
    for ladder in ladders:
        binaries = ladder.first + np.arange(len(ladder.levels) - 1)
        entries = np.append(ladder.entries, -np.diff(ladder.levels))
        rows.append((np.append(ladder.columns, binaries), entries, ladder.levels[0], np.inf))
        rows += [(binaries[k : k + 2], pair, 0.0, np.inf) for k in range(len(binaries) - 1)]
    return rows


def _mixture(name: str, listing: Listing, ladders: list[_Ladder]) -> Block:
    count = len(listing.costs)
    rows, links = [np.ones(count, bool)], []
    for ladder, needs in zip(ladders, listing.needs.T, strict=True):
        rungs = ladder.rungs(needs)
        for rung in np.unique(rungs[rungs > 0]):
            rows.append(rungs >= rung)
            links.append(ladder.first + rung - 1)
    linking, slots = np.unique(np.array(links, np.int64), return_inverse=True)
    program = Program(
        listing.costs,
        np.zeros(count),
        np.ones(count),
        np.zeros(count, bool),
        csr_array(np.array(rows, float)),
        np.append(1.0, np.full(len(links), -np.inf)),
        np.append(1.0, np.zeros(len(links))),
    )
    entries = -np.ones(len(links)), slots, np.append(0, np.arange(len(rows)))
    return Block(name, linking, program, csr_array(entries, (len(rows), len(linking))))

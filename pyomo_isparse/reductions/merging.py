"""Blocks that are equal up to a positive factor on their costs become one.

Proof. They have the same optimal solutions at every first stage, so one solution serves them all,
at the sum of their costs.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Problem, Solution
from pyomo_isparse.core.tolerances import CANCELLATION
from pyomo_isparse.reductions.base import Reduction


@dataclass(frozen=True, eq=False)
class Merged(Reduction):
    #: For each given block: the block that now stands for it, and its share of that one's cost.
    places: Ints
    shares: Floats

    def restore(self, solution: Solution) -> Solution:
        places, duals = self.places.tolist(), solution.duals
        if duals is not None:
            pairs = zip(places, self.shares, strict=True)
            duals = Solution(duals.first, [share * duals.recourse[at] for at, share in pairs])
        return Solution(solution.first, [solution.recourse[at] for at in places], duals)


def merge(problem: Problem, clock: Clock) -> Merged | None:
    """Merge the linear blocks that are proportional. Returns None if there are none."""
    kinds: dict[Any, list[int]] = {}
    for index, block in enumerate(problem.blocks):
        kinds.setdefault(_outline(block) if block.is_linear else index, []).append(index)
    sets = []
    for kind in kinds.values():
        clock.check()
        sets += _proportional(problem, kind) if len(kind) > 1 else [kind]
    if len(sets) == len(problem.blocks):
        return None
    sets.sort()
    blocks: list[Any] = []
    places, shares = np.empty(len(problem.blocks), np.int64), np.ones(len(problem.blocks))
    for members in sets:
        places[members] = len(blocks)
        equal: list[Any] = [problem.blocks[index] for index in members]
        if len(equal) > 1:
            costs = np.array([block.program.cost for block in equal])
            sizes = np.abs(costs).sum(axis=1)
            shares[members] = sizes / sizes.sum() if sizes.any() else 1 / len(members)
            equal[0] = replace(equal[0], program=replace(equal[0].program, cost=costs.sum(axis=0)))
        blocks.append(equal[0])
    note = f"Presolve: only {len(blocks):,} of {len(places):,} blocks differ."
    return Merged(replace(problem, blocks=blocks), places, shares, note=note)


def _outline(block: Any) -> tuple[Any, ...]:
    """A key that is equal for blocks which differ in their costs alone."""
    program = block.program
    arrays = [block.linking, program.lower, program.upper, program.integer]
    arrays += [program.row_lower, program.row_upper]
    for matrix in program.matrix, block.technology:
        arrays += [matrix.indptr, matrix.indices, matrix.data]
    return tuple(map(len, arrays)), hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()


def _proportional(problem: Problem, kind: list[int]) -> list[list[int]]:
    """Sort the blocks of one outline into sets whose costs are positive multiples of each other."""
    costs = np.array([problem.blocks[index].program.cost for index in kind])  # type: ignore[union-attr]
    largest = np.abs(costs).max(axis=1, keepdims=True, initial=0.0)
    shapes = costs / np.where(largest > 0, largest, 1.0) + 0.0
    sets: dict[bytes, list[int]] = {}
    apart = []
    for place, rough in enumerate(shapes.astype(np.float32)):
        members = sets.setdefault(rough.tobytes(), [])
        shape = shapes[members[0] if members else place]
        if members and (np.abs(shapes[place] - shape) > CANCELLATION * np.abs(shape)).any():
            apart.append([place])
        else:
            members.append(place)
    return [[kind[place] for place in members] for members in [*sets.values(), *apart]]

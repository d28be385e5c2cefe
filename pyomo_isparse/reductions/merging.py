"""Blocks that are equal up to a positive factor on their costs become one.

Proof. They have the same optimal solutions at every first stage, so one solution serves them all,
at the sum of their costs.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Problem, Solution
from pyomo_isparse.core.tolerances import CANCELLATION
from pyomo_isparse.reductions.base import Reduction


def merge(problem: Problem, clock: Clock) -> Reduction | None:
    kinds: dict[Any, list[int]] = {}
    for index, block in enumerate(problem.blocks):
        linear = isinstance(block, Block) and block.program.hessian is None
        kinds.setdefault(_outline(block) if linear else index, []).append(index)
    sets = []
    for kind in kinds.values():
        clock.check()
        sets += _proportional(problem, kind) if len(kind) > 1 else [kind]
    if len(sets) == len(problem.blocks):
        return None
    sets.sort()
    blocks: list[Any] = []
    places = np.empty(len(problem.blocks), np.int64)
    for members in sets:
        places[members] = len(blocks)
        twins: list[Any] = [problem.blocks[index] for index in members]
        if len(twins) > 1:
            cost = np.sum([twin.program.cost for twin in twins], axis=0)
            twins[0] = replace(twins[0], program=replace(twins[0].program, cost=cost))
        blocks.append(twins[0])

    def restore(solution: Solution) -> Solution:
        return Solution(solution.first, [solution.recourse[place] for place in places.tolist()])

    note = f"Presolve: only {len(blocks):,} of {len(places):,} blocks differ."
    return Reduction(replace(problem, blocks=blocks), restore, (note,))


def _outline(block: Any) -> tuple[Any, ...]:
    """All but the costs."""
    program = block.program
    arrays = [block.linking, program.lower, program.upper, program.integer]
    arrays += [program.row_lower, program.row_upper]
    for matrix in program.matrix, block.technology:
        arrays += [matrix.indptr, matrix.indices, matrix.data]
    return tuple(map(len, arrays)), hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()


def _proportional(problem: Problem, kind: list[int]) -> list[list[int]]:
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

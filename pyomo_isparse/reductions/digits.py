"""Binary digits for the general integers that integer blocks depend on.

With `x = lower + sum(2^k b_k)` in the first stage, a block that reads the digits b in place of x is
the same function, and its links are binary. Integer cuts are exact on those.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Problem, Solution, inexact_blocks, origin_of
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.widening import with_binaries


@dataclass(frozen=True, eq=False)
class Digits(Reduction):
    """The blocks' duals would price the digits in place of the integers, so they are dropped."""

    #: The columns of the given first stage.
    width: int
    #: For each digit: the column that it spells, that column's lower bound, and the digit's weight.
    digits: list[tuple[int, float, float]]

    def restore(self, solution: Solution) -> Solution:
        return Solution(solution.first[: self.width], solution.recourse)

    def carry(self, start: Solution) -> Floats:
        whole = np.round(start.first)
        return np.append(
            start.first, [(whole[j] - low) // step % 2 for j, low, step in self.digits]
        )


def with_digits(problem: Problem, _: object, clock: Clock) -> Digits | None:
    """Link integer blocks by digits, where all their links are integers of a short range."""
    first, width = problem.first, len(problem.first.cost)
    plain = first.binary | (first.lower == first.upper)
    short = first.integer & (np.maximum(-first.lower, first.upper) <= TAME / 2)
    chosen = [
        k for k in inexact_blocks(problem) if (plain | short)[problem.blocks[k].linking].all()
    ]
    if not chosen:
        return None
    used = np.unique(np.concatenate([problem.blocks[k].linking for k in chosen]))
    rows, count, spelt = [], width, []
    spelling: dict[int, tuple[Any, Any]] = {j: (np.array([j]), np.ones(1)) for j in used.tolist()}
    for j in used[~plain[used]].tolist():
        weights = 2.0 ** np.arange(int(first.upper[j] - first.lower[j]).bit_length())
        spelling[j] = count + np.arange(len(weights)), weights
        count += len(weights)
        side = first.lower[j]
        spelt += [(j, side, weight) for weight in weights]
        rows.append((np.append(j, spelling[j][0]), np.append(1.0, -weights), side, side))
    blocks: list[Any] = list(problem.blocks)
    for k in chosen:
        clock.check()
        block = blocks[k]
        columns, factors = zip(*(spelling[j] for j in block.linking.tolist()), strict=True)
        linking, slots = np.unique(np.concatenate(columns), return_inverse=True)
        ends = np.cumsum([0, *map(len, columns)])
        digits = csr_array((np.concatenate(factors), slots, ends), (len(columns), len(linking)))
        shift = block.technology @ np.where(plain, 0.0, first.lower)[block.linking]
        sides = block.program.row_lower - shift, block.program.row_upper - shift
        blocks[k] = replace(
            block,
            linking=linking,
            program=replace(block.program, row_lower=sides[0], row_upper=sides[1]),
            technology=csr_array(block.technology @ digits),
            origin=origin_of(block)._replace(links=np.ones(len(linking))),
        )
    widened = replace(with_binaries(problem, count - width, rows), blocks=blocks)
    note = f"Presolve: {count - width:,} binary digits link {len(chosen):,} integer blocks."
    return Digits(widened, width, spelt, note=note)

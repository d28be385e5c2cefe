"""Chooses among the compiled methods for convex blocks: a closed form, Newton's, and the simplex.

Each is a kernel of its own, so a solve waits only for the compilation of those that it needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.kernels import tangents
from pyomo_isparse.kernels.blocks import INNER_COUNT, PackedBlocks
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.dual_simplex import OPTIMAL, UNFINISHED

#: How often in a row Newton's method may fail where the simplex does not, and still go first.
_CREDIT = 3
#: A pass at a fractional point needs only cuts, and may leave this many times the usual gap.
_LOOSE = 1e4


class ConvexBatch:
    """Solves `packed` blocks. `parts` has each block's curves, and `sums` marks smooth blocks."""

    def __init__(
        self, packed: PackedBlocks, parts: Sequence[Curves | None], sums: Sequence[bool]
    ) -> None:
        curves, counts = Curves.joined(parts), np.array([len(part or ()) for part in parts])
        assert curves is not None
        starts, self._found = np.append(0, np.cumsum(counts)), np.zeros((len(parts), 3))
        self._curves = tangents.PackedCurves(
            starts, curves.columns, curves.numbers, np.zeros(len(packed.duals)), self._found
        )
        self._packed, self._sums, self._curved = packed, np.array(sums), counts > 0
        # Newton's method has the first try where there is a curve for every two rows.
        few_rows = packed.places[:, INNER_COUNT] <= (tangents.SLOTS + 2) * counts
        self._credits = _CREDIT * (few_rows & self._curved)

    def solve_block(self, block: int, links: Floats, trying: bool) -> tuple[int, float, float]:
        """As `kernels.blocks.solve_block`."""
        self._solve(np.array([block]), tangents.Task(links, True, trying, 1.0))
        outcome, value, constant = self._found[block].tolist()
        return int(outcome), value, constant

    def solve_blocks(
        self, chosen: Ints, point: Floats, box: Any, capping: bool, trying: bool, *rest: Any
    ) -> None:
        """As `kernels.blocks.solve_blocks`."""
        self._solve(chosen, tangents.Task(point, False, trying, 1.0 if trying else _LOOSE))
        tangents.keep_planes(self._packed, self._found, chosen, point, box, capping, *rest)

    def _solve(self, chosen: Ints, task: tangents.Task) -> None:
        """Newton's method goes first while it has credit, and last from where the simplex ends."""
        outcomes, credits = self._found[:, 0], self._credits
        outcomes[chosen], sums = UNFINISHED, self._sums[chosen]
        if sums.any():
            tangents.solve_sums(self._packed, self._curves, chosen[sums], task)
            chosen = chosen[~sums]

        def run(engine: Callable[..., None], wanted: Flags) -> Ints:
            """Give `engine` the `wanted` ones of the open blocks, and return those at an optimum.

            While the engine is not compiled, the wanted blocks stay unfinished and go to HiGHS.
            """
            nonlocal chosen
            own = chosen[wanted]
            if not len(own) or not pays(engine, math.inf):
                chosen = chosen[~wanted]
                return own[:0]
            engine(self._packed, self._curves, own, task)
            chosen = chosen[outcomes[chosen] == UNFINISHED]
            return own[outcomes[own] == OPTIMAL]

        if len(chosen):
            credits[run(tangents.solve_by_newton, credits[chosen] > 0)] = _CREDIT
        if len(chosen):
            solved = run(tangents.solve_by_simplex, np.ones(len(chosen), bool))
            credits[solved] = np.maximum(credits[solved] - 1, 0)
        if len(chosen):
            credits[run(tangents.solve_by_newton, self._curved[chosen])] = _CREDIT

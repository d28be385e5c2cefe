"""A piece of time, whose rows may be missed at a price.

A master proposes storage levels and budgets that a piece can seldom meet exactly. With a dear slack
in its rows, the piece has a value and a cut at those points too. That value is never above the true
one, so its cuts hold whatever the price. A solution counts only if it uses no slack.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_isparse.backends.base import Backend
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.base import Exact, Oracle, OracleContext, serves
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core.problem import (
    Block,
    Floats,
    Ints,
    Minorant,
    Problem,
    Status,
    entry_rows,
    origin_of,
    program_blocks,
)
from pyomo_isparse.core.tolerances import CONTRADICTION, SOLVER_PRIMAL, ZERO
from pyomo_isparse.reductions.bounds import BoundRows
from pyomo_isparse.reductions.implied import unchanged
from pyomo_isparse.reductions.widening import only_rows, with_columns

#: In the user's units, a slack costs this many times the dearest continuous variable at first.
_PRICE = 2.0
#: A price that proves too low is multiplied by this. After so many times the slacks are closed.
_RAISE, _RAISES = 4.0, 8
#: The planes whose multipliers a piece keeps, for the duals of its rows.
_HISTORY = 300


@dataclass(frozen=True, eq=False, kw_only=True)
class ElasticBlock(Block):
    """A continuous block with a linear cost, and with the price of a unit of slack in each row.

    A price is infinite where a capacity bounds one column. Those rows have no slack.
    """

    prices: Floats

    @property
    def kind(self) -> str:
        return f"elastic {super().kind}"


def made_elastic(problem: Problem) -> Problem:
    """Return a scaled problem whose blocks are all continuous, with prices on slacks."""
    blocks, first = list(program_blocks(problem.blocks).values()), problem.first
    costs = [(first.cost / problem.units.columns)[~first.integer]]
    costs += [block.program.cost / origin_of(block).units.columns for block in blocks]
    price = _PRICE * (float(np.abs(np.concatenate(costs)).max(initial=0.0)) or 1.0)
    # A variable on a boundary is in the two pieces beside it, and a budget in one.
    local = np.bincount(np.concatenate([block.linking for block in blocks])) <= 2
    elastic = []
    for block in blocks:
        links, height = block.technology, len(block.program.row_lower)
        soft = np.bincount(entry_rows(links), local[block.linking[links.indices]], height) > 0
        soft |= np.diff(block.program.matrix.indptr) != 1
        prices = np.where(soft, price * origin_of(block).rows, np.inf)
        elastic.append(ElasticBlock(**vars(block), prices=prices))
    return replace(problem, blocks=elastic)


@serves("elastic LP")
class ElasticOracle(LinearOracle):
    """See `Oracle`. The solver has only the rows with slacks. The others are bounds that move.

    Where those bounds cross, or the solver fails, the block is solved as it was written.
    """

    def __init__(self, block: ElasticBlock, shared: SharedProgram) -> None:
        super().__init__(block.name, unchanged(block), shared)
        self._soft: Ints = np.flatnonzero(np.isfinite(block.prices))
        self._bounds = BoundRows(self._scaled, np.flatnonzero(np.isinf(block.prices)))
        inner = only_rows(self._scaled, self._soft)
        short, over = (np.flatnonzero(np.isfinite(s)) for s in (inner.row_lower, inner.row_upper))
        rows, signs = np.append(short, over), np.repeat([1.0, -1.0], [len(short), len(over)])
        slacks = csr_array((signs, (rows, np.arange(len(rows)))), (len(self._soft), len(rows)))
        self._prices = block.prices[self._soft][rows] / self.unit
        self._elastic = replace(
            with_columns(inner, self._prices, 0.0, np.inf, False),
            matrix=csr_array(hstack([inner.matrix, slacks], "csr")),
        )
        self._backend: Backend | None = None
        #: A basis to start from, as `basis` gives it. HiGHS refuses one of another shape.
        self.first_basis: Any = None
        self._raises = 0
        #: What the last `relaxed` has paid for slack.
        self.penalty = 0.0
        #: The latest planes, each with a function that gives its multipliers.
        self.history: deque[tuple[Minorant, Callable[[], Floats]]] = deque(maxlen=_HISTORY)

    @classmethod
    def groups(
        cls, blocks: Mapping[int, Block], setting: OracleContext
    ) -> Iterator[dict[int, Oracle]]:
        for index, block in blocks.items():
            setting.clock.check()
            assert isinstance(block, ElasticBlock)
            yield {index: cls(block, SharedProgram(setting.solver, setting.clock))}

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        self.penalty = 0.0
        if (found := self._with_slacks(point)) is not None:
            return found
        value, plane = super().relaxed(point)
        if self._duals is not None:
            self.history.append((plane, self.multipliers(plane).copy))
        return value, plane

    def _with_slacks(self, point: Floats) -> tuple[float, Minorant] | None:
        shift, scaled, count = self.recourse.technology @ point, self._scaled, len(self._prices)
        lower, upper = self._bounds.box(shift)
        if self._crossed or self._is_rigid or (lower > upper + ZERO).any():
            return None
        if self._backend is None:
            self._backend = self._shared.solver.load(self._elastic, self._shared.clock)
            if self.first_basis is not None and isinstance(self._backend, HighsBackend):
                self._backend.restore(self.first_basis)
        backend, upper = self._backend, np.append(np.maximum(lower, upper), np.full(count, np.inf))
        backend.set_costs(self._elastic.cost)
        backend.set_bounds(np.append(lower, np.zeros(count)), upper)
        sides = scaled.row_lower - shift, scaled.row_upper - shift
        backend.set_row_bounds(*(side[self._soft] for side in sides))
        for afresh in False, True:
            if backend.solve_lp(afresh) is not Status.OPTIMAL:
                continue
            duals = partial(self._all_duals, backend.duals(), point)
            plane, value = self._dual_plane(scaled.cost, duals()), backend.objective() * self.unit
            lowest = value - CONTRADICTION * (self.unit + abs(value))
            if plane is not None and plane.at(point) >= lowest:
                break
        else:
            return None
        self.solves += 1
        self._keep(backend.values())
        self.history.append((plane, lambda: duals() * self.unit))
        return plane.at(point), plane

    @property
    def _is_rigid(self) -> bool:
        return self._raises > _RAISES

    def _keep(self, values: Floats) -> None:
        """Keep a solution, whose slacks come last."""
        columns, slacks = np.split(values, [len(self._scaled.cost)])
        self._columns = columns.copy
        self.penalty = float(self._prices @ np.where(slacks > ZERO, slacks, 0.0)) * self.unit

    def _all_duals(self, soft: Floats, point: Floats) -> Floats:
        duals = np.zeros(len(self._scaled.row_lower))
        duals[self._soft] = soft
        return self._bounds.completed(duals, self.recourse.technology @ point)

    def plane_of(self, duals: Floats, points: Floats | None = None) -> Minorant | None:
        """The plane that the rows' `duals` give, if any. They need not be optimal at any point.

        Any curves get tangents near `points`.
        """
        plane = self._dual_plane(self._scaled.cost, duals / self.unit)
        if plane is not None:
            self.history.append((plane, duals.copy))
        return plane

    def attained(self, point: Floats) -> Exact | None:
        if self.penalty:
            return None
        program = self._at(point)
        columns = program.tidied(self._columns())
        if program.violation(columns) > SOLVER_PRIMAL:
            return super().attained(point)
        return Exact(-math.inf, program.value(columns) * self.unit, columns)

    def basis(self) -> Any:
        """The last basis, if HiGHS has found one."""
        kept = self._backend.keepsake() if isinstance(self._backend, HighsBackend) else None
        return kept if kept is not None and kept.valid else self.first_basis

    def stiffen(self) -> None:
        """Raise the price of slack."""
        self._raises, self._prices = self._raises + 1, _RAISE * self._prices
        self._elastic = replace(self._elastic, cost=np.append(self._scaled.cost, self._prices))

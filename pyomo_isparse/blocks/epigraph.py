"""All that is known about one block. Cut families and support rules work on this."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_isparse.blocks.anchoring import anchored
from pyomo_isparse.blocks.base import Exact, Oracle
from pyomo_isparse.blocks.batch import Seat
from pyomo_isparse.blocks.minorants import Minorants
from pyomo_isparse.blocks.table import Table
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Cut, Floats, FunctionBlock, Ints, Minorant, Program
from pyomo_isparse.core.tolerances import CANCELLATION, REACH
from pyomo_isparse.kernels.duality import box_minimum, measured, tidy
from pyomo_isparse.options import Options


class Epigraph:
    """The set theta >= Q(x) of one block, with x its linking variables.

    Through `UserView`, plugins may rely on `name`, `lower`, `upper`, `integer`, `binary`, `floor`,
    `support_size`, `value`, `tangent` and `planes`. A point has an entry for each linking variable.
    """

    def __init__(
        self,
        index: int,
        block: Block | FunctionBlock,
        oracle: Oracle,
        first: Program,
        options: Options,
        clock: Clock,
        peers: int = 1,
    ) -> None:
        self.index = index
        self.block = block
        self.oracle = oracle
        self.first = first
        self.options = options
        self.clock = clock
        #: The number of blocks in its process.
        self.peers = peers
        self.name = block.name
        self.linking = block.linking
        self.lower, self.upper = first.lower[block.linking], first.upper[block.linking]
        self.integer = first.integer[block.linking]
        self.binary = self.integer & (self.lower >= 0) & (self.upper <= 1)
        #: A lower bound on Q, which rises as planes are found.
        self.floor = oracle.floor()
        self.seat: Seat | None = getattr(oracle, "seat", None)
        self.table: Table | None = None
        #: The most variables in a support in this round, which an adaptive schedule raises.
        self.support_size = 0
        #: What cut families keep between rounds, each under a key of its own.
        self.memory: dict[Any, Any] = {}
        self._trial: Exact | None = None
        #: The block's solution at the point that was checked last, and at the incumbent.
        self.offered: Floats | None = None
        self.kept: Floats | None = None
        #: Solves made for this block by anything but its oracle.
        self.other_solves = 0
        self._solves_told = 0

    @cached_property
    def _pool(self) -> Minorants:
        return Minorants(len(self.linking))

    @property
    def pool(self) -> Minorants:
        """The block's planes. Those from compiled passes are fetched only when they are wanted."""
        if self.seat is not None:
            self.floor = max(self.floor, self.seat.floor)
            for plane in self.seat.news():
                self._pool.add(*plane)
        return self._pool

    @property
    def trial(self) -> Exact | None:
        """The block's solution at the point that was tried last."""
        return self.seat.trial() if self.seat is not None and self.seat.tried else self._trial

    @trial.setter
    def trial(self, trial: Exact | None) -> None:
        self._trial = trial
        if self.seat is not None:
            self.seat.forget_trial()

    def value(self, point: Floats) -> float:
        """The block's relaxation at `point`: infinite where it is infeasible, and never above Q."""
        return self.relaxed(np.ascontiguousarray(point, float))[0]

    def tangent(self, point: Floats) -> Minorant:
        """The Benders cut at `point`."""
        return self.relaxed(np.ascontiguousarray(point, float))[1]

    def planes(self) -> tuple[Floats, Floats]:
        """The Benders cuts so far: their constants, and their slopes with a row for each."""
        return self.pool.dense()

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        """Ask the oracle, and remember its plane."""
        value, plane = self.oracle.relaxed(point)
        if self.seat is not None:
            self.floor = max(self.floor, self.seat.floor)
        if not plane.feasibility and value - plane.at(point) > CANCELLATION * abs(value):
            # A big-M's rounding keeps the plane under the value.
            box = self.lower, self.upper, self.binary
            raised = anchored(value, plane.slope, point, *box, self.floor, REACH)
            plane = raised if raised.at(point) > plane.at(point) else plane
        self.learn(plane)
        return value, plane

    def learn(self, plane: Minorant) -> None:
        if not plane.feasibility:
            lowest = box_minimum(plane.constant, plane.slope, self.lower, self.upper)
            self.floor = max(self.floor, lowest)
            if self.table is None:
                self._pool.add(*self._tidy(plane))

    def succeed(self, older: Epigraph, before: Ints, after: Ints) -> None:
        """Go on from a block that was this one but for its last rows, which these keys name.

        Its planes must hold here too.
        """
        if self.binary.any():  # nothing else is made of them
            self._pool, self.floor = older.pool, max(self.floor, older.floor)
        if self.seat is not None and older.seat is not None and older.seat.active:
            self.seat.take_basis(older.seat, before, after)

    def adopt(self, table: Table) -> None:
        self.table = table
        if table.floor < math.inf:
            self.floor = max(self.floor, table.floor)

    def cuts(self, plane: Minorant, point: Floats, level: float) -> list[Cut]:
        """`plane` as a cut for the master, if it rises above `level` at `point`."""
        constant, indices, slopes = self._tidy(plane)
        ray = plane.feasibility
        constant, height = measured(constant, indices, slopes, point, self.binary, ray)
        if height <= (0.0 if ray else level):
            return []
        return [Cut(self.index, self.linking[indices], slopes, constant, plane.feasibility)]

    def new_solves(self) -> int:
        """Solves since the last call."""
        told, self._solves_told = self._solves_told, self.oracle.solves + self.other_solves
        return self._solves_told - told

    def _tidy(self, plane: Minorant) -> tuple[float, Any, Floats]:
        floor = 0.0 if plane.feasibility else self.floor
        floor = floor if self.options.presolve else -math.inf
        return tidy(plane.constant, plane.slope, self.lower, self.upper, self.binary, floor)

"""All that is known about one block during a solve. Cut families and support rules work on this."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyomo_isparse.blocks import elastic_convex, function  # noqa: F401 (they register)
from pyomo_isparse.blocks.anchoring import anchored
from pyomo_isparse.blocks.base import ORACLES, Exact, Oracle, OracleContext
from pyomo_isparse.blocks.minorants import Minorants
from pyomo_isparse.blocks.table import CubeTable
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.problem import AnyBlock, Cut, Floats, Ints, Minorant, origin_of
from pyomo_isparse.core.tolerances import CANCELLATION, REACH
from pyomo_isparse.kernels.duality import box_minimum, measured, tidy

Kept = TypeVar("Kept")


class Epigraph:
    """The set theta >= Q(x) of one block, with x its linking variables.

    Through `UserView`, plugins may rely on `name`, `lower`, `upper`, `integer`, `binary`, `floor`,
    `support_size`, `value`, `tangent` and `planes`. A point has an entry for each linking variable.
    """

    def __init__(
        self, index: int, block: AnyBlock, oracle: Oracle, setting: OracleContext, peers: int
    ) -> None:
        self.index, self.block, self.oracle = index, block, oracle
        self.first, self.options, self.clock = setting.first, setting.options, setting.clock
        #: The number of blocks in its process.
        self.peers = peers
        self.name = block.name
        self.linking = block.linking
        self.lower, self.upper = self.first.lower[block.linking], self.first.upper[block.linking]
        self.integer = self.first.integer[block.linking]
        self.binary = self.integer & (self.lower >= 0) & (self.upper <= 1)
        #: A lower bound on Q, which rises as planes are found.
        self.floor = oracle.floor()
        self._compiled = oracle.compiled
        self.table: CubeTable | None = None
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
        if self._compiled is not None:
            self.floor = max(self.floor, self._compiled.floor)
            for plane in self._compiled.new_planes():
                self._pool.add(*plane)
        return self._pool

    @property
    def trial(self) -> Exact | None:
        """The block's solution at the point that was tried last."""
        return self._compiled.trial() if self._compiled and self._compiled.tried else self._trial

    @trial.setter
    def trial(self, trial: Exact | None) -> None:
        self._trial = trial
        if self._compiled is not None:
            self._compiled.forget_trial()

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
        """The relaxation's value and plane at `point`, from the oracle. The plane is remembered."""
        value, plane = self.oracle.relaxed(point)
        if self._compiled is not None:
            self.floor = max(self.floor, self._compiled.floor)
        if not plane.feasibility and value - plane.at(point) > CANCELLATION * abs(value):
            # A big-M's rounding keeps the plane under the value.
            box = self.lower, self.upper, self.binary
            raised = anchored(value, plane.slope, point, *box, self.floor, REACH)
            plane = raised if raised.at(point) > plane.at(point) else plane
        self.learn(plane)
        return value, plane

    def learn(self, plane: Minorant) -> None:
        """Remember a valid plane, and raise the floor to its lowest value."""
        if not plane.feasibility:
            lowest = box_minimum(plane.constant, plane.slope, self.lower, self.upper)
            self.floor = max(self.floor, lowest)
            if self.table is None:
                self._pool.add(*self._tidy(plane))

    def succeed(self, older: Epigraph, before: Ints, after: Ints) -> None:
        """Take over the planes, which must hold here too, and the basis of an `older` block.

        The two differ only in their last rows, whose keys are `before` and `after`.
        """
        if self.binary.any():  # planes serve only cuts on binaries
            self._pool, self.floor = older.pool, max(self.floor, older.floor)
        if self._compiled and older._compiled and older._compiled.active:
            self._compiled.take_basis(older._compiled, before, after)

    def table_seconds(self) -> float:
        """An estimate of the time of `tabulate`: 0 if the oracle needs the table anyway, or inf."""
        seconds = self.oracle.table_seconds()
        return seconds if not seconds or self.binary.all() else math.inf

    def tabulate(self, wanted: bool, known: dict[bytes, Floats | None]) -> None:
        """Get a table, if it is `wanted` or the oracle has one. Equal blocks share `known` ones."""
        table = self.oracle.table
        if table is None and wanted:
            if (key := self.oracle.table_key()) not in known:
                known[key] = self.oracle.tabulate()
            table = None if (values := known[key]) is None else CubeTable(values)
        if table is not None:
            self.table = table
            if table.floor < math.inf:
                self.floor = max(self.floor, table.floor)

    def fingerprint(self) -> bytes:
        """A digest that proves the user's block unchanged, so that saved cuts still hold for it."""
        (given, units, *_), table = origin_of(self.block), self.oracle.table
        if table is None:
            return given.fingerprint()
        return digest(self.linking, table.values * units.objective)

    def remembered(self, key: Any, make: Callable[[], Kept]) -> Kept:
        """What `memory` has under `key`. It is made on the first call."""
        if key not in self.memory:
            self.memory[key] = make()
        return self.memory[key]

    def cuts(self, plane: Minorant, point: Floats, level: float) -> list[Cut]:
        """`plane` as a cut for the master, if it rises above `level` at `point`."""
        constant, indices, slopes = self._tidy(plane)
        ray = plane.feasibility
        constant, height = measured(constant, indices, slopes, point, self.binary, ray)
        if height <= (0.0 if ray else level):
            return []
        return [Cut(self.index, self.linking[indices], slopes, constant, plane.feasibility)]

    def new_solves(self) -> int:
        """The number of solves since the last call."""
        told, self._solves_told = self._solves_told, self.oracle.solves + self.other_solves
        return self._solves_told - told

    def _tidy(self, plane: Minorant) -> tuple[float, Any, Floats]:
        floor = 0.0 if plane.feasibility else self.floor
        floor = floor if self.options.presolve else -math.inf
        return tidy(plane.constant, plane.slope, self.lower, self.upper, self.binary, floor)


def build_groups(blocks: Mapping[int, AnyBlock], setting: OracleContext) -> list[list[Epigraph]]:
    """The epigraphs of `blocks`, in groups that one thread at a time works on; largest first."""
    kinds: dict[type[Oracle], dict[int, AnyBlock]] = {}
    for index, block in blocks.items():
        kinds.setdefault(ORACLES[block.kind], {})[index] = block
    groups = (
        [Epigraph(k, blocks[k], oracle, setting, len(blocks)) for k, oracle in group.items()]
        for kind, own in kinds.items()
        for group in kind.groups(own, setting)
    )
    return sorted(groups, key=len, reverse=True)

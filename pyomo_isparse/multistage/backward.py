"""Cuts on a stage's expected cost, for the stage before it.

Each outcome gives a plane under its own cost, which rests on the cuts of later stages and so is
valid. Any weights that the risk measure can take make their sum a valid cut. Those of the values at
the point make it tight.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.batch import Request
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Block, Cut, Floats, Minorant
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.cuts import automatic, benders
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.methods.benders.tasks import find
from pyomo_isparse.methods.boxes.lagrangian import Lagrangian
from pyomo_isparse.multistage.future import Future
from pyomo_isparse.multistage.stage import Stage

_SUPPORT, _PROBES = 10, 4


class Planes:
    """The highest plane of each outcome at one point."""

    def __init__(self, stage: Stage, point: Floats) -> None:
        count = len(stage.outcomes)
        self.stage, self.point, self.team = stage, point, stage.team()
        self.constants, self.slopes = np.zeros(count), np.zeros((count, len(point)))
        self.heights = np.full(count, -np.inf)
        #: The feasibility cuts.
        self.walls: list[Minorant] = []

    def benders(self) -> None:
        count, lowest = len(self.heights), np.full(len(self.heights), -np.inf)
        self.stage.count(count)
        for found in self.team.relax(Request(self.point, lowest, lowest)):
            owners, constants, lengths, indices, coefficients = found.cuts
            slopes = np.zeros((len(owners), len(self.point)))
            slopes[np.repeat(np.arange(len(owners)), lengths), indices] = coefficients
            own = owners < count
            self.constants[owners[own]], self.slopes[owners[own]] = constants[own], slopes[own]
            self.heights[owners[own]] = constants[own] + slopes[own] @ self.point
            self.walls += map(Minorant, constants[~own], slopes[~own], [True] * count)
        if not self.walls:
            self._ask(benders.relaxed, self.heights == -np.inf)

    def sparse(self, tilted: bool) -> None:
        """I-sparse cuts, which can pass the relaxation only at a fractional point."""
        self._ask(automatic.separate, True, self.point, _SUPPORT, tilted, _PROBES)

    def integer(self, tolerance: float) -> None:
        """Exact at a binary point."""
        self._ask(_integer, True, tolerance)

    def lagrangian(self, tolerance: float) -> None:
        self._ask(_lagrangian, True, tolerance)

    def offer(self, future: Future, risk: Risk, margin: float) -> bool:
        """Whether the cut is news."""
        if self.walls:
            return sum(future.add(wall, self.point) for wall in self.walls[:3]) > 0
        weights = self.stage.weights(risk, self.heights) * ~self.stage.unpriced
        return future.add(
            Minorant(float(weights @ self.constants), weights @ self.slopes), self.point, margin
        )

    def _ask(self, step: Callable[..., Found], wanted: np.ndarray | bool, *more: object) -> None:
        wanted = np.broadcast_to(wanted, len(self.heights))
        if wanted.any():
            found = self.team.map(find, wanted, step, self.point, self.heights.copy(), *more)
            self._take(cut for finding in found if finding for cut in finding.cuts)

    def _take(self, cuts: Iterable[Cut]) -> None:
        for cut in cuts:
            plane = Minorant(cut.constant, np.zeros(len(self.point)), cut.feasibility)
            plane.slope[cut.indices] = cut.coefficients
            if cut.feasibility:
                self.walls.append(plane)
            elif (height := plane.at(self.point)) > self.heights[cut.block]:
                self.constants[cut.block], self.slopes[cut.block] = plane.constant, plane.slope
                self.heights[cut.block] = height


def _integer(block: Epigraph, point: Floats, level: float, tolerance: float) -> Found:
    if block.relaxed(point)[0] < math.inf and block.oracle.attained(point) is not None:
        return math.nan, []
    return benders.exact(block, point, level, tolerance)


def _lagrangian(block: Epigraph, point: Floats, level: float, tolerance: float) -> Found:
    """The Benders slope, with the constant that the integers allow."""
    assert isinstance(block.block, Block) and isinstance(block.oracle, LinearOracle)
    if not block.block.program.integer.any():
        return math.nan, []
    value, plane = block.relaxed(point)
    if value == math.inf or block.oracle.attained(point) is not None:
        return math.nan, []
    solver = choose(block.options.block_solver, "block")
    part = Lagrangian(
        block.index, block.block, block.first, solver, block.clock, block.oracle.is_worth_compiling
    )
    constant = part.least(Box(block.lower, block.upper), plane.slope, tolerance)
    if constant == math.inf:
        return math.nan, block.cuts(Minorant(1.0, 0 * plane.slope, True), point, level)
    return math.nan, block.cuts(
        plane._replace(constant=max(constant, plane.constant)), point, level
    )

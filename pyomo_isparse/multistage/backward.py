"""Cuts on a stage's expected cost, for the stage before it.

Each outcome gives a plane under its own cost, which rests on the cuts of later stages and so is
valid. Any weights that the risk measure can take make their sum a valid cut. Those of the values at
the point make it tight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.batch import Request
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Block, Floats, Minorant
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.cuts import automatic, benders
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.methods.benders.root.default_cuts import ROOT_PROBES, SUPPORT
from pyomo_isparse.methods.benders.tasks import find
from pyomo_isparse.methods.boxes.lagrangian import Lagrangian
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.stage import Stage


class OutcomePlanes:
    """The highest plane of each outcome at one point."""

    def __init__(self, stage: Stage, point: Floats) -> None:
        count = len(stage.outcomes)
        self.stage, self.point, self.team = stage, point, stage.team()
        self.constants, self.slopes = np.zeros(count), np.zeros((count, len(point)))
        self.heights = np.full(count, -np.inf)
        self.feasibility_cuts: list[Minorant] = []

    def benders(self) -> None:
        """Take a Benders cut from each outcome: by one compiled pass as far as that goes."""
        count, lowest = len(self.heights), np.full(len(self.heights), -np.inf)
        self.stage.count(count)
        for found in self.team.relax(Request(self.point, lowest, lowest)):
            owners, constants, lengths, indices, coefficients = found.cuts
            slopes = np.zeros((len(owners), len(self.point)))
            slopes[np.repeat(np.arange(len(owners)), lengths), indices] = coefficients
            own = owners < count
            self.constants[owners[own]], self.slopes[owners[own]] = constants[own], slopes[own]
            self.heights[owners[own]] = constants[own] + slopes[own] @ self.point
            self.feasibility_cuts += map(Minorant, constants[~own], slopes[~own], [True] * count)
        if not self.feasibility_cuts:
            self._ask(benders.relaxed, self.heights == -np.inf)

    def sparse(self, tilted: bool) -> None:
        """Try I-sparse cuts, which can pass the relaxation only at a fractional point."""
        self._ask(automatic.separate, True, self.point, SUPPORT, tilted, ROOT_PROBES)

    def integer(self, tolerance: float) -> None:
        """Try integer L-shaped cuts, which are exact at a binary point."""
        self._ask(_integer, True, tolerance)

    def lagrangian(self, tolerance: float) -> None:
        """Try strengthened Benders cuts: the same slope, with the constant that a MIP proves."""
        self._ask(_lagrangian, True, tolerance)

    def offer(self, future: CostToGo, risk: Risk, margin: float) -> bool:
        """Give `future` the planes' weighted sum, or feasibility cuts. Says if it kept any."""
        if self.feasibility_cuts:
            return sum(future.add(cut, self.point) for cut in self.feasibility_cuts[:3]) > 0
        weights = self.stage.weights(risk, self.heights) * ~self.stage.unpriced
        cut = Minorant(float(weights @ self.constants), weights @ self.slopes)
        return future.add(cut, self.point, margin)

    def _ask(self, step: Callable[..., Found], wanted: np.ndarray | bool, *more: object) -> None:
        wanted = np.broadcast_to(wanted, len(self.heights))
        if not wanted.any():
            return
        found = self.team.map(find, wanted, step, self.point, self.heights.copy(), *more)
        for cut in (cut for answer in found if answer for cut in answer.cuts):
            plane = Minorant(cut.constant, np.zeros(len(self.point)), cut.feasibility)
            plane.slope[cut.indices] = cut.coefficients
            if cut.feasibility:
                self.feasibility_cuts.append(plane)
            elif (height := plane.at(self.point)) > self.heights[cut.block]:
                self.constants[cut.block], self.slopes[cut.block] = plane.constant, plane.slope
                self.heights[cut.block] = height


def _integer(block: Epigraph, point: Floats, level: float, tolerance: float) -> Found:
    if block.relaxed(point)[0] < math.inf and block.oracle.attained(point) is not None:
        return math.nan, []
    return benders.exact(block, point, level, tolerance)


def _lagrangian(block: Epigraph, point: Floats, level: float, tolerance: float) -> Found:
    if not block.block.has_integers:
        return math.nan, []
    value, plane = block.relaxed(point)
    if value == math.inf or block.oracle.attained(point) is not None:
        return math.nan, []
    solver = choose(block.options.block_solver, "block")
    own, compiled = cast(Block, block.block), block.oracle.is_worth_compiling
    part = Lagrangian(block.index, own, block.first, solver, block.clock, compiled)
    constant = part.least(Box(block.lower, block.upper), plane.slope, tolerance)
    if constant == math.inf:
        return math.nan, block.cuts(Minorant(1.0, 0 * plane.slope, True), point, level)
    plane = plane._replace(constant=max(constant, plane.constant))
    return math.nan, block.cuts(plane, point, level)

"""Cuts on a stage's expected cost, for the stages before it.

Each outcome gives a plane under its own cost, which rests on the cuts of later stages and so is
valid. Any weights that the risk measure can take make their sum a valid cut. Those of the values at
the point make it tight. The planes of one point serve every regime that leads to the stage.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.batch import Request
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Minorant
from pyomo_isparse.cuts import automatic, benders
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, UNFINISHED
from pyomo_isparse.kernels.duality import measured
from pyomo_isparse.methods.benders.root.default_cuts import ROOT_PROBES, SUPPORT
from pyomo_isparse.methods.benders.tasks import find
from pyomo_isparse.methods.boxes.lagrangian import Lagrangian
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.graph import Arc
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.parallel.threads import ThreadTeam

#: The most feasibility cuts that a regime takes from one point.
_EXCLUSIONS = 3


class _Planes(NamedTuple):
    """For each task: a constant and slopes, and whether they are a feasibility cut.

    The constant is minus infinity where nothing was found.
    """

    planes: Floats
    infeasible: Flags


class OutcomePlanes:
    """The highest plane of each outcome at each of some points, beginning with Benders cuts.

    `exits` pairs each arc into the stage with the cost-to-go of each regime that it leaves.
    """

    def __init__(
        self, stage: Stage, points: Floats, exits: Sequence[tuple[Arc, Sequence[CostToGo]]]
    ) -> None:
        self._stage, self._points, self._exits = stage, points, exits
        shape = len(points), len(stage.outcomes)
        self._planes = np.zeros((*shape, 1 + points.shape[1]))
        self._heights, self._infeasible = np.full(shape, -np.inf), np.zeros(shape, bool)
        #: A plane rests on a cost-to-go of 0 until that is known, and then bounds nothing.
        self._unknown = ~stage.known
        self._ask(np.ones(shape, bool), benders.relaxed)

    def sparse(self, at: Flags, tilted: bool) -> None:
        """Try I-sparse cuts, which can pass the relaxation only at a fractional point."""
        self._ask(self._useful(at), _sparse, tilted)

    def integer(self, at: Flags, tolerance: float) -> None:
        """Try integer L-shaped cuts, which are exact at a binary point."""
        self._ask(self._useful(at), _integer, tolerance)

    def lagrangian(self, at: Flags, tolerance: float) -> None:
        """Try strengthened Benders cuts: the same slope, with the constant that a MIP proves."""
        self._ask(self._useful(at), _lagrangian, tolerance)

    def offer(self, margin: float) -> bool:
        """Give each regime the planes' weighted sum, or feasibility cuts. Says if any was kept."""
        gained, priced, blocked = False, ~self._stage.unpriced, self._blocked()
        costs = np.where(priced, self._heights, -np.inf)  # the unpriced rank as the cheapest
        for arc, futures in self._exits:
            for chances, allowed, future in zip(arc.chances, arc.allowed, futures, strict=True):
                if not allowed.any():
                    continue
                weights = arc.risk.weights(costs, chances) * (arc.discount * priced)
                planes = (weights[..., None, :] @ self._planes)[:, 0]
                void = (blocked & allowed).any(axis=1)
                planes[void, 0] = -np.inf
                gained |= future.add(self._points, planes, margin)
                for i in np.flatnonzero(void):
                    for plane in self._planes[i, self._infeasible[i] & allowed][:_EXCLUSIONS]:
                        cut = Minorant(plane[0], plane[1:], True)
                        gained |= future.exclude(cut, self._points[i])
        return gained

    def _blocked(self) -> Flags:
        """The tasks that have no plane under their cost."""
        return self._infeasible | self._unknown | (self._heights == -np.inf)

    def _useful(self, at: Flags) -> Flags:
        """The tasks at these points whose planes go into the optimality cut of some regime."""
        allowed = np.concatenate([arc.allowed for arc, _ in self._exits])
        return at[:, None] & (~(self._blocked() @ allowed.T) @ allowed)

    def _ask(self, wanted: Flags, family: Callable[..., Found], *more: Any) -> None:
        stage = self._stage
        at, picks = np.nonzero(wanted[:, stage.order])
        if not len(at):
            return
        picks, points = stage.order[picks], self._points[at]
        tasks = points, picks, self._heights[at, picks]
        planes, infeasible = stage.workers.split(_planes, stage, tasks, family, more)
        heights = planes[:, 0] + np.einsum("ij,ij->i", planes[:, 1:], points)
        if not (better := infeasible | (heights > tasks[2])).all():
            at, picks, planes, heights = at[better], picks[better], planes[better], heights[better]
        self._planes[at, picks], self._heights[at, picks] = planes, heights
        self._infeasible[at, picks] = infeasible[better]


def _planes(
    stage: Stage,
    points: Floats,
    picks: Ints,
    levels: Floats,
    family: Callable[..., Found],
    more: tuple[Any, ...],
) -> _Planes:
    """The highest cut of `family` above its level, for each task. Those of a point are adjacent."""
    if family is benders.relaxed and stage.is_packed:
        solved = stage.solve_packed(points, picks)
        found = _Planes(solved.planes, solved.outcomes == INFEASIBLE)
        left = np.flatnonzero(solved.outcomes == UNFINISHED)
        for line in np.flatnonzero(found.infeasible):
            found.planes[line] = _normalised(found.planes[line], points[line], stage)
    else:
        found = _Planes(np.empty((len(picks), 1 + points.shape[1])), np.zeros(len(picks), bool))
        left = np.arange(len(picks))
    if len(left):
        stage.count(len(left))
        found.planes[left], found.planes[left, 0] = 0.0, -np.inf
        moves = np.flatnonzero((points[left[1:]] != points[left[:-1]]).any(axis=1))
        with stage.team(picks[left]) as team:
            for lines in np.split(left, moves + 1):
                own = np.full(len(stage.outcomes), np.nan)
                own[picks[lines]] = levels[lines]
                planes, infeasible = _at_point(team, points[lines[0]], own, family, more)
                found.planes[lines] = planes[picks[lines]]
                found.infeasible[lines] = infeasible[picks[lines]]
    return found


def _normalised(plane: Floats, point: Floats, stage: Stage) -> Floats:
    """A feasibility cut in the scale that those of blocks have."""
    slopes, links = plane[1:].copy(), np.flatnonzero(plane[1:])
    entries = slopes[links]
    constant, _ = measured(plane[0], links, entries, point, stage.entering.box.binary, True)
    slopes[links] = entries
    return np.append(constant, slopes)


def _at_point(
    team: ThreadTeam,
    point: Floats,
    levels: Floats,
    family: Callable[..., Found],
    more: tuple[Any, ...],
) -> _Planes:
    """The planes of all outcomes at one point. Those whose level is NaN are not wanted."""
    count, wanted = len(levels), ~np.isnan(levels)
    planes, infeasible = np.zeros((count, 1 + len(point))), np.zeros(count, bool)
    planes[:, 0] = -np.inf
    if family is benders.relaxed and wanted.all():  # one compiled pass, as far as that goes
        for passed in team.relax(Request(point, levels, levels)):
            owners, constants, lengths, indices, coefficients = passed.cuts
            blocks = owners % count
            planes[blocks, 0], infeasible[blocks], wanted[blocks] = (
                constants,
                owners >= count,
                False,
            )
            planes[np.repeat(blocks, lengths), 1 + indices] = coefficients
    answers = team.map(find, wanted, family, point, levels, *more) if wanted.any() else []
    for cut in (cut for answer in answers if answer for cut in answer.cuts):
        plane, k = np.append(cut.constant, np.zeros(len(point))), cut.block
        plane[1 + cut.indices] = cut.coefficients
        gain = plane[0] - planes[k, 0] + (plane[1:] - planes[k, 1:]) @ point
        if not infeasible[k] and (cut.feasibility or gain > 0):
            planes[k], infeasible[k] = plane, cut.feasibility
    return _Planes(planes, infeasible)


def _sparse(block: Epigraph, point: Floats, level: float, tilted: bool) -> Found:
    return automatic.separate(block, point, level, point, SUPPORT, tilted, ROOT_PROBES)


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

"""Branch and bound over boxes of the linking expressions. Each node has its own cuts."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.proofs import proven_bound
from pyomo_isparse.backends.select import choose
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Program, Solution, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FAR, FEASIBILITY, INTEGRALITY, REACH, ZERO
from pyomo_isparse.methods.boxes.base import Box
from pyomo_isparse.methods.boxes.parts import sort
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.listing import Listing
from pyomo_isparse.reporting.monitor import Monitor

#: A node gets another round of cuts while the last closed this share of its gap.
_WORTHWHILE, _ROUNDS = 0.1, 20


class _Node(NamedTuple):
    bound: float
    number: int
    columns: Box
    box: Box
    #: Rows `cuts[:, :-1] @ (x, thetas) >= cuts[:, -1]`.
    cuts: Floats
    #: Each part's floor, or NaN where its box has changed.
    floors: Floats


class BoxTree:
    """`problem` is scaled, and its blocks are linear."""

    def __init__(
        self,
        problem: Problem,
        listings: dict[int, Listing],
        options: Options,
        monitor: Monitor,
        progress: Progress,
    ) -> None:
        self._problem = problem
        self._monitor, self._progress, self._clock = monitor, progress, monitor.clock
        solver = choose(options.block_solver, "block")
        self._parts, self._places, self._expressions, least = sort(
            problem, listings, solver, self._clock
        )
        first, count = problem.first, len(self._parts)
        self._whole = absorb(problem, range(len(problem.blocks)))
        self._width = len(first.cost)
        rows = np.vstack([first.matrix.toarray(), self._expressions.toarray()])
        self._rows = np.hstack([rows, np.zeros((len(rows), count))])
        self._cost = np.append(first.cost, np.ones(count))
        box = Box(least, np.full(len(least), np.inf))
        cuts, floors = np.empty((0, len(self._cost) + 1)), np.full(count, np.nan)
        self._open = [_Node(-math.inf, 0, Box(first.lower, first.upper), box, cuts, floors)]
        self._numbers = itertools.count(1)
        self._discarded, self._work, self._radius = math.inf, 0.0, REACH
        #: The best solution, as all columns.
        self._best: Floats | None = None
        #: The point of the last node that was put back. An LP that repeats it ignores the cuts.
        self._repeated = np.empty(0)
        self.after_node = lambda: None

    @property
    def work(self) -> float:
        return self._work + sum(part.work for part in self._parts)

    def solution(self) -> Solution | None:
        """In the user's units."""
        if self._best is None:
            return None
        return self._whole.restore(Solution(self._best * self._whole.problem.units.columns, []))

    def run(self) -> tuple[Status, str]:
        progress, report = self._progress, self._monitor.report
        report.search = "tree on the links"
        status, reason = Status.FAILED, "rounding errors keep the gap open"
        try:
            while self._open and not progress.closed:
                node = heapq.heappop(self._open)
                report.nodes += 1
                for child in self._process(node):
                    heapq.heappush(self._open, child)
                lowest = self._open[0].bound if self._open else math.inf
                progress.prove(min(lowest, self._discarded, progress.objective))
                report.block_solves = sum(part.solves for part in self._parts)
                if report.nodes == 1:
                    report.root_bound = self._monitor.in_sense(progress.bound)
                if report.nodes % max(1, report.nodes // 200) == 0:
                    self._monitor.record()
                self.after_node()
        except Stopped as stop:
            status = stop.status
        except Trouble as trouble:
            reason = str(trouble)
        if progress.contradicted:
            progress.forget_bound()
            return Status.FAILED, "a cut removed a feasible solution"
        if progress.closed or (status is Status.FAILED and progress.blurred):
            return Status.OPTIMAL, ""
        if progress.bound == math.inf:
            return Status.INFEASIBLE, ""
        return status, reason if status is Status.FAILED else ""

    def _boxes(self, node: _Node) -> list[Box]:
        return [Box(node.box.lower[own], node.box.upper[own]) for own in self._places]

    def _process(self, node: _Node) -> list[_Node]:
        progress, boxes = self._progress, self._boxes(node)
        for k in np.flatnonzero(np.isnan(node.floors)):
            node.floors[k] = self._parts[k].floor(boxes[k])
            if node.floors[k] == math.inf:
                return []
        before = -math.inf
        for rounds in range(_ROUNDS, -1, -1):
            values, bound = self._solve(node)
            node = node._replace(bound=max(node.bound, bound))
            if values is None or node.bound >= progress.cutoff:
                self._discarded = min(self._discarded, node.bound)
                return []
            room = min(progress.cutoff - before, 0.05 * np.abs(self._cost * values).sum())
            if not rounds or bound < before + _WORTHWHILE * room:
                break
            before, new = bound, self._cuts(boxes, values)
            if not new and bound > -math.inf:
                break
            self._monitor.report.cuts += len(new)
            node = node._replace(cuts=np.vstack([node.cuts, *new]))
        assert values is not None
        slack = node.cuts[:, :-1] @ values - node.cuts[:, -1]
        tight = np.argsort(slack, kind="stable")[: 3 * len(values)]
        return self._branch(node._replace(cuts=node.cuts[tight]), boxes, values)

    def _solve(self, node: _Node) -> tuple[Floats | None, float]:
        """The LP's optimum, unless it has none, and a proven bound."""
        first, free = self._problem.first, np.full(len(node.cuts), np.inf)
        program = Program(
            self._cost,
            np.append(node.columns.lower, node.floors),
            np.append(node.columns.upper, np.full(len(node.floors), np.inf)),
            np.zeros(len(self._cost), bool),
            csr_array(np.vstack([self._rows, node.cuts[:, :-1]])),
            np.concatenate([first.row_lower, node.box.lower, node.cuts[:, -1]]),
            np.concatenate([first.row_upper, node.box.upper, free]),
        )
        backend = HighsBackend(program, self._clock)
        status = backend.solve_lp()
        self._work += effort.master_on_highs(program.matrix.nnz, backend.iterations())
        if (
            status is Status.OPTIMAL
            and (bound := proven_bound(program, backend.duals())) > -math.inf
        ):
            return backend.values(), bound + self._problem.offset
        verdict = solve_carefully(program, self._clock)
        if verdict.status is Status.UNBOUNDED and self._radius < FAR * REACH:
            # Cuts at a far point may bound it.
            self._radius *= 2
            centre = np.clip(0.0, program.lower, program.upper)
            ends = (
                np.maximum(program.lower, centre - self._radius),
                np.minimum(program.upper, centre + self._radius),
            )
            backend.set_bounds(*ends)
            if backend.solve_lp() is Status.OPTIMAL:
                return backend.values(), -math.inf
            return self._solve(node)
        if verdict.values is None and verdict.status is not Status.INFEASIBLE:
            raise Trouble("the links' ranges do not bound the master")
        return verdict.values, verdict.bound + self._problem.offset

    def _cuts(self, boxes: list[Box], values: Floats) -> list[Floats]:
        x, thetas = np.split(values, [self._width])
        points, rows = self._expressions @ x, []
        margin = AGREEMENT * np.abs(self._cost * values).sum() / len(thetas) + FEASIBILITY
        for k, (part, box, own) in enumerate(zip(self._parts, boxes, self._places, strict=True)):
            plane = part.cut(box, points[own], thetas[k] + margin)
            if plane and plane.at(points[own]) > (
                ZERO if plane.feasibility else thetas[k] + margin
            ):
                row = np.zeros(len(values) + 1)
                row[: self._width] = (
                    -plane.slope @ self._rows[len(self._rows) - len(points) + own, : self._width]
                )
                row[self._width + k], row[-1] = not plane.feasibility, plane.constant
                rows.append(row)
        return rows

    def _branch(self, node: _Node, boxes: list[Box], values: Floats) -> list[_Node]:
        first, (x, thetas) = self._problem.first, np.split(values, [self._width])
        x = x.clip(*node.columns)
        distance = np.abs(x - first.rounded(x))
        if distance.max(initial=0.0) <= INTEGRALITY:
            points = np.maximum(self._expressions @ first.rounded(x), node.box.lower)
            costs = [
                part.value(points[own]) for part, own in zip(self._parts, self._places, strict=True)
            ]
            self._consider(first.rounded(x), points, sum(costs))
            if node.bound >= self._progress.cutoff:
                self._discarded = min(self._discarded, node.bound)
                return []
            for k in np.argsort(thetas - costs, kind="stable"):
                if (split := self._parts[k].split(boxes[k], points[self._places[k]])) is not None:
                    axis = self._places[k][split[0]]
                    floors = np.where([axis in own for own in self._places], np.nan, node.floors)
                    return [
                        node._replace(number=-next(self._numbers), box=box, floors=floors.copy())
                        for box in _halves(node.box, axis, split[1], split[1])
                    ]
            if not np.array_equal(values, self._repeated) and self._cuts(boxes, values):
                self._repeated = values
                return [node]
            if not distance.any():
                self._discarded = min(self._discarded, node.bound)
                return []
        column = int(distance.argmax())
        return [
            node._replace(number=-next(self._numbers), columns=columns)
            for columns in _halves(node.columns, column, np.floor(x[column]), np.ceil(x[column]))
        ]

    def _consider(self, x: Floats, points: Floats, cost: float) -> None:
        """With all integers fixed, an LP moves the links to just what the blocks need."""
        problem, program = self._problem, self._whole.problem.first
        if not problem.offset + problem.first.cost @ x + cost < self._progress.objective:
            return
        found: dict[int, Floats] = {}
        for part, own in zip(self._parts, self._places, strict=True):
            found.update(zip(part.blocks, part.columns(points[own]), strict=True))
        values = np.concatenate([x, *(found[index] for index in sorted(found))])
        lower, upper = (
            np.where(program.integer, values, b) for b in (program.lower, program.upper)
        )
        self._work += effort.master_on_highs(program.matrix.nnz, 0)
        best = solve_carefully(replace(program, lower=lower, upper=upper), self._clock).values
        if (
            best is not None
            and (value := problem.offset + program.value(best)) < self._progress.objective
        ):
            self._best = best
            self._progress.attain(value, program.terms(best))
            self._monitor.record()


def _halves(box: Box, axis: int, below: float, above: float) -> tuple[Box, Box]:
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[axis], upper[axis] = above, below
    return Box(box.lower, upper), Box(lower, box.upper)

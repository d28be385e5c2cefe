"""Branch and bound over boxes of the linking expressions. A cut holds only in its node's box."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.proofs import proven_bound
from pyomo_isparse.backends.select import choose
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.nodes import Box, Node, NodeQueue
from pyomo_isparse.core.problem import Cut, Floats, Ints, Problem, Program, Solution, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FAR, FEASIBILITY, INTEGRALITY, REACH, ZERO
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.methods.base import final_status
from pyomo_isparse.methods.boxes.parts import sort_into_parts
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.listing import Listing
from pyomo_isparse.reporting.monitor import Monitor

#: A node gets up to so many rounds of cuts, while the last closed this share of its gap.
_ROUNDS, _WORTHWHILE = 20, 0.1


@dataclass(eq=False)
class _Region(Node):
    """Beside its box of the first stage, it has one of the linking expressions."""

    links: Box
    #: The places in the pool of the cuts that its LP holds.
    cuts: Ints
    #: Each part's floor, or NaN where its box has changed.
    floors: Floats


class BoxTree:
    """The search for integer blocks with continuous links. `problem` is scaled, and linear."""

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
        self._parts, self._places, self._expressions, least = sort_into_parts(
            problem, listings, solver, self._clock
        )
        first, count = problem.first, len(self._parts)
        self._whole = absorb(problem, range(len(problem.blocks)))
        self._width = len(first.cost)
        self._dense_expressions = self._expressions.toarray()
        #: The master's columns are the first stage, then a theta for each part.
        self._cost = np.append(first.cost, np.ones(count))
        rows = np.vstack([first.matrix.toarray(), self._dense_expressions])
        self._rows = np.hstack([rows, np.zeros((len(rows), count))])
        self._pool = CutPool(count)
        box, links = Box(first.lower, first.upper), Box(least, np.full(len(least), np.inf))
        root = _Region(-math.inf, box, links, np.empty(0, np.int64), np.full(count, np.nan))
        self._open = NodeQueue(root)
        self._work, self._radius = 0.0, REACH
        #: The best solution, as all columns.
        self._best: Floats | None = None
        #: The point of the last node that was put back. An LP that repeats it ignores the cuts.
        self._repeated = np.empty(0)
        self.after_node = lambda: None

    @property
    def work(self) -> float:
        """An estimate of the seconds spent."""
        return self._work + sum(part.work for part in self._parts)

    def solution(self) -> Solution | None:
        """The best solution so far, in the user's units."""
        if self._best is None:
            return None
        return self._whole.restore(Solution(self._best * self._whole.problem.units.columns, []))

    def try_point(self, point: Floats) -> bool:
        """Offer a first stage, in scaled units, as a solution. Returns whether it is feasible."""
        first = self._problem.first
        x = first.rounded(np.nan_to_num(point).clip(first.lower, first.upper))
        if first.violation(x) > FEASIBILITY:
            return False
        return sum(self._evaluate(x, self._expressions @ x)) < math.inf

    def run(self) -> tuple[Status, str]:
        """Search until the gap is closed. Returns the status, and the reason if that is FAILED."""
        progress, report, nodes = self._progress, self._monitor.report, 0
        report.search = "tree on the links"
        status, reason = Status.FAILED, "rounding errors keep the gap open"
        try:
            while self._open and not progress.closed:
                report.nodes = nodes = nodes + 1
                before = progress.bound
                self._open.push(*self._process(self._open.pop()))
                progress.prove(min(self._open.bound, progress.objective))
                report.block_solves = sum(part.solves for part in self._parts)
                if nodes == 1:
                    report.root_bound = self._monitor.in_sense(progress.bound)
                if nodes % max(1, nodes // 200) == 0:
                    self._monitor.record()
                self.after_node()
                if progress.blurred and progress.bound <= before:
                    break  # boxes can be halved without end, within the solvers' tolerances
        except Stopped as stop:
            status = stop.status
        except Trouble as trouble:
            reason = str(trouble)
        return final_status(progress, status, reason)

    def _process(self, node: _Region) -> list[_Region]:
        """Bound a node by rounds of cuts, and return the nodes that take its place."""
        progress, pool = self._progress, self._pool
        boxes = [Box(node.links.lower[own], node.links.upper[own]) for own in self._places]
        for k in np.flatnonzero(np.isnan(node.floors)):
            node.floors[k] = self._parts[k].floor(boxes[k])
            if node.floors[k] == math.inf:
                return []
        before = -math.inf
        for rounds in range(_ROUNDS, -1, -1):
            rows = self._cut_rows(node.cuts)
            values, bound = self._solve(node, rows)
            node.bound = max(node.bound, bound)
            if values is None or node.bound >= progress.cutoff:
                self._open.discard(node.bound)
                return []
            gap = min(progress.cutoff - before, 0.05 * np.abs(self._cost * values).sum())
            if not rounds or bound < before + _WORTHWHILE * gap:
                break
            before, new = bound, self._separate(boxes, values)
            if not new and bound > -math.inf:
                break
            node.cuts = np.append(node.cuts, len(pool) + np.arange(len(new)))
            pool.add(new)
            self._monitor.report.cuts = len(pool)
        assert values is not None
        slack = rows @ values - pool.constants[node.cuts]
        node.cuts = node.cuts[np.argsort(slack, kind="stable")[: 3 * len(values)]]
        return self._branch(node, boxes, values)

    def _cut_rows(self, cuts: Ints) -> Floats:
        """The master's rows for these cuts. Each must reach its cut's constant."""
        thetas = self._pool.owners[cuts, None] == np.arange(len(self._parts))
        return np.hstack([-self._pool.slopes(cuts, self._width), thetas])

    def _solve(self, node: _Region, cut_rows: Floats) -> tuple[Floats | None, float]:
        """The optimum of the node's LP, unless it has none, and a proven bound."""
        first, free = self._problem.first, np.full(len(node.cuts), np.inf)
        program = Program(
            self._cost,
            np.append(node.box.lower, node.floors),
            np.append(node.box.upper, np.full(len(node.floors), np.inf)),
            np.zeros(len(self._cost), bool),
            csr_array(np.vstack([self._rows, cut_rows])),
            np.concatenate([first.row_lower, node.links.lower, self._pool.constants[node.cuts]]),
            np.concatenate([first.row_upper, node.links.upper, free]),
        )
        backend = HighsBackend(program, self._clock)
        status = backend.solve_lp()
        self._work += effort.master_on_highs(program.matrix.nnz, backend.iterations())
        bound = proven_bound(program, backend.duals()) if status is Status.OPTIMAL else -math.inf
        if bound > -math.inf:
            return backend.values(), bound + self._problem.offset
        verdict = solve_carefully(program, self._clock)
        while verdict.status is Status.UNBOUNDED and self._radius < FAR * REACH:
            self._radius *= 2  # cuts at a far point may bound it
            backend.set_bounds(*Box(program.lower, program.upper).near_origin(self._radius))
            if backend.solve_lp() is Status.OPTIMAL:
                return backend.values(), -math.inf
        if verdict.values is None and verdict.status is not Status.INFEASIBLE:
            raise Trouble("the links' ranges do not bound the master")
        return verdict.values, verdict.bound + self._problem.offset

    def _separate(self, boxes: list[Box], values: Floats) -> list[Cut]:
        """The parts' cuts that the master's optimum violates. Each holds in its part's box."""
        x, thetas = np.split(values, [self._width])
        points, cuts = self._expressions @ x, []
        margin = AGREEMENT * np.abs(self._cost * values).sum() / len(thetas) + FEASIBILITY
        for k, (part, box, own) in enumerate(zip(self._parts, boxes, self._places, strict=True)):
            level = thetas[k] + margin
            plane = part.cut(box, points[own], level)
            if plane and plane.at(points[own]) > (ZERO if plane.feasibility else level):
                slope = plane.slope @ self._dense_expressions[own]
                at = np.flatnonzero(slope)
                cuts.append(Cut(k, at, slope[at], plane.constant, plane.feasibility))
        return cuts

    def _branch(self, node: _Region, boxes: list[Box], values: Floats) -> list[_Region]:
        """Branch on a fractional variable, or else on a link of the most underrated part."""
        first, (x, thetas) = self._problem.first, np.split(values, [self._width])
        x = x.clip(*node.box)
        distance = np.abs(x - first.rounded(x))
        if distance.max(initial=0.0) <= INTEGRALITY:
            points = np.maximum(self._expressions @ first.rounded(x), node.links.lower)
            costs = self._evaluate(first.rounded(x), points)
            if node.bound >= self._progress.cutoff:
                self._open.discard(node.bound)
                return []
            for k in np.argsort(thetas - costs, kind="stable"):
                if (split := self._parts[k].split(boxes[k], points[self._places[k]])) is not None:
                    axis = self._places[k][split[0]]
                    floors = np.where([axis in own for own in self._places], np.nan, node.floors)
                    halves = node.links.halves(axis, split[1], split[1])
                    return [replace(node, links=half, floors=floors.copy()) for half in halves]
            if not np.array_equal(values, self._repeated) and self._separate(boxes, values):
                self._repeated = values
                return [node]
            if not distance.any():
                self._open.discard(node.bound)
                return []
        column = int(distance.argmax())
        halves = node.box.halves(column, np.floor(x[column]), np.ceil(x[column]))
        return [replace(node, box=half) for half in halves]

    def _evaluate(self, x: Floats, points: Floats) -> list[float]:
        """The parts' costs where the expressions are `points`. A better solution is kept.

        With its integers fixed, an LP first moves the links to just what the blocks need.
        """
        problem, program, progress = self._problem, self._whole.problem.first, self._progress
        shares = [(part, points[own]) for part, own in zip(self._parts, self._places, strict=True)]
        costs = [part.value(point) for part, point in shares]
        if not problem.offset + problem.first.cost @ x + sum(costs) < progress.objective:
            return costs
        found: dict[int, Floats] = {}
        for part, point in shares:
            found.update(zip(part.blocks, part.columns(point), strict=True))
        values = np.concatenate([x, *(found[index] for index in sorted(found))])
        lower = np.where(program.integer, values, program.lower)
        upper = np.where(program.integer, values, program.upper)
        self._work += effort.master_on_highs(program.matrix.nnz, 0)
        best = solve_carefully(replace(program, lower=lower, upper=upper), self._clock).values
        if best is not None and problem.offset + program.value(best) < progress.objective:
            self._best = best
            progress.attain(problem.offset + program.value(best), program.terms(best))
            self._monitor.record()
        return costs

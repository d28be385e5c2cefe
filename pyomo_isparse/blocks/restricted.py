"""The paper's subproblem: a block over the relaxed first stage, with a support held at a vertex."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array, hstack

from pyomo_isparse.blocks.base import Oracle
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.minorants import Minorants
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core import effort
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.problem import Floats, Ints, Minorant, Program, entry_rows
from pyomo_isparse.kernels import vertices
from pyomo_isparse.kernels.blocks import solve_block
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.duality import box_minimum
from pyomo_isparse.reductions.implied import Recourse
from pyomo_isparse.reductions.widening import with_columns

#: The most solves between two looks at the clock, and how many of their planes are kept.
_LEG, _KEPT = 200, 8


class TermSolution(NamedTuple):
    """The result of a solve on one term of the disjunction."""

    #: Holds for the block wherever the first-stage rows do.
    plane: Minorant
    #: Where the optimum lies, and the block's cost there. None if no solution is at hand.
    point: Floats | None = None
    cost: float = math.nan


class Restricted:
    """min Q(x) - tilt @ x  over the first stage's rows and bounds, with x[support] = vertex.

    A bounded linking variable is written as `corner + s` with `0 <= s <= width`. That makes the
    subproblem an ordinary block, whose own linking variables are the corners and the widths: one
    solver object serves every support, and its oracle proves every bound.
    """

    def __init__(self, block: Epigraph) -> None:
        assert block.oracle.recourse is not None
        self._block, self._own = block, block.oracle.recourse
        self.boxed = np.isfinite(block.upper - block.lower)
        self._corner = np.where(self.boxed, block.lower, 0.0)
        self._width = np.where(self.boxed, block.upper - block.lower, 0.0)
        own = len(self._own.program.cost)
        self._offsets = slice(own, own + len(block.linking))
        #: The planes of earlier solves, which bound the vertices of any support.
        self.planes = Minorants(len(block.linking))
        self._latest: tuple[tuple[bytes, bool, bool], Oracle] | None = None

    def solve(self, support: Ints, vertex: Floats, tilt: Floats) -> Minorant:
        """Solve on one term. The optimum is the least value there of the plane, less `tilt`."""
        return self._solve(support, vertex, tilt, with_cost=True)[0]

    def locate(self, support: Ints, vertex: Floats, tilt: Floats, with_cost: bool) -> TermSolution:
        """As `solve`, with the solution. Without the cost, the plane bounds 0 in place of Q."""
        plane, oracle, box = self._solve(support, vertex, tilt, with_cost)
        solution = None if plane.feasibility else oracle.attained(box)
        if solution is None or solution.columns is None:
            return TermSolution(plane)
        point = box[: len(tilt)] + solution.columns[self._offsets]
        cost = self._own.program.value(solution.columns[: self._offsets.start])
        return TermSolution(plane, point, cost)

    def settle(
        self,
        support: Ints,
        tilt: Floats,
        table: VertexTable,
        ceiling: float,
        point: Floats,
        level: float,
    ) -> None:
        """Solve the vertices of a cut in one compiled call, once that pays. It is a `Shortcut`."""
        if not (self.boxed.all() and self._own.program.is_linear) or not pays(
            vertices.settle, self._work
        ):
            return
        compiled, box = self._with_tilt(tilt, True).compiled, np.append(self._corner, self._width)
        if compiled is None:
            return
        self._block.clock.check()
        inside = (point - self._corner[support]).clip(0, 1)
        given = support, tilt, table.values, table.settled, ceiling, inside, level, _LEG
        planes = np.empty((_KEPT, len(tilt) + 1))
        count = vertices.settle(compiled.packed, box, self._block.upper, *given, planes)
        self._block.other_solves += count
        for plane in planes[:count]:
            self._remember(plane[-1], plane[:-1])

    def project(self, plane: Minorant, support: Ints, tilt: Floats) -> Minorant:
        """The plane on `support` under `plane` - tilt @ x, with the others at their worst."""
        rest = plane.slope.copy() if plane.feasibility else plane.slope - tilt
        slope = rest[support]
        rest[support] = 0.0
        constant = box_minimum(plane.constant, rest, self._block.lower, self._block.upper)
        return Minorant(constant, slope, plane.feasibility)

    def known(self, support: Ints, tilt: Floats, point: Floats, most: int) -> list[Minorant]:
        """The projections of earlier planes that are highest at `point`."""
        constants, slopes = self.planes.dense()
        rest = slopes - tilt
        rest[:, support] = 0.0
        worst = rest @ self._corner + np.minimum(rest, 0.0) @ self._width
        heights = constants + worst + slopes[:, support] @ point[support]
        best = np.argsort(-heights, kind="stable")[:most]
        return [self.project(Minorant(constants[k], slopes[k]), support, tilt) for k in best]

    def _solve(
        self, support: Ints, vertex: Floats, tilt: Floats, with_cost: bool
    ) -> tuple[Minorant, Oracle, Floats]:
        size = len(tilt)
        box = np.concatenate([self._corner, self._width])
        box[support], box[size + support] = vertex, 0.0
        oracle = self._with_tilt(tilt, with_cost)
        self._block.other_solves += 1
        found = oracle.relaxed(box)[1]
        # At width 0 the corner is x itself. An unbounded variable has been minimised out.
        slope = np.where(self.boxed, found.slope[:size], 0.0 if found.feasibility else tilt)
        if with_cost and not found.feasibility:
            self._remember(found.constant, slope)
        return Minorant(found.constant, slope, found.feasibility), oracle, box

    def _remember(self, constant: float, slope: Floats) -> None:
        used = np.flatnonzero(slope)
        self.planes.add(constant, used, slope[used])

    @property
    def _work(self) -> float:
        """The seconds spent so far. Other blocks count as this one, so threads cannot sway it."""
        solves = self._block.peers * (1 + self._block.other_solves)
        return solves * effort.block_lp(self._recourse.program)

    def _with_tilt(self, tilt: Floats, with_cost: bool) -> Oracle:
        """The oracle of the subproblem for this tilt. The last one is kept."""
        block = self._block
        compiled = block.options.block_solver == "auto" and pays(solve_block, self._work)
        key = tilt.tobytes(), with_cost, compiled
        if self._latest is None or self._latest[0] != key:
            program = (
                self._recourse.program if with_cost else self._recourse.program.without_costs()
            )
            cost = program.cost.copy()
            cost[self._offsets] = -tilt
            recourse = replace(self._recourse, program=replace(program, cost=cost))
            last = None if self._latest is None else self._latest[1]
            oracle = block.oracle.extended(recourse, self._matrix_key, with_cost, compiled, last)
            self._latest = key, oracle
        return self._latest[1]

    @cached_property
    def _matrix_key(self) -> bytes:
        return digest(self._recourse.program.matrix)

    @cached_property
    def _recourse(self) -> Recourse:
        """The subproblem. Its columns: the block's, the offsets s, the rest of the first stage."""
        block, size = self._block, len(self.boxed)
        first = _without_slacks(block.first, block.linking)
        own, technology = _with_bounds_as_rows(self._own)
        others = np.setdiff1d(first.matrix.indices, block.linking)
        links = first.matrix[:, block.linking]
        rows = [[own.matrix, technology, None], [None, links, first.matrix[:, others]]]
        matrix = csr_array(bmat(rows, format="csr"))
        count, width = matrix.shape
        lower, upper = (
            np.append(np.where(self.boxed, 0.0, linked), bounds[others])
            for linked, bounds in ((block.lower, first.lower), (block.upper, first.upper))
        )
        program = replace(
            with_columns(own, np.zeros(len(lower)), lower, upper, False),
            integer=np.zeros(width, bool),
            matrix=matrix,
            row_lower=np.concatenate([own.row_lower, first.row_lower]),
            row_upper=np.concatenate([own.row_upper, first.row_upper]),
        )
        switch = np.full(width, -1)
        switch[self._offsets] = np.where(self.boxed, size + np.arange(size), -1)
        moves = hstack([matrix[:, self._offsets], csr_array((count, size))], format="csr")
        return Recourse(program, csr_array(moves), switch, (switch >= 0).astype(float))


def _without_slacks(first: Program, linking: Ints) -> Program:
    """The first stage without its unlinked columns in one row, which only widen that row."""
    matrix = first.matrix
    lone = np.bincount(matrix.indices, minlength=len(first.cost)) == 1
    lone[linking] = False
    gone = lone[matrix.indices]
    kept = csr_array((matrix.data * ~gone, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    kept.eliminate_zeros()
    gone &= matrix.data != 0
    rows = entry_rows(matrix)[gone]
    ends = matrix.data[gone] * np.array([first.lower, first.upper])[:, matrix.indices[gone]]
    least, most = (np.bincount(rows, end, matrix.shape[0]) for end in np.sort(ends, axis=0))
    return replace(
        first, matrix=kept, row_lower=first.row_lower - most, row_upper=first.row_upper - least
    )


def _with_bounds_as_rows(recourse: Recourse) -> tuple[Program, csr_array]:
    """The block with its moving bounds written as rows, since x is a column here."""
    program, technology = recourse.program, recourse.technology
    moving = np.flatnonzero(recourse.switch >= 0)
    count, starts = len(moving), np.arange(len(moving) + 1)
    rows = csr_array((np.ones(count), moving, starts), (count, len(program.cost)))
    steps = -recourse.step[moving], recourse.switch[moving], starts
    links = csr_array(steps, (count, technology.shape[1]))
    extended = program.with_rows(rows, np.full(count, -np.inf), program.upper[moving])
    extended = replace(extended, upper=program.upper + np.maximum(recourse.step, 0.0))
    return extended, bmat([[technology], [links]], format="csr")

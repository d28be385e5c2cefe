"""Dense multi-term disjunctive cuts, by Perregaard and Balas's row generation (Algorithm 1)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.restricted import TermSolution
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core.problem import Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import LOOSEST, NO_THETA, SOLVER_PRIMAL, ZERO
from pyomo_isparse.cuts.isparse import cut_on
from pyomo_isparse.cuts.support import choose_support

_MOST_ROUNDS = 300


def separate(block: Epigraph, point: Floats, estimate: float) -> list[Minorant]:
    cut = dense_cut(block, choose_support(block, point), point, estimate)
    return [] if cut is None else [cut]


def dense_cut(block: Epigraph, support: Ints, point: Floats, estimate: float) -> Minorant | None:
    """The cut from the disjunction on `support` that is most violated in the 1-norm."""
    if block.oracle.table is not None:
        return block.tangent(point)  # a facet of the convex hull, which no disjunction improves
    if Supports.of(block).covers(support):
        return cut_on(block, support, point, estimate)  # no coefficient is left to be dense
    terms = _Terms(block, support)
    try:
        best, found = terms.tighten(Minorant(math.inf, np.zeros(len(point))), 0.0)
    except Trouble:
        return None
    if best.constant == math.inf:
        return Minorant(1.0, best.slope, feasibility=True)
    if not found:
        return None
    if estimate == -math.inf:
        return best
    return _generate_rows(terms, _CutLp(block, point, estimate, found))


def _generate_rows(terms: _Terms, lp: _CutLp) -> Minorant | None:
    """Alternate between the cut-generating LP and the terms, and return the deepest cut.

    Each round's cut is lowered until it is proven, so stopping early costs only strength.
    """
    best, deepest = None, SOLVER_PRIMAL
    for _ in range(_MOST_ROUNDS):
        candidate = lp.solve()
        if candidate is None or candidate.violation <= deepest + SOLVER_PRIMAL:
            break
        try:
            proven, found = terms.tighten(candidate.plane, SOLVER_PRIMAL / candidate.weight)
        except Trouble:
            break
        if proven.feasibility:
            # It rests on an LP's bound, and no gap absorbs that bound's last digits. Its slopes,
            # over the variables' ranges, add up to 1 at most.
            proven = proven._replace(constant=proven.constant - LOOSEST)
        lowered = candidate.weight * (candidate.plane.constant - proven.constant)
        if candidate.violation - lowered > deepest:
            best, deepest = proven, candidate.violation - lowered
        if not found:
            break
        lp.add(found)
    return best


class _Terms:
    """The terms of the disjunction: a subproblem for each vertex of the support."""

    def __init__(self, block: Epigraph, support: Ints) -> None:
        self._restricted = Supports.of(block).restricted
        self._grid = Supports.of(block).grid(support)
        self._support = support
        self._feasible = np.ones(self._grid.count, bool)

    def tighten(self, plane: Minorant, tolerance: float) -> tuple[Minorant, list[TermSolution]]:
        """`plane` with a constant that is valid on all terms, and the solutions that violate it."""
        restricted, support, tilt = self._restricted, self._support, plane.slope
        table, found = VertexTable(self._grid), []
        table.values[~self._feasible] = math.inf
        target = plane.constant - tolerance
        for vertex in self._grid.gray_code():
            if table.values[vertex] >= target:
                continue  # the solves on other terms have shown that this one holds
            corner = self._grid.point(vertex)
            term = restricted.locate(support, corner, tilt, with_cost=not plane.feasibility)
            table.learn(restricted.project(term.plane, support, tilt))
            if term.plane.feasibility:
                table.values[vertex] = math.inf
            elif term.point is not None:
                cost = 0.0 if plane.feasibility else term.cost
                found += [term] if cost - tilt @ term.point < target else []
        self._feasible = table.values < math.inf
        return plane._replace(constant=min(plane.constant, float(table.values.min()))), found


class _Candidate(NamedTuple):
    """The LP's inequality, which is `plane` times `weight`, and its violation in those units."""

    plane: Minorant
    weight: float
    violation: float


class _CutLp:
    """max eta  with  pi0 t + pi z >= eta at the solutions so far, and pi0 + |pi| <= 1.

    (t, z) is the distance from the point to be cut off. So that the norm does not depend on the
    model's units, z is relative to the bounds, and t to the block's steepest slope. A variable
    without bounds gets no coefficient. The columns are pi0, the two signs of pi, and eta.
    """

    def __init__(
        self, block: Epigraph, point: Floats, estimate: float, found: list[TermSolution]
    ) -> None:
        self._point, self._estimate = point, estimate
        width = block.upper - block.lower
        usable = np.isfinite(width) & (width > 0)
        self._scale = np.divide(1.0, width, out=np.zeros(len(width)), where=usable)
        slopes = np.array([term.plane.slope for term in found])[:, usable] * width[usable]
        reach = max(abs(term.cost - estimate) for term in found)
        self._unit = max(float(np.abs(slopes).max(initial=0.0)), reach) or 1.0
        count = 1 + 2 * len(point)
        program = Program(
            np.append(np.zeros(count), -1.0),
            np.append(np.zeros(count), -np.inf),
            np.full(count + 1, np.inf),
            np.zeros(count + 1, bool),
            csr_array(np.append(np.ones(count), 0.0)[None]),
            np.array([-np.inf]),
            np.ones(1),
        )
        self._backend = HighsBackend(program, block.clock, primal_feasibility_tolerance=ZERO)
        self.add(found)

    def add(self, found: list[TermSolution]) -> None:
        rises = (np.array([term.cost for term in found]) - self._estimate) / self._unit
        moves = (np.array([term.point for term in found]) - self._point) * self._scale
        rows = csr_array(np.column_stack([rises, moves, -moves, -np.ones(len(found))]))
        self._backend.add_rows(rows, np.zeros(len(found)), np.full(len(found), np.inf))

    def solve(self) -> _Candidate | None:
        if self._backend.solve_lp() is not Status.OPTIMAL:
            return None
        columns = self._backend.values()
        plus, minus = np.split(columns[1:-1], 2)
        feasibility, violation = bool(columns[0] < NO_THETA), float(columns[-1])
        weight = 1.0 if feasibility else float(columns[0]) / self._unit
        slope = (minus - plus) * self._scale / weight
        height = (0.0 if feasibility else self._estimate) + violation / weight
        plane = Minorant(height - float(slope @ self._point), slope, feasibility)
        return _Candidate(plane, weight, violation)

"""Lagrangian cuts for a block whose solutions cannot be listed.

Proof. For any slope s, the least of `cost(y) - s z` over the block's solutions y and the points z
of the box makes a plane with that slope valid in the box. As in Chen and Luedtke's "On generating
Lagrangian cuts for two-stage stochastic integer programs", s is sought only among the combinations
of a few Benders slopes. A block with few links may use all slopes.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack, identity

from pyomo_isparse.backends.base import Solver, Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.mips import Mips
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Block, Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import BLUR, FEASIBILITY, LOOSEST_INTEGRALITY, ZERO
from pyomo_isparse.reductions.implied import unchanged
from pyomo_isparse.reductions.plain import row_bounds
from pyomo_isparse.reductions.widening import with_columns

#: The Benders slopes that are combined, and the MIPs that one cut may take.
_SLOPES, _ROUNDS = 8, 4
#: No slope counts more than this many times.
_REACH = 10.0
#: A range is split within this share of its middle.
_CENTRAL = 0.4


class Lagrangian:
    """A `Part` of one block, whose expressions are the block's linking variables."""

    def __init__(
        self,
        index: int,
        block: Block,
        first: Program,
        solver: Solver,
        clock: Clock,
        compiled: Callable[[], bool],
    ) -> None:
        self.expressions = csr_array(identity(len(first.cost), format="csr"))[block.linking]
        self.blocks, self.work, self.solves = [index], 0.0, 0
        self._clock, self._solver = clock, solver
        self._oracle = LinearOracle(block.name, unchanged(block), SharedProgram(solver, clock))
        self._mips = Mips(clock, compiled)
        self._oracle.mips = self._mips
        self._own = program = block.program
        self._links = _ranges(first, block.linking)
        self._whole = first.integer[block.linking]
        self._matrix = csr_array(hstack([program.matrix, block.technology], format="csr"))
        self._slopes: deque[Floats] = deque(maxlen=_SLOPES)
        #: Points at which a solution is known, each followed by that solution's cost.
        self._known: deque[Floats] = deque(maxlen=50 * _SLOPES)

    def floor(self, box: Box) -> float:
        if not self._own.integer.any():
            return self._oracle.floor()
        return self.least(box, np.zeros(len(box.lower)))

    def cut(self, box: Box, point: Floats, level: float) -> Minorant | None:
        self._count(effort.block_lp(self._own))
        value, best = self._oracle.relaxed(point)
        if best.feasibility or not self._own.integer.any() or value > level or not len(point):
            return best
        if best.slope.any() and not any(np.allclose(best.slope, s) for s in self._slopes):
            self._slopes.append(best.slope)
        for _ in range(_ROUNDS):
            slope = self._promising(box, point, max(level, best.at(point)), best.slope)
            if slope is None or not math.isfinite(constant := self.least(box, slope)):
                break
            best = max(best, Minorant(constant, slope), key=lambda plane: plane.at(point))
        return best

    def value(self, point: Floats) -> float:
        self._count(effort.block_mip(self._own))
        value = self._oracle.exact(point, BLUR * self._oracle.unit).value
        if value < math.inf:
            self._known.append(np.append(point, value))
        return value

    def columns(self, point: Floats) -> list[Floats]:
        columns = self._oracle.exact(point, BLUR * self._oracle.unit).columns
        assert columns is not None
        return [columns]

    def split(self, box: Box, point: Floats) -> tuple[int, float] | None:
        """Split the widest range, weighted by how much the rows depend on it."""
        lower, upper = self._clipped(box)
        around = point + np.outer([-1, 1], 1 + abs(point))
        ends = np.where(np.isinf([lower, upper]), around, [lower, upper])
        widths = ends[1] - ends[0]
        weights = abs(self._matrix).sum(axis=0)[len(self._own.cost) :] * (widths > FEASIBILITY)
        if not self._own.integer.any() or not weights.any():
            return None
        axis = int((weights * widths).argmax())
        middle, half = ends[:, axis].mean(), _CENTRAL * widths[axis]
        place = float(np.clip(point[axis], middle - half, middle + half))
        return axis, math.floor(place) + 0.5 if self._whole[axis] else place

    def _clipped(self, box: Box) -> Box:
        lower = np.maximum(box.lower, self._links.lower)
        upper = np.minimum(box.upper, self._links.upper)
        near = LOOSEST_INTEGRALITY
        return Box(
            np.where(self._whole, np.ceil(lower - near), lower),
            np.where(self._whole, np.floor(upper + near), upper),
        )

    def _count(self, seconds: float) -> None:
        self.work += seconds
        self.solves += 1

    def least(self, box: Box, slope: Floats, slack: float = 0.0) -> float:
        """A bound on the least of the block's cost less `slope @ z`, over all z in the box."""
        own, unit, (lower, upper) = self._own, self._oracle.unit, self._clipped(box)
        if (lower > upper).any():
            return math.inf
        program = with_columns(own, -slope, lower, upper, self._whole)
        program = replace(program, cost=program.cost / unit, matrix=self._matrix)
        self._count(effort.block_mip(program))
        status, values, bound, *_ = self._mips.solve(
            program, lambda: self._solver.load(program, self._clock), max(slack / unit, BLUR)
        )
        self._clock.check()
        if status is Status.FAILED:
            raise Trouble(f"block {self._oracle.name} could not be solved reliably")
        if values is not None:
            y, z = np.split(values, [len(own.cost)])
            self._known.append(np.append(z, own.value(y)))
        return -math.inf if status is Status.UNBOUNDED else bound * unit

    def _promising(self, box: Box, point: Floats, level: float, usual: Floats) -> Floats | None:
        """The slope that the known solutions let rise highest at `point`, if above `level`."""
        known = np.array(self._known).reshape(-1, len(point) + 1)
        inside = (known[:, :-1] >= box.lower - ZERO) & (known[:, :-1] <= box.upper + ZERO)
        known = known[inside.all(axis=1)]
        if not len(known):
            return usual
        moves, basis = known[:, :-1] - point, np.array(self._slopes).reshape(-1, len(point))
        if len(point) <= _SLOPES:
            spans = np.abs(moves).max(axis=0)
            rise = np.ptp(known[:, -1]) + self._oracle.unit
            basis = np.diag(np.divide(rise, spans, out=np.zeros(len(spans)), where=spans > ZERO))
        count, unit = len(basis), self._oracle.unit
        program = Program(
            np.append(np.zeros(count), -1.0),
            np.append(np.full(count, -_REACH), -np.inf),
            np.append(np.full(count, _REACH), np.inf),
            np.zeros(count + 1, bool),
            csr_array(np.column_stack([moves @ basis.T / unit, np.ones(len(known))])),
            np.full(len(known), -np.inf),
            known[:, -1] / unit,
        )
        backend = HighsBackend(program, self._clock)
        if backend.solve_lp() is not Status.OPTIMAL or -backend.objective() * unit <= level:
            return None
        return backend.values()[:count] @ basis


def _ranges(first: Program, linking: Ints) -> Box:
    """The links' bounds. An integer's may be written as rows: without them a MIP may never end.

    Those get one step to spare, so that no tolerance of the master can contradict them.
    """
    lower, upper = row_bounds(first, np.diff(first.matrix.indptr) == 1)
    lower = np.where(first.integer, np.maximum(first.lower, lower - 1), first.lower)
    upper = np.where(first.integer, np.minimum(first.upper, upper + 1), first.upper)
    return Box(lower[linking], upper[linking])

"""The oracle of a block with a convex cost or convex rows.

A tangent is a valid row, so the block is an LP that gains rows, and each cut has that LP's
certificate. `backends/tangents.py` solves it on a solver, and `kernels/tangents.py` in a pass.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.backends.tangents import Tangents, approximate, linearised
from pyomo_isparse.blocks import tabulation
from pyomo_isparse.blocks.base import Oracle, OracleContext, serves
from pyomo_isparse.blocks.batch import Batch, Member
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.core import effort
from pyomo_isparse.core.curves import ARGUMENT, NO_SCALE, SCALE, Curves
from pyomo_isparse.core.problem import Block, Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import AGREEMENT, EPSILON, ZERO
from pyomo_isparse.kernels.curves import submodular_cut
from pyomo_isparse.kernels.tangents import FIRM, SLOTS
from pyomo_isparse.reductions.implied import Recourse
from pyomo_isparse.reductions.widening import padded


@serves("QP", "MIQP", "NLP", "MINLP")
class ConvexOracle(LinearOracle):
    """See `Oracle`. Its `recourse` has a linear cost and curves.

    A block that is one curve of a sum of binaries `is_smooth`, and needs no LP.
    """

    #: The tangents that the last solve on a solver has ended with.
    _binding = Tangents()

    def _adopt(self, block: Block, setting: OracleContext, index: int, bunched: bool) -> None:
        program, binary = self.recourse.program, setting.first.binary[block.linking]
        self.is_smooth = setting.options.presolve and bool(binary.all()) and _is_one_curve(program)
        super()._adopt(block, setting, index, False)

    def _join(self, batch: Batch | None, index: int, linking: Ints, tallest: int) -> None:
        """It joins no bunch. In the compiled simplex, its LP has slots for tangents."""
        recourse, curves = self.recourse, self.recourse.program.curves
        if batch is None or self._crossed or curves is None:
            return
        if (curves.columns[:, ARGUMENT] != curves.columns[:, SCALE]).all():
            slotted = _with_rows(
                recourse, linearised(recourse.program, Tangents.spread(curves, SLOTS), FIRM)
            )
            own = self._scaled.cost, self.unit, curves, self.is_smooth
            member = Member(index, linking, slotted, *own)
            self.compiled = batch.join(member, tallest + SLOTS * len(curves))

    def extended(
        self, recourse: Recourse, key: Hashable, costed: bool, compiled: bool, last: Oracle | None
    ) -> Oracle:
        oracle = ConvexOracle(self.name, recourse, self._shared, unit=self.unit if costed else 1.0)
        oracle._binding = last._binding if isinstance(last, ConvexOracle) else self._binding
        if compiled and self.compiled is not None and self.compiled.active:
            oracle._compile_alone(last)
        return oracle

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        is_due = self.is_smooth and not (self.compiled and self.compiled.active)
        if is_due and (found := self._in_closed_form(point)) is not None:
            self.solves += 1
            return found
        return super().relaxed(point)

    def _on_solver(self, point: Floats) -> tuple[float, Minorant]:
        if (program := self._at(point)).curves is None:
            return super()._on_solver(point)
        solver = None if isinstance(self._shared.solver, HighsSolver) else self._shared.solver
        found = approximate(program, self._shared.clock, solver, ZERO, self._binding)
        (status, values, duals, bound), self._binding = found.verdict, found.binding
        if duals is not None and status in (Status.OPTIMAL, Status.INFEASIBLE):
            duals = np.where(np.abs(duals) > EPSILON * np.abs(duals).max(), duals, 0.0)
            ray, extended = status is Status.INFEASIBLE, self._with_tangents(found.relaxation)
            plane = extended._dual_plane(extended._scaled.cost, duals, ray)
            self._duals = duals[: len(program.row_lower)]
            if plane is not None and ray and plane.at(point) > 0:
                return math.inf, plane
            if plane is not None and values is not None:
                self._columns = values.copy
                return min(bound * self.unit, plane.at(point)), plane
        raise self._trouble(status)

    def _with_tangents(self, relaxation: Program) -> LinearOracle:
        """The block as an LP, with the rows that `relaxation` has after the block's own."""
        own = self.recourse.program
        height = len(own.row_lower)
        program = replace(
            own.linear_part(),
            matrix=relaxation.matrix,
            row_lower=np.append(own.row_lower, relaxation.row_lower[height:]),
            row_upper=np.append(own.row_upper, relaxation.row_upper[height:]),
        )
        return LinearOracle(
            self.name, _with_rows(self.recourse, program), self._shared, unit=self.unit
        )

    @cached_property
    def _sum(self) -> tuple[Curves, float, Floats]:
        """The one curve, and its argument's constant and coefficients."""
        program, entry = self.recourse.program, self.recourse.program.matrix.data[0]
        assert program.curves is not None
        weights = -self.recourse.technology.toarray()[0] / entry
        return program.curves, float(program.row_lower[0] / entry), weights

    def _in_closed_form(self, point: Floats) -> tuple[float, Minorant] | None:
        (curve, base, weights), price = self._sum, self.recourse.program.cost[1]
        slope = np.zeros(len(point))
        constant = submodular_cut(curve.numbers[0], base, weights, point, slope)
        plane, columns = (
            Minorant(price * constant, price * slope),
            np.array([base + weights @ point, 0.0]),
        )
        columns[1] = height = curve.heights(columns)[0]
        if not plane.at(point) >= price * (height - AGREEMENT * abs(height)) - ZERO * self.unit:
            return None
        self._columns = columns.copy
        return plane.at(point), plane

    def refined(self, point: Floats) -> Minorant | None:
        self.solves += 1
        return self._on_solver(point)[1]

    @property
    def bunched(self) -> bool:
        return False

    def is_worth_compiling(self) -> bool:
        return False

    def seconds(self) -> tuple[float, float]:
        program, links = self.recourse.program, self.recourse.technology.shape[1]
        compiled = (
            effort.sum_of_binaries(links) if self.is_smooth else effort.convex_compiled(program)
        )
        alone = effort.FORMULA + compiled if self.is_smooth else effort.block_convex(program)
        return alone, math.nan if self.compiled is None else compiled

    def table_seconds(self) -> float:
        if not (self.recourse.technology.shape[1] and tabulation.fits(self.recourse)):
            return math.inf
        alone, compiled = self.seconds()
        vertex = effort.FORMULA + compiled if self.compiled and self.compiled.active else alone
        return effort.TABLE + vertex * 2 ** self.recourse.technology.shape[1]

    def table_key(self) -> bytes:
        return Oracle.table_key(self)

    def tabulate(self) -> Floats | None:
        unknown = np.full(1 << self.recourse.technology.shape[1], math.nan)
        return tabulation.completed(self, unknown, most=math.inf)


def _with_rows(recourse: Recourse, program: Program) -> Recourse:
    """`recourse` with a `program` that has more rows, in which no link appears."""
    technology = padded(recourse.technology, len(program.row_lower))
    return replace(recourse, program=program, technology=technology)


def _is_one_curve(program: Program) -> bool:
    """Whether the program is: min e, with e above a curve of t, and an equation for t."""
    return (
        program.curves is not None
        and program.curves.columns.tolist() == [[0, 1, NO_SCALE]]
        and program.matrix.shape == (1, 2)
        and program.matrix.indices.tolist() == [0]
        and bool(program.row_lower[0] == program.row_upper[0])
        and bool(program.cost[0] == 0 < program.cost[1])
        and bool(np.isinf([program.lower[0], *program.upper]).all())
        and bool(program.lower[1] == (-np.inf if 0 <= program.curves.numbers[0, 0] < 1 else 0))
        and not program.integer.any()
    )

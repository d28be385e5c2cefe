"""The oracle of a block with a convex quadratic cost.

A convex cost lies above its tangents, so a plane under the LP with a tangent as its cost lies under
the QP too. Where the solver's own method fails, the QP is solved through LPs: the cost is a sum of
squares z^2 / 2 of linear forms, and each square is replaced by its tangents.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags, hstack, identity

from pyomo_isparse.backends.base import Backend, Solver
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.blocks import tabulation
from pyomo_isparse.blocks.base import serves
from pyomo_isparse.blocks.batch import Batch
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import CANCELLATION, DUAL_DOUBT, FEASIBILITY, PRECISION
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.widening import with_columns

_ROUNDS = 200
#: The tangents are held this many times more firmly than the solver's tolerance.
_FIRMNESS = 1e3


class Tangent(NamedTuple):
    """A solution, and duals for `cost`: a linear cost that, less `drop`, lies under the QP's."""

    columns: Floats
    duals: Floats
    cost: Floats
    drop: float


@serves("QP", "MIQP")
class QuadraticOracle(LinearOracle):
    """See `Oracle`. It shares the LP's certificates, but none of its simplex codes."""

    _agreement = DUAL_DOUBT

    @staticmethod
    def _fixed_parts(program: Program) -> tuple[object, ...]:
        return program.matrix, program.integer, program.in_cost_unit(cost_unit(program)).hessian

    def _join(self, batch: Batch | None, index: int, linking: Ints, tallest: int) -> None:
        """A QP joins nothing: bunches and the compiled simplex need a linear cost."""

    def refined(self, point: Floats) -> None:
        return None

    def _vertex_seconds(self) -> float:
        return effort.quadratic_vertex(self.recourse.program)

    def tabulate(self) -> Floats | None:
        unknown = np.full(1 << self.recourse.technology.shape[1], math.nan)
        return tabulation.completed(self, unknown, most=math.inf)

    def _on_solver(
        self, backend: Backend, program: Program, point: Floats
    ) -> tuple[float, Minorant]:
        assert program.hessian is not None
        clock, solver = self._shared.clock, self._shared.solver
        for afresh in (False, True):
            status = backend.solve_lp(afresh)
            if status is Status.OPTIMAL:
                columns, value = backend.values(), backend.objective() * self.unit
                bend = program.hessian @ columns
                tangent = Tangent(columns, backend.duals(), program.cost + bend, columns @ bend / 2)
                found = self._if_proven(self._plane_under(tangent), point, value)
                if found and program.violation(program.tidied(columns)) <= FEASIBILITY:
                    self._columns = columns.copy
                    return found
            if status is not Status.INFEASIBLE:
                outcome = _solve_by_tangents(program, solver, clock)
                if isinstance(outcome, Status):
                    status = outcome
                elif (plane := self._plane_under(outcome)) is not None:
                    self._columns = outcome.columns.copy
                    return plane.at(point), plane
            if status is Status.INFEASIBLE:
                proof = solve_carefully(program.without_costs(), clock, solver, status)
                if proof.status is status and (found := self._feasibility_cut(proof.duals, point)):
                    return found
        raise self._trouble(status)

    def _plane_under(self, tangent: Tangent) -> Minorant | None:
        plane, drop = self._dual_plane(tangent.cost, tangent.duals), float(tangent.drop) * self.unit
        return None if plane is None else plane._replace(constant=plane.constant - drop)


def _solve_by_tangents(program: Program, solver: Solver, clock: Clock) -> Tangent | Status:
    """Solve the QP as an LP with a column for each square, adding tangents until they are tight."""
    forms = _forms(program)
    (count, width), rows = forms.shape, len(program.row_lower)
    linear = replace(program, integer=np.zeros(width, bool), hessian=None)
    backend = solver.load(with_columns(linear, np.ones(count), 0.0, np.inf, False), clock)
    touched: list[Floats] = []

    def touch(at: Floats) -> None:
        touched.append(at)
        tangents = hstack([diags(-at) @ forms, identity(count)], format="csr") * _FIRMNESS
        backend.add_rows(csr_array(tangents), -0.5 * at**2 * _FIRMNESS, np.full(count, np.inf))

    reach, last = 1.0, np.empty(0)
    for _ in range(_ROUNDS):
        status = backend.solve_lp()
        if status is Status.UNBOUNDED and reach < 1e8:
            touch(np.full(count, reach))
            touch(np.full(count, -reach))
            reach *= 10
            continue
        if status is not Status.OPTIMAL:
            return status
        columns = backend.values()[:width]
        value = program.value(columns)
        if value - backend.objective() <= 10 * PRECISION * (1 + abs(value)) or np.array_equal(
            columns, last
        ):
            duals = backend.duals()
            # The tangent at the weighted mean of the binding ones has their combined slope.
            weights = duals[rows:].reshape(len(touched), count) * _FIRMNESS
            mean = (weights * np.reshape(touched, weights.shape)).sum(axis=0)
            return Tangent(columns, duals[:rows], program.cost + mean @ forms, 0.5 * mean @ mean)
        last = columns
        touch(forms @ columns)
    return Status.FAILED


def _forms(program: Program) -> csr_array:
    """The linear forms whose squares make the cost: F with F' F equal to the Hessian."""
    assert program.hessian is not None
    used = np.flatnonzero(np.diff(program.hessian.indptr))
    picks = csr_array(identity(len(program.cost), format="csr"))[used]
    square = program.hessian[used][:, used]
    if square.nnz == np.count_nonzero(square.diagonal()):
        return csr_array(diags(np.sqrt(square.diagonal())) @ picks)
    values, vectors = np.linalg.eigh(square.toarray())
    kept = values > CANCELLATION * values.max()
    return csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ picks

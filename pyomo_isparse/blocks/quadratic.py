"""A convex QP through LPs, for when the solver's own method fails.

The cost is a sum of squares z^2 / 2 of linear forms, and each square is replaced by its tangents.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags, hstack, identity

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import CANCELLATION, PRECISION

_ROUNDS = 200
#: The tangents are held this many times more firmly than the solver's tolerance.
_FIRMNESS = 1e3


class Linearised(NamedTuple):
    """A solution, and duals for `cost`: a linear cost that, less `drop`, lies under the QP's."""

    columns: Floats
    duals: Floats
    cost: Floats
    drop: float


def solve_by_tangents(program: Program, solver: Solver, clock: Clock) -> Linearised | Status:
    forms = _forms(program)
    (count, width), rows = forms.shape, len(program.row_lower)
    backend = solver.load(
        Program(
            np.concatenate([program.cost, np.ones(count)]),
            np.concatenate([program.lower, np.zeros(count)]),
            np.concatenate([program.upper, np.full(count, np.inf)]),
            np.zeros(width + count, bool),
            csr_array(hstack([program.matrix, csr_array((rows, count))], format="csr")),
            program.row_lower,
            program.row_upper,
        ),
        clock,
    )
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
            return Linearised(columns, duals[:rows], program.cost + mean @ forms, 0.5 * mean @ mean)
        last = columns
        touch(forms @ columns)
    return Status.FAILED


def _forms(program: Program) -> csr_array:
    """F with F' F equal to the Hessian."""
    assert program.hessian is not None
    used = np.flatnonzero(np.diff(program.hessian.indptr))
    picks = csr_array(identity(len(program.cost), format="csr"))[used]
    square = program.hessian[used][:, used]
    if square.nnz == np.count_nonzero(square.diagonal()):
        return csr_array(diags(np.sqrt(square.diagonal())) @ picks)
    values, vectors = np.linalg.eigh(square.toarray())
    kept = values > CANCELLATION * values.max()
    return csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ picks

"""How far an LP is from feasible, for when a solver gives no usable ray."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack, identity

from pyomo_isparse.backends.base import Backend, Solver
from pyomo_isparse.clock import Clock
from pyomo_isparse.problem import Program, Status


def least_violation(program: Program, solver: Solver, clock: Clock) -> Backend | None:
    """A back end that has minimised the rows' total violation. Its duals are a ray."""
    count, width = program.matrix.shape
    slacks = identity(count, format="csr")
    elastic = Program(
        np.concatenate([np.zeros(width), np.ones(2 * count)]),
        np.concatenate([program.lower, np.zeros(2 * count)]),
        np.concatenate([program.upper, np.full(2 * count, np.inf)]),
        np.zeros(width + 2 * count, bool),
        csr_array(hstack([program.matrix, slacks, -slacks], format="csr")),
        program.row_lower,
        program.row_upper,
    )
    backend = solver.load(elastic, clock)
    return backend if backend.solve_lp() is Status.OPTIMAL else None

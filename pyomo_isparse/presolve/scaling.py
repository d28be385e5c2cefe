"""Units that bring costs near 1, where solvers' absolute tolerances make sense."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.problem import Program


def cost_unit(program: Program) -> float:
    """A power of two midway between the smallest cost and the largest, on a log scale."""
    sizes = np.abs(program.cost)
    if program.hessian is not None:
        sizes = np.concatenate([sizes, np.abs(program.hessian.data)])
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return 1.0
    middle = max(math.sqrt(sizes.min()) * math.sqrt(sizes.max()), 1e-8 * sizes.max())
    return 2.0 ** round(math.log2(middle))

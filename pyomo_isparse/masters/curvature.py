"""Estimates from the master's cuts how fast a smooth objective rises along each variable.

Where a tangent lies a gap g under the highest one and their slopes differ by d, the function has
about the Hessian d d' / (2 g) between them, as in a quasi-Newton update.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints, Program, entry_rows
from pyomo_isparse.core.tolerances import FEASIBILITY, LOOSEST


def stiffness(program: Program, width: int, columns: Floats, free: Ints) -> Floats | None:
    """For each `free` column, the second derivative of the optimum if it is moved from `columns`
    and the other free ones follow. `program` is the master, whose thetas begin at `width`."""
    matrix, activity = program.matrix, program.matrix @ columns
    slopes, at = matrix[:, free].toarray(), np.flatnonzero(matrix.indices >= width)
    cuts, groups, scales = entry_rows(matrix)[at], matrix.indices[at], matrix.data[at]
    gaps = (activity - program.row_lower)[cuts] / scales
    order = np.lexsort((gaps, groups))
    highest = order[np.searchsorted(groups[order], groups)]
    steps = slopes[cuts] / scales[:, None]
    steps, gaps = steps - steps[highest], gaps - gaps[highest]
    if not (lower := gaps > FEASIBILITY).any():
        return None
    weights = 2 * gaps[lower] * np.bincount(groups[lower])[groups[lower]]
    hessian = steps[lower].T @ (steps[lower] / weights[:, None])
    size = np.trace(hessian) / len(free)
    tight = np.minimum(activity - program.row_lower, program.row_upper - activity) <= FEASIBILITY
    tight[cuts] = False
    normals = slopes[tight] / np.abs(slopes[tight]).max(axis=1, keepdims=True, initial=LOOSEST)
    hessian += size * (LOOSEST * np.eye(len(free)) + normals.T @ normals / LOOSEST)
    return 1 / np.diag(np.linalg.inv(hessian)) if 0 < size < np.inf else None

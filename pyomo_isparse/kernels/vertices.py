"""Runs all the solves that one I-sparse cut needs, in one compiled call."""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import NUDGED
from pyomo_isparse.kernels.blocks import PackedBlocks, solve_block
from pyomo_isparse.kernels.compiler import engine
from pyomo_isparse.kernels.dual_simplex import OPTIMAL
from pyomo_isparse.kernels.duality import box_minimum
from pyomo_isparse.kernels.envelope import first_basis, highest, scratch, spread
from pyomo_isparse.kernels.signatures import Matrix


@engine
def settle(
    packed: PackedBlocks,
    box: Floats,
    upper: Floats,
    support: Ints,
    tilt: Floats,
    values: Floats,
    settled: Flags,
    ceiling: float,
    point: Floats,
    level: float,
    most: int,
    planes: Matrix,
) -> int:
    """Solve at the vertices that the envelope of `values` rests on, and raise all by each plane.

    `packed` holds a `Restricted` problem, and `box` its corners and then its widths, whose sums may
    miss the bounds `upper` by rounding. `point` is in the unit cube of `support`. It ends where
    `VertexTable` would, at a solve with no proven optimum, or after `most`. Returns the number of
    solves, whose planes go round in `planes`.
    """
    size, links = len(support), len(tilt)
    lower, here = box[:links], box.copy()
    rest, slope, heights = np.empty(links), np.empty(size), np.empty(len(values))
    slack, scanned, recent = scratch(size)
    vertices, weights, inverse = first_basis(point)
    for count in range(most):
        plane = highest(values, ceiling, vertices, weights, inverse, slack, scanned, recent)
        vertex, weight, height = -1, -1.0, plane[size]
        for r in range(size + 1):
            if not settled[vertices[r]] and weights[r] > weight:
                vertex, weight = vertices[r], weights[r]
        for i in range(size):
            height += plane[i] * point[i]
        if vertex < 0 or (weight <= NUDGED and height <= level):
            return count
        for i in range(size):
            here[support[i]] = lower[support[i]] + ((vertex >> i) & 1)
            here[links + support[i]] = 0.0
        outcome, _, constant = solve_block(packed, 0, here, False)
        if outcome != OPTIMAL:
            return count
        found = planes[count % len(planes)]
        found[links] = constant
        for j in range(links):
            found[j] = packed.slopes[j]
            rest[j] = found[j] - tilt[j]
        for i in range(size):
            slope[i], rest[support[i]] = found[support[i]], 0.0
            constant += slope[i] * lower[support[i]]
        spread(box_minimum(constant, rest, lower, upper), slope, 0, size, heights)
        for v in range(len(values)):
            values[v] = max(values[v], heights[v])
        settled[vertex] = True
    return most

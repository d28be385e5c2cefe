"""Tracks which cut on a cost-to-go is the highest at each visited point."""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import PRECISION, ZERO
from pyomo_isparse.kernels.compiler import kernel
from pyomo_isparse.kernels.signatures import Matrix


@kernel
def dominant(
    cuts: tuple[Floats, Floats, Ints],
    visited: tuple[Matrix, Floats, Ints],
    known: int,
    planes: Matrix,
    margin: float,
    kept: Flags,
) -> int:
    """Visit the points from column `known` on, each with its row of `planes`, one after the other.

    `cuts` are a pool's constants, dense slopes and owners; owner 0 has the optimality cuts.
    `visited` are the points, with the height and the place of the highest cut at each. A plane is
    `kept`, and takes the pool's next place, if it gains over `margin` at its own point. A point
    that is known already is dropped. Returns how many points there are then.
    """
    (constants, slopes, owners), (points, heights, best) = cuts, visited
    width, first, place = len(points), known, len(constants)
    point, raised = np.empty(width), np.empty(len(heights))
    for new in range(len(planes)):
        top, chosen, seen = heights[first + new], -1, False
        for j in range(width):
            point[j] = points[j, first + new]
        for c in range(len(constants)):
            height = constants[c]
            for j in range(width):
                height += slopes[np.uint64(c * width + j)] * point[j]
            if height > top and owners[c] == 0:
                top, chosen = height, c
        earlier, own = len(constants), 0.0
        for other in range(new + 1):
            own = planes[other, 0]
            for j in range(width):
                own += planes[other, 1 + j] * point[j]
            if kept[other] and own - PRECISION * abs(own) - ZERO > top:
                top, chosen = own, earlier
            earlier += kept[other]
        for p in range(known):
            same = 0
            while same < width and points[same, p] == point[same]:
                same += 1
            seen |= same == width
        if not seen:
            for j in range(width):
                points[j, known] = point[j]
            heights[known], best[known] = top, chosen
            known += 1
        if not own - margin - PRECISION * abs(own) - ZERO > top:
            continue
        for p in range(known):
            raised[p] = planes[new, 0]
        for j in range(width):
            for p in range(known):
                raised[p] += planes[new, 1 + j] * points[j, p]
        for p in range(known):
            if raised[p] - PRECISION * abs(raised[p]) - ZERO > heights[p]:
                heights[p], best[p] = raised[p], place
        kept[new] = True
        place += 1
    return known

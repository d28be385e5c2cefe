"""The convex envelope of max_i a_i x_i on the cube, and the greedy choice that maximises it.

`slopes` holds the a_i, which are not negative and are sorted in increasing order.
"""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import TIE, ZERO
from pyomo_isparse.kernels.compiler import kernel


@kernel
def mixing_value(slopes: Floats, point: Floats, chosen: Flags) -> float:
    """The highest mixing inequality on the chosen variables at `point`: Algorithm 3.

    Going down the slopes, each variable that sets a new record in `point` joins the inequality.
    The paper links them and then sums upward; here the sum is taken on the way down.
    """
    value = 0.0
    record = 0.0
    for i in range(len(slopes) - 1, -1, -1):
        if chosen[i] and point[i] > record:
            value += slopes[i] * (point[i] - record)
            record = point[i]
    return value


@kernel
def greedy_support(slopes: Floats, point: Floats, size: int) -> Ints:
    """Choose up to `size` variables by the paper's Algorithm 2.

    Ties go to the variable whose own cut is highest at `point`, then to the most fractional.
    """
    chosen = np.zeros(len(slopes), np.bool_)
    support = np.empty(min(size, len(slopes)), np.int64)
    for count in range(len(support)):
        best = -np.inf
        for i in range(len(slopes)):
            if not chosen[i]:
                chosen[i] = True
                tie = slopes[i] * point[i] + TIE * (slopes[-1] or 1.0) * point[i] * (1 - point[i])
                value = mixing_value(slopes, point, chosen) + ZERO * tie
                chosen[i] = False
                if value > best:
                    best, support[count] = value, i
        chosen[support[count]] = True
    return support

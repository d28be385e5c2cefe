"""Sums of step functions, each the cost of the cheapest listed solution that a point allows."""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.kernels.compiler import kernel, vector_kernel
from pyomo_isparse.kernels.signatures import Matrix


@kernel
def cheapest(starts: Ints, needs: Matrix, point: Floats) -> Ints:
    """In each run of solutions, the first whose needs `point` meets; -1 if there is none."""
    chosen = np.full(len(starts) - 1, -1)
    for piece in range(len(chosen)):
        for k in range(starts[piece], starts[piece + 1]):
            met = True
            for e in range(len(point)):
                met &= needs[k, e] <= point[e]
            if met:
                chosen[piece] = k
                break
    return chosen


@vector_kernel
def _pass_on(table: Floats, stride: int, length: int) -> None:
    """Along one axis, lower each entry to the least before it."""
    for base in range(0, len(table), stride * length):
        for step in range(1, length):
            here = table[base + step * stride : base + (step + 1) * stride]
            last = table[base + (step - 1) * stride : base + step * stride]
            for i in range(stride):
                here[i] = min(here[i], last[i])


@kernel
def tabulate(
    starts: Ints,
    costs: Floats,
    needs: Matrix,
    grid: tuple[Floats, Floats, Ints],
    top: Floats,
    penalty: float,
) -> Floats:
    """The sum at each point of a grid, with every need rounded down to it.

    `grid` has the first point, the steps and the counts; the first axis runs fastest. Each run is
    sorted by cost. Solutions that need more than `top` are left out, and having none costs
    `penalty` more than the run's dearest.
    """
    corner, steps, counts = grid
    size, constant = 1, 0.0
    for count in counts:
        size *= count
    total, own, drops = np.zeros(size), np.empty(size), np.zeros(size)
    cells, values = np.empty(len(costs), np.int64), np.empty(len(costs))
    for piece in range(len(starts) - 1):
        found, base = 0, costs[starts[piece + 1] - 1] + penalty
        for k in range(starts[piece], starts[piece + 1]):
            cell, stride, usable = 0, 1, True
            for e in range(len(counts)):
                usable &= needs[k, e] <= top[e]
                place = max(needs[k, e] - corner[e], 0.0) / steps[e]
                cell += stride * int(min(place, counts[e] - 1))
                stride *= counts[e]
            if usable and cell == 0:
                base = costs[k]
                break
            if usable:
                cells[found], values[found] = cell, costs[k]
                found += 1
        constant += base
        if found == 1:  # one step, which a running sum spreads
            drops[cells[0]] += values[0] - base
        elif found:
            for i in range(size):
                own[i] = 0.0
            for k in range(found):
                own[cells[k]] = min(own[cells[k]], values[k] - base)
            stride = 1
            for count in counts:
                _pass_on(own, stride, count)
                stride *= count
            for i in range(size):
                total[i] += own[i]
    stride = 1
    for count in counts:
        for i in range(size):
            if i // stride % count:
                drops[i] += drops[i - stride]
        stride *= count
    for i in range(size):
        total[i] += drops[i] + constant
    return total

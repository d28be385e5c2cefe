"""Turns row multipliers into a plane under a block's cost, by weak duality on the original data."""

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import (
    DUAL_DOUBT,
    EPSILON,
    FAR,
    PRECISION,
    RAY_DOUBT,
    REACH,
    ROUNDING,
)
from pyomo_isparse.kernels.compiler import kernel, lean_helper
from pyomo_isparse.kernels.signatures import Indices

Rows = tuple[Indices, Indices, Floats]


def arrays(matrix: csr_array) -> Rows:
    """The CSR arrays of a matrix, in the one layout that the kernels are compiled for."""
    return (
        np.ascontiguousarray(matrix.indptr, np.int32),
        np.ascontiguousarray(matrix.indices, np.int32),
        np.ascontiguousarray(matrix.data, np.float64),
    )


@lean_helper
def normalise_ray(duals: Floats) -> None:
    """Scale a ray so that its largest entry is 1, and clear the entries that are noise."""
    largest = 0.0
    for i in range(len(duals)):
        largest = max(largest, abs(duals[i]))
    for i in range(len(duals)):
        duals[i] = duals[i] / largest if abs(duals[i]) > PRECISION * largest else 0.0


@kernel
def lagrangian(
    rows: Rows,
    links: Rows,
    bounds: tuple[Floats, Floats, Floats, Floats],
    switch: Ints,
    step: Floats,
    cost: Floats,
    duals: Floats,
    ray: bool,
    slope: Floats,
) -> float:
    """Fill `slope` so that constant + slope x <= min cost y, at every x; return the constant.

    `rows` and `links` are W and T in CSR form, and `bounds` those of the rows, then the columns.
    Column j has the upper bound upper[j] + step[j] x[switch[j]]. For a `ray` the cost counts as 0.

    Any multipliers give a valid minorant, unless a reduced cost pulls a column toward an infinite
    bound. The constant is then -inf, unless that cost is within the accuracy of solvers' duals.
    Such a column is taken to move by `REACH`.
    """
    scratch = np.empty(len(cost)), np.empty(len(cost))
    return lagrangian_within(rows, links, bounds, switch, step, cost, duals, ray, slope, scratch)


@lean_helper
def lagrangian_within(
    rows: Rows,
    links: Rows,
    bounds: tuple[Floats, Floats, Floats, Floats],
    switch: np.ndarray,
    step: Floats,
    cost: Floats,
    duals: Floats,
    ray: bool,
    slope: Floats,
    scratch: tuple[Floats, Floats],
) -> float:
    """`lagrangian`, with two arrays as long as `cost` to work in."""
    starts, columns, entries = rows
    link_starts, link_columns, link_entries = links
    row_lower, row_upper, lower, upper = bounds
    doubt, noise = (RAY_DOUBT, 0.0) if ray else (DUAL_DOUBT, PRECISION)
    reduced, size = scratch
    for j in range(len(cost)):
        reduced[j] = 0.0 if ray else cost[j]
        size[j] = abs(reduced[j])
    for i in range(len(slope)):
        slope[i] = 0.0
    constant = 0.0
    mass = 0.0
    for i in range(len(duals)):
        dual = duals[i]
        side = row_lower[i] if dual > 0 else row_upper[i]
        if dual == 0 or np.isinf(side):
            continue
        constant += dual * side
        mass += abs(dual * side)
        for at in range(starts[i], starts[i + 1]):
            reduced[columns[at]] -= dual * entries[at]
            size[columns[at]] += abs(dual * entries[at])
        for at in range(link_starts[i], link_starts[i + 1]):
            slope[link_columns[at]] -= dual * link_entries[at]
    for j in range(len(cost)):
        pull = reduced[j]
        rest = min(max(0.0, lower[j]), upper[j])
        side = rest if pull == 0 else lower[j] if pull > 0 else upper[j]
        if abs(side - rest) > FAR and abs(pull) <= doubt * size[j] + noise:
            constant += pull * rest - abs(pull) * REACH
            mass += size[j] * abs(rest)
            continue
        if np.isinf(side):
            return -np.inf
        constant += pull * side
        mass += size[j] * abs(side)
        if pull < 0 and switch[j] >= 0:
            slope[switch[j]] += pull * step[j]
    return constant - ROUNDING * mass


@kernel
def box_minimum(constant: float, slope: Floats, lower: Floats, upper: Floats) -> float:
    """The least of constant + slope x within the bounds, less its rounding error."""
    mass = abs(constant)
    for j in range(len(slope)):
        if slope[j] != 0:
            term = slope[j] * (lower[j] if slope[j] > 0 else upper[j])
            constant += term
            mass += abs(term)
    return constant - ROUNDING * mass


@kernel
def tidy(
    constant: float, slope: Floats, lower: Floats, upper: Floats, binary: Flags, floor: float
) -> tuple[float, Ints, Floats]:
    """The cut constant + slope x in sparse form, given that `floor` is a valid minorant too.

    A term that can hardly move the cut leaves its worst case in the constant.
    No binary needs to take the cut from its highest value to below the floor, so larger
    coefficients are capped: the cut only rises where that binary holds it at or under the floor.
    """
    highest = constant
    mass = abs(constant)
    for j in range(len(slope)):
        if slope[j] != 0:
            term = slope[j] * (upper[j] if slope[j] > 0 else lower[j])
            highest += term
            mass += abs(term) if binary[j] else 0.0
    constant -= ROUNDING * mass  # for the sums here, and those that made the cut
    cap = max(highest - floor, 0.0)
    negligible = PRECISION * min(abs(constant), abs(highest), cap)
    indices = np.empty(len(slope), np.int64)
    coefficients = np.empty(len(slope))
    count = 0
    for j in range(len(slope)):
        coefficient = slope[j]
        if coefficient == 0:
            continue
        if binary[j] and abs(coefficient) > cap and upper[j] > lower[j]:
            if coefficient > 0:
                constant += coefficient - cap
            coefficient = cap if coefficient > 0 else -cap
        if abs(coefficient) * (upper[j] - lower[j]) <= negligible:
            constant += coefficient * (lower[j] if coefficient > 0 else upper[j])
            continue
        indices[count] = j
        coefficients[count] = coefficient
        count += 1
    return constant, indices[:count].copy(), coefficients[:count].copy()


@kernel
def measured(
    constant: float, indices: Ints, slopes: Floats, point: Floats, binary: Flags, ray: bool
) -> tuple[float, float]:
    """A sparse cut's constant and height at `point`. A `ray`, or feasibility cut, is rescaled."""
    height, mass, largest, others = constant, abs(constant), 0.0, 0.0
    for j in range(len(indices)):
        height += slopes[j] * point[indices[j]]
        mass += abs(slopes[j] * point[indices[j]])
        largest = max(largest, abs(slopes[j]))
        others = max(others, 0.0 if binary[indices[j]] else abs(slopes[j]))
    height -= EPSILON * (len(indices) + 2) * mass  # lest a cut beat its own copy in the pool
    if ray and height > 0:
        # A big-M must not shrink the violation, or the other terms, into a solver's tolerance.
        size = min(largest, max(REACH * height, others)) if len(indices) else constant
        for j in range(len(indices)):
            slopes[j] /= size
        constant /= size
    return constant, height

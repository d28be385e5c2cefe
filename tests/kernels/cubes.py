"""Vertices, points and envelopes, without the kernels."""

import numpy as np
from scipy.optimize import linprog


def cube(size):
    """Row v is the vertex whose coordinate i is bit i of v."""
    return ((np.arange(1 << size)[:, None] >> np.arange(size)) & 1).astype(float)


def awkward_points(rng, size):
    """Inside, on a face, with ties, at a vertex, and a hair from one."""
    vertex = rng.integers(0, 2, size).astype(float)
    return [
        rng.random(size),
        np.where(rng.random(size) < 0.5, vertex, rng.random(size)),
        rng.choice([0.25, 0.5], size),
        vertex,
        np.abs(vertex - 1e-8 * rng.random(size)),
    ]


def lowest_mixture(table, point):
    """The envelope of the finite entries; infinite outside their hull."""
    vertices = cube(len(point))
    # Only the vertices of the point's face can carry weight.
    usable = np.isfinite(table) & (np.abs(vertices - point) < 1 - 1e-7).all(axis=1)
    if not usable.any():
        return np.inf
    rows = np.vstack([vertices[usable].T, np.ones(usable.sum())])
    sides = np.append(point.round(7), 1.0)
    found = linprog(table[usable], A_eq=rows, b_eq=sides, options={"presolve": False})
    assert found.status in (0, 2), found.message
    return found.fun if found.status == 0 else np.inf

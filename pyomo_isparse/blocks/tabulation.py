"""A linear block's value at every vertex of its cube, by the compiled Gray-code simplex."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.base import Oracle
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Program, Status
from pyomo_isparse.core.tolerances import (
    AGREEMENT,
    BLOCK_DUAL,
    CLEARLY_INFEASIBLE,
    CONTRADICTION,
    DUAL_DOUBT,
    PIVOT,
    ZERO,
)
from pyomo_isparse.kernels.gray import Moves, walk
from pyomo_isparse.reductions.implied import Recourse

#: Steps between two clean tableaus, and the seconds of work between two looks at the clock.
_STRIDE = 512
_LEG = 0.1
#: The dense simplex takes no block whose matrix has more cells than this.
DENSEST = 2_000_000


class _Dense(NamedTuple):
    """A scaled block. Bounds cover columns, then rows; their last axis is (slopes, constant)."""

    matrix: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    unit: float


def completed(oracle: Oracle, table: Floats, most: float | None = None) -> Floats | None:
    """Check some entries of `table` against the oracle, and let it fill in those that are NaN.

    None if a solve fails, or if more than `most` are needed: by default a few, as was estimated.
    """
    size = len(table).bit_length() - 1

    def solved(vertex: int) -> float:
        point = ((vertex >> np.arange(size)) & 1).astype(float)
        value, plane = oracle.relaxed(point)
        return value if plane.feasibility else min(value, plane.at(point))

    try:
        for vertex in np.random.default_rng(0).integers(len(table), size=1 + size // 4):
            value, entry = solved(int(vertex)), table[vertex]
            if not math.isnan(entry) and not math.isclose(
                entry, value, rel_tol=CONTRADICTION, abs_tol=AGREEMENT * oracle.unit
            ):
                table[:] = math.nan
        missing = np.flatnonzero(np.isnan(table))
        if len(missing) > (most or _most_repairs(table)):
            return None
        table[missing] = [solved(int(vertex)) for vertex in missing]
    except Trouble:  # at a vertex that the search may never visit
        return None
    return table


def _most_repairs(table: Floats) -> float:
    """The most entries that a solver fills in where the walk could not certify them."""
    return 64 + 0.02 * len(table)


def walked(recourse: Recourse, clock: Clock) -> Floats:
    """The table as far as the Gray-code simplex certifies it. The other entries are NaN."""
    dense = _dense(recourse)
    rows, columns = dense.matrix.shape
    table = np.full(1 << recourse.technology.shape[1], math.nan)
    place = _dual_feasible_basis(dense, clock)
    cost, entry = (np.abs(a[a != 0]).min(initial=1.0) for a in (dense.cost, dense.matrix))
    # The largest are about 1. The walk's tolerances would hide ones that are far smaller.
    if place is None or cost < AGREEMENT or entry < 10 * PIVOT:
        return table
    clean = np.zeros((columns, -(-(rows + 1) // 16) * 16))
    clean[:, :rows], clean[:, rows] = dense.matrix.T, dense.cost
    lower, upper = dense.lower[:, -1].copy(), dense.upper[:, -1].copy()
    moves, faint = _moves(dense), min(ZERO, DUAL_DOUBT * cost)
    leg = max(1, int(_LEG / effort.vertex(recourse.program, recourse.technology.shape[1])))
    failed = 0
    for first in range(0, len(table), leg):
        clock.check()
        last = min(first + leg, len(table))
        walk(clean, lower, upper, moves, place, first, last, _STRIDE, faint, table)
        steps = np.arange(first, last, 16)
        failed += 16 * int(np.isnan(table[steps ^ (steps >> 1)]).sum())
        if failed > _most_repairs(table):
            break
    table *= dense.unit
    # A variable whose bounds cross may rest at one of them unnoticed.
    for room in dense.upper - dense.lower:
        if room[-1] + room[:-1].clip(max=0).sum() < -ZERO:
            rooms = room[-1:]
            for step in room[:-1]:
                rooms = np.concatenate([rooms, rooms + step])
            table[rooms < -ZERO] = math.nan
            table[rooms < -CLEARLY_INFEASIBLE] = math.inf
    return table


def _dense(recourse: Recourse) -> _Dense:
    """The block as dense arrays, without its parallel rows, and scaled to entries near 1."""
    program = recourse.program
    matrix, links = program.matrix.toarray(), recourse.technology.toarray()
    count, size = len(program.cost), links.shape[1]
    slopes = np.vstack([np.zeros((count, size)), -links])
    lower = np.column_stack([slopes, np.concatenate([program.lower, program.row_lower])])
    upper = np.column_stack([slopes, np.concatenate([program.upper, program.row_upper])])
    moving = np.flatnonzero(recourse.switch >= 0)
    upper[moving, recourse.switch[moving]] = recourse.step[moving]

    # A row gives its sides to an earlier multiple of it, or to its only column, if they are free.
    kept = np.ones(len(lower), bool)
    shapes: dict[bytes, tuple[Any, float]] = {}
    for row in np.flatnonzero(matrix.any(axis=1)):
        used = np.flatnonzero(matrix[row])
        lead = matrix[row, used[0]]
        shape = (matrix[row] / lead + 0.0).tobytes()
        v, first = shapes.setdefault(
            shape, (count + row, lead) if used[1:].size else (used[0], 1.0)
        )
        sides = lower[count + row] * first / lead, upper[count + row] * first / lead
        pairs = zip((lower, upper), sides if first / lead > 0 else sides[::-1], strict=True)
        finite = [(bounds, side) for bounds, side in pairs if math.isfinite(side[-1])]
        if v != count + row and all(math.isinf(bounds[v, -1]) for bounds, _ in finite):
            kept[count + row] = False
            for bounds, side in finite:
                bounds[v] = side
    matrix, lower, upper = matrix[kept[count:]], lower[kept], upper[kept]

    row_unit = _power(np.abs(matrix).max(axis=1, initial=0.0))
    matrix = matrix / row_unit[:, None]
    column_unit = _power(np.abs(matrix).max(axis=0, initial=0.0))
    factors = np.concatenate([column_unit, 1 / row_unit])[:, None]
    lower, upper, cost = lower * factors, upper * factors, program.cost / column_unit
    # Small right-hand sides are raised, to keep the feasibility tolerance small beside them.
    sides = np.abs(np.concatenate([lower, upper]))
    reach = float(_power(np.minimum(sides.max(initial=0.0, where=sides < math.inf), 1.0)))
    unit = float(_power(np.abs(cost).max(initial=0.0)))
    return _Dense(matrix / column_unit, cost / unit, lower / reach, upper / reach, unit * reach)


def _power(sizes: Floats) -> Floats:
    """The nearest powers of two, which scale without rounding; 1 for a size of zero."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def _moves(dense: _Dense) -> Moves:
    lower, upper = dense.lower[:, :-1], dense.upper[:, :-1]
    moved = (lower != 0) | (upper != 0)
    variables, bits = np.nonzero(moved)

    def starts(counts: Ints) -> Ints:
        return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)

    return (
        starts(moved.sum(axis=1)),
        bits.copy(),
        lower[variables, bits],
        upper[variables, bits],
        starts(moved.sum(axis=0)),
        np.nonzero(moved.T)[1].copy(),
    )


def _dual_feasible_basis(dense: _Dense, clock: Clock) -> Ints | None:
    """A starting basis. Its dual feasibility depends only on which bounds are finite."""
    rows, columns = dense.matrix.shape
    favoured = np.where(dense.cost > 0, dense.lower[:columns, -1], dense.upper[:columns, -1])
    if (np.isfinite(favoured) | (dense.cost == 0)).all():
        return np.repeat([-1, 0], [columns, rows])
    lower = np.where(np.isfinite(dense.lower[:, -1]), -1.0, -math.inf)
    upper = np.where(np.isfinite(dense.upper[:, -1]), 1.0, math.inf)
    program = Program(
        dense.cost,
        lower[:columns],
        upper[:columns],
        np.zeros(columns, bool),
        csr_array(dense.matrix),
        lower[columns:],
        upper[columns:],
    )
    backend = HighsBackend(program, clock, dual_feasibility_tolerance=BLOCK_DUAL / 10)
    basis = backend.basis() if backend.solve_lp() is Status.OPTIMAL else None
    if basis is None:
        return None
    place = np.full(columns + rows, -1)
    place[np.where(basis < 0, columns - 1 - basis, basis)] = 0
    return place

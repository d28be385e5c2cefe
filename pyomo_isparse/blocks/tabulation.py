"""A linear block's value at every vertex of its cube: by a Gray-code simplex, or in closed form."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.base import Oracle
from pyomo_isparse.blocks.dense import Dense, dense_form
from pyomo_isparse.blocks.products import OneColumn, one_column
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import MAX_SUPPORT, Floats, Ints, Program, Status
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
_DENSEST = 2_000_000
#: A closed form is sought only where the simplex would take this many seconds.
_LONG_WALK = 5e-3


def fits(recourse: Recourse) -> bool:
    """Whether the block and its cube are small enough for a table."""
    cells, size = math.prod(recourse.program.matrix.shape), recourse.technology.shape[1]
    return cells <= _DENSEST and size <= MAX_SUPPORT


def seconds(recourse: Recourse) -> float:
    """An estimate of the time of `filled`; infinite if the block is too large for it."""
    if not fits(recourse):
        return math.inf
    if (short := _closed_form(recourse)) is None:
        return effort.TABLE + _walk_seconds(recourse)
    return effort.TABLE + effort.one_column(short.wide_sides) * 2 ** recourse.technology.shape[1]


def filled(recourse: Recourse, clock: Clock) -> Floats:
    """The table as far as it is certified. The other entries are NaN."""
    if (short := _closed_form(recourse)) is not None:
        table = short.table()
        if np.count_nonzero(np.isnan(table)) <= _most_repairs(table):
            return table
    return walked(recourse, clock)


def _walk_seconds(recourse: Recourse) -> float:
    size = recourse.technology.shape[1]
    return effort.vertex(recourse.program, size) * 2**size


def _closed_form(recourse: Recourse) -> OneColumn | None:
    return one_column(recourse) if _walk_seconds(recourse) > _LONG_WALK else None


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
    dense = dense_form(recourse)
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


def _moves(dense: Dense) -> Moves:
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


def _dual_feasible_basis(dense: Dense, clock: Clock) -> Ints | None:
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

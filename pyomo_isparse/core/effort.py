"""Estimates of the seconds that work takes, from counts alone.

Choices that rest on them repeat from run to run, whatever else the machine is doing.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Program

#: Looking up a formula's value, and setting up a table.
FORMULA, TABLE = 5e-5, 2e-3
#: The share of a block's solve that is left when it takes its bunch's basis.
PRICING = 0.15
#: Choosing a move in a tabu search, and holding it against the rows.
MOVE = 2e-4
#: A compiled simplex is loaded after this much work, so that small solves never start numba.
WARM = 0.3
#: Loading numba, and compiling one of the other kernels.
LOADING, COMPILING = 0.15, 1.0
#: Under this much for each block, threads lose more to the interpreter lock than they gain.
WORTH_A_THREAD = 3e-4
#: A waiting rank polls for this long before it naps.
POLLING = 2e-4
#: No work takes less.
INSTANT = 1e-9


def block_lp(program: Program) -> float:
    """One solve of a block's LP on HiGHS."""
    return 2e-4 + 2e-7 * program.matrix.nnz


def block_mip(program: Program) -> float:
    return 100 * block_lp(program)


def block_compiled(program: Program) -> float:
    """One solve of a block's LP within a compiled pass."""
    return 5e-6 + 5e-8 * program.matrix.nnz


def sweep(blocks: int, cuts: int) -> float:
    """A pass over the blocks, without their solves."""
    return 3e-5 * blocks + 1e-4 * cuts


def scan(nonzeros: int) -> float:
    """Finding the highest cuts in a pool."""
    return 2e-5 + 1e-9 * nonzeros


def vertex(program: Program, binaries: int) -> float:
    """One entry of a linear block's table."""
    rows, columns = int((np.diff(program.matrix.indptr) > 1).sum()), len(program.cost)
    pivots = max(1.0, 0.5 * max(rows, columns) / max(binaries, 1))
    return 1.5e-7 + 2.5e-10 * (rows + 8) * columns * pivots


def one_column(sides: int) -> float:
    """One entry of a table in closed form, with so many sides to evaluate there."""
    return 3e-9 + 1e-9 * sides


def facets(pieces: int, entries: int) -> float:
    """A cut from each of a block's pieces, whose tables have so many entries together."""
    return 5e-5 + 2e-5 * pieces + 2e-8 * entries


def block_convex(program: Program) -> float:
    """One solve of a block with curves on HiGHS, in rounds of tangents."""
    return 30 * block_lp(program) + 1e-4 * len(program.curves or ())


def convex_compiled(program: Program) -> float:
    return 4 * block_compiled(program) + 5e-6 * len(program.curves or ())


def sum_of_binaries(count: int) -> float:
    """The closed-form cut on a curve of a sum of so many binaries."""
    return 2e-6 + 1e-7 * count


def master_on_highs(nonzeros: int, pivots: int) -> float:
    return 1e-3 + 2e-7 * nonzeros + pivots * (1e-5 + 4e-9 * nonzeros)


def master_mip(nonzeros: int, free: int, width: int) -> tuple[float, float]:
    """HiGHS on the master as a MIP, with `free` integers: an early node or round, and a pivot.

    Each has its share of all else that HiGHS does.
    """
    return 4e-3 + 5e-10 * nonzeros * free, 1.5e-4 + 4e-9 * nonzeros * free / width


def master_compiled(basis: int, pieces: int, pivots: int) -> float:
    return 5e-4 + 3e-10 * basis**3 + pivots * (1e-8 * pieces + 1e-9 * basis**2)


def box_table(solutions: int, points: int) -> float:
    return 1e-4 + 2e-8 * solutions + 3e-11 * solutions * points


def box_cut(points: int) -> float:
    return 3e-4 + 5e-8 * points

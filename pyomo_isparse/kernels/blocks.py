"""Solves many blocks at one point in one call, proves each answer, and makes it into a cut."""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import AGREEMENT, PRECISION, ROUNDING, SOLVER_PRIMAL, TAME, ZERO
from pyomo_isparse.kernels import dual_simplex
from pyomo_isparse.kernels.compiler import engine, helper, lean_helper
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, OPTIMAL, UNFINISHED, Workspace
from pyomo_isparse.kernels.duality import (
    Rows,
    box_minimum,
    lagrangian,
    measured,
    normalise_ray,
    tidy,
)
from pyomo_isparse.kernels.signatures import Codes, Indices, IntMatrix, Matrix

#: A block's line in `PackedBlocks.places`: its counts, where its data begins in `whole` and `real`,
#: and where its OWN results begin. A matrix takes three entries: starts, indices and values.
#: Only rows with several columns are INNER, and stand in ROWS and COLUMNS. The rest are bounds.
(
    WIDTH, HEIGHT, LINKS, INNER_COUNT,
    MATRIX, _, _, TECHNOLOGY, _, _, ROWS, _, _, COLUMNS, _, _,
    INNER, SWITCH, LINKING, INTEGER,
    COST, LOWER, UPPER, STEP, ROW_LOWER, ROW_UPPER,
    OWN_STATES, OWN_VALUES, OWN_SLOPE, OWN_DUALS,
) = range(30)  # fmt: skip


class PackedBlocks(NamedTuple):
    """The blocks' data in two arrays, and what each block keeps from solve to solve."""

    places: IntMatrix
    whole: Indices
    real: Floats
    #: The unit of each block's costs.
    units: Floats
    states: Codes
    #: The pivots of each block's last solve, or -1 before its first.
    pivots: Ints
    #: The last solution, the last one that a trial has confirmed, and the last plane's slope
    #: and multipliers.
    values: Floats
    trials: Floats
    slopes: Floats
    duals: Floats


class PassPlanes(NamedTuple):
    """Each block's sparse plane from one pass. It has `counts` entries, from `OWN_SLOPE` on."""

    outcomes: Codes
    constants: Floats
    counts: Ints
    indices: Indices
    coefficients: Floats


@helper
def _matrix(packed: PackedBlocks, place: Ints, which: int, count: int) -> Rows:
    starts = packed.whole[place[which] : place[which] + count + 1]
    return starts, packed.whole[place[which + 1] :], packed.real[place[which + 2] :]


@helper
def _real(packed: PackedBlocks, place: Ints, which: int, count: int) -> Floats:
    return packed.real[place[which] : place[which] + count]


@helper
def _set_bounds(
    packed: PackedBlocks, place: Ints, point: Floats, work: Workspace, sources: Ints, duals: Floats
) -> bool:
    """Set the block's bounds at `point`. `sources` gets the row that gives each, or -1.

    Returns False if a row cannot hold whatever the others do, with the proof in `duals`.
    """
    n, height, inner = place[WIDTH], place[HEIGHT], packed.whole[place[INNER] :]
    starts, columns, entries = _matrix(packed, place, MATRIX, height)
    link_starts, links, weights = _matrix(packed, place, TECHNOLOGY, height)
    real, lower, upper = packed.real, work.lower, work.upper
    for j in range(n):
        switch = packed.whole[place[SWITCH] + j]
        lower[j], upper[j] = real[place[LOWER] + j], real[place[UPPER] + j]
        if switch >= 0:
            upper[j] = max(upper[j] + real[place[STEP] + j] * point[switch], lower[j])
        sources[0, j] = sources[1, j] = -1
    for i in range(height):
        duals[i] = 0.0
    count = 0
    for i in range(height):
        shift = 0.0
        for at in range(link_starts[i], link_starts[i + 1]):
            shift += weights[at] * point[links[at]]
        low, high = real[place[ROW_LOWER] + i] - shift, real[place[ROW_UPPER] + i] - shift
        if count < place[INNER_COUNT] and inner[count] == i:
            lower[n + count], upper[n + count] = -high, -low
            count += 1
        elif starts[i + 1] == starts[i] + 1:
            j, entry = columns[starts[i]], entries[starts[i]]
            low, high = (low / entry, high / entry) if entry > 0 else (high / entry, low / entry)
            if low > lower[j]:
                lower[j], sources[0, j] = low, i
            if high < upper[j]:
                upper[j], sources[1, j] = high, i
        elif low > ZERO or high < -ZERO:
            duals[i] = 1.0 if low > 0 else -1.0
            return False
    for j in range(n):
        if lower[j] > upper[j] + PRECISION:
            for side in range(2):
                if sources[side, j] >= 0:
                    duals[sources[side, j]] = (1 - 2 * side) / entries[starts[sources[side, j]]]
            return False
    return True


@helper
def _all_duals(
    packed: PackedBlocks, place: Ints, cost: Floats, work: Workspace, sources: Ints, duals: Floats
) -> None:
    """Fill `duals` for all rows. A row that became a bound gets that column's reduced cost."""
    starts, _, entries = _matrix(packed, place, MATRIX, place[HEIGHT])
    column_starts, rows, weights = _matrix(packed, place, COLUMNS, place[WIDTH])
    for r in range(place[INNER_COUNT]):
        duals[packed.whole[place[INNER] + r]] = work.duals[r]
    for j in range(place[WIDTH]):
        if sources[0, j] >= 0 or sources[1, j] >= 0:
            pull, mass = cost[j], 0.0
            for at in range(column_starts[j], column_starts[j + 1]):
                pull -= work.duals[rows[at]] * weights[at]
                mass += abs(work.duals[rows[at]] * weights[at])
            source = sources[0 if pull > 0 else 1, j]
            if source >= 0 and abs(pull) > ROUNDING * mass:
                duals[source] += pull / entries[starts[source]]


@lean_helper
def attained(work: Workspace, integer: np.ndarray, trial: Floats, room: float) -> float:
    """Round the solution into `trial`, as `Program.tidied` does, and return its cost.

    NaN if it is not integral, and infinite if it misses a row by more than `room`.
    """
    n, value = len(trial), 0.0
    for j in range(n):
        y, near = work.x[j], ZERO if abs(work.cost[j]) > TAME else PRECISION
        if integer[j]:
            y = np.floor(y + 0.5)
            if abs(y - work.x[j]) > ZERO:
                return np.nan
        y = work.lower[j] if y < work.lower[j] + near else y
        trial[j] = y = work.upper[j] if y > work.upper[j] - near else y
        if integer[j] and y != np.floor(y):
            return np.inf
        value += work.cost[j] * y
    starts, columns, entries = work.rows
    for i in range(len(starts) - 1):
        slack = 0.0
        for at in range(starts[i], starts[i + 1]):
            slack -= entries[at] * trial[columns[at]]
        if max(work.lower[n + i] - slack, slack - work.upper[n + i]) > room:
            return np.inf
    return value


@helper
def set_up(packed: PackedBlocks, place: Ints, point: Floats) -> tuple[Workspace, IntMatrix, bool]:
    """A block's LP at its linking `point`, with the `sources` and the answer of `_set_bounds`."""
    n, m = place[WIDTH], place[INNER_COUNT]
    states = packed.states[place[OWN_STATES] : place[OWN_STATES] + n + m]
    rows, columns = _matrix(packed, place, ROWS, m), _matrix(packed, place, COLUMNS, n)
    work = dual_simplex.allocate(rows, columns, _real(packed, place, COST, n), states)
    sources = np.empty((2, n), np.int64)
    duals = packed.duals[place[OWN_DUALS] : place[OWN_DUALS] + place[HEIGHT]]
    return work, sources, _set_bounds(packed, place, point, work, sources, duals)


@helper
def prove(
    packed: PackedBlocks,
    place: Ints,
    point: Floats,
    work: Workspace,
    sources: IntMatrix,
    outcome: int,
    solved: bool,
) -> tuple[float, float]:
    """Make the block's plane by weak duality. Returns its height at `point`, and its constant.

    The multipliers are those of the simplex if that has `solved` the LP, or else of `_set_bounds`.
    """
    n, height, cost, ray = place[WIDTH], place[HEIGHT], work.cost, outcome == INFEASIBLE
    duals = packed.duals[place[OWN_DUALS] : place[OWN_DUALS] + height]
    if solved:
        _all_duals(packed, place, np.zeros(n) if ray else cost, work, sources, duals)
    if ray:
        normalise_ray(duals)
    slope = packed.slopes[place[OWN_SLOPE] : place[OWN_SLOPE] + place[LINKS]]
    sides = _real(packed, place, ROW_LOWER, height), _real(packed, place, ROW_UPPER, height)
    constant = lagrangian(
        _matrix(packed, place, MATRIX, height),
        _matrix(packed, place, TECHNOLOGY, height),
        (sides[0], sides[1], _real(packed, place, LOWER, n), _real(packed, place, UPPER, n)),
        packed.whole[place[SWITCH] : place[SWITCH] + n],  # type: ignore[arg-type]
        _real(packed, place, STEP, n),
        cost,
        duals,
        ray,
        slope,
    )
    proven = constant
    for j in range(len(slope)):
        proven += slope[j] * point[j]
    return proven, constant


@lean_helper
def agreed(work: Workspace, proven: float) -> float:
    """The value of the simplex's solution, or NaN unless it agrees with the `proven` bound."""
    value = 0.0
    for j in range(len(work.cost)):
        value += work.cost[j] * work.x[j]
    agrees = abs(proven - value) <= AGREEMENT * abs(value) + ZERO
    return min(value, proven) if agrees else np.nan


@helper
def conclude(
    packed: PackedBlocks,
    block: int,
    work: Workspace,
    value: float,
    constant: float,
    trying: bool,
    room: float,
) -> tuple[int, float, float]:
    """Keep a proven optimum, and return the answer of `solve_block` in the unit of all blocks."""
    place, unit, n = packed.places[block], packed.units[block], len(work.cost)
    for j in range(n):
        packed.values[place[OWN_VALUES] + j] = work.x[j]
    for j in range(place[LINKS]):
        packed.slopes[place[OWN_SLOPE] + j] *= unit
    if trying:
        trial = packed.trials[place[OWN_VALUES] : place[OWN_VALUES] + n]
        value = attained(work, packed.whole[place[INTEGER] :], trial, room)
    return UNFINISHED if value == np.inf else OPTIMAL, value * unit, constant * unit


@engine
def solve_block(
    packed: PackedBlocks, block: int, point: Floats, trying: bool
) -> tuple[int, float, float]:
    """Solve a block at its linking `point`. Returns the outcome, value and plane's constant.

    OPTIMAL and INFEASIBLE are proven by weak duality, on the block's own data. When `trying`, the
    value is that of a solution in `trials`, or NaN if the relaxation's is not integral.
    """
    place, outcome = packed.places[block], INFEASIBLE
    work, sources, sound = set_up(packed, place, point)
    if sound:
        dual_simplex.factor(work)
        outcome, packed.pivots[block] = dual_simplex.solve(work)
        if outcome == UNFINISHED:
            return UNFINISHED, 0.0, 0.0
    proven, constant = prove(packed, place, point, work, sources, outcome, sound)
    if outcome == INFEASIBLE:  # a miss within solvers' tolerance is left to `backends/careful.py`
        return INFEASIBLE if proven > SOLVER_PRIMAL else UNFINISHED, np.inf, constant
    value = agreed(work, proven)
    if np.isnan(value):
        return UNFINISHED, 0.0, 0.0
    return conclude(packed, block, work, value, constant, trying, ZERO)


@helper
def links_of(
    packed: PackedBlocks, block: int, point: Floats, box: tuple[Floats, Floats, Flags]
) -> tuple[Matrix, Flags]:
    """The values, lower bounds and upper bounds of a block's links, and which are binary."""
    place = packed.places[block]
    links, binary = np.empty((3, place[LINKS])), np.empty(place[LINKS], np.bool_)
    for j in range(place[LINKS]):
        link = packed.whole[place[LINKING] + j]
        links[0, j], links[1, j], links[2, j] = point[link], box[0][link], box[1][link]
        binary[j] = box[2][link]
    return links, binary


@helper
def keep_plane(
    packed: PackedBlocks,
    block: int,
    found: tuple[int, float, float],
    links: Matrix,
    binary: Flags,
    capping: bool,
    floors: Floats,
    planes: PassPlanes,
) -> float:
    """Put a solved block's plane into `planes`, and raise its floor. Returns the plane's height."""
    outcome, constant, at = found[0], found[2], packed.places[block, OWN_SLOPE]
    slope, ray = packed.slopes[at : at + len(binary)], outcome == INFEASIBLE
    if not ray:
        floors[block] = max(floors[block], box_minimum(constant, slope, links[1], links[2]))
    floor = -np.inf if not capping else 0.0 if ray else floors[block]
    constant, indices, coefficients = tidy(constant, slope, links[1], links[2], binary, floor)
    constant, height = measured(constant, indices, coefficients, links[0], binary, ray)
    for j in range(len(indices)):
        planes.indices[at + j], planes.coefficients[at + j] = indices[j], coefficients[j]
    planes.outcomes[block], planes.counts[block] = outcome, len(indices)
    planes.constants[block] = constant
    return height


@engine
def solve_blocks(
    packed: PackedBlocks,
    blocks: Ints,
    point: Floats,
    box: tuple[Floats, Floats, Flags],
    capping: bool,
    trying: bool,
    levels: Floats,
    floors: Floats,
    values: Floats,
    violated: Flags,
    planes: PassPlanes,
) -> None:
    """Solve `blocks` at a point of the first stage, whose bounds and binaries are in `box`.

    A block with a proven outcome gets its value and its plane, which may raise its floor. It is
    `violated` if the plane is above its level, or is a feasibility cut.
    """
    places, states = packed.places, packed.states
    for turn in range(len(blocks)):
        block = blocks[turn]
        place, last = places[block], places[blocks[max(turn - 1, 0)]]
        if packed.pivots[block] < 0 and last[COLUMNS] == place[COLUMNS]:
            for v in range(place[WIDTH] + place[INNER_COUNT]):  # start from the neighbour's basis
                states[place[OWN_STATES] + v] = states[last[OWN_STATES] + v]
        links, binary = links_of(packed, block, point, box)
        found = solve_block(packed, block, links[0], trying)
        if found[0] != UNFINISHED:
            values[block] = found[1]
            height = keep_plane(packed, block, found, links, binary, capping, floors, planes)
            violated[block] = height > (0.0 if found[0] == INFEASIBLE else levels[block])

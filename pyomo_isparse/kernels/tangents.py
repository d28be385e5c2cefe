"""Solves convex blocks in the compiled simplex, as LPs with a few rows of tangents for each curve.

Those rows, the *slots*, are a block's last. A tangent that the solution violates takes the place of
one that does not bind. So the LP is always a relaxation, and is proven like any other block's.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.curves import ARGUMENT, SCALE, VALUE
from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import (
    AGREEMENT,
    EPSILON,
    FAR,
    PRECISION,
    SOLVER_PRIMAL,
    STEEPNESS,
    ZERO,
)
from pyomo_isparse.kernels import blocks, dual_simplex, newton
from pyomo_isparse.kernels.blocks import PackedBlocks, PassPlanes
from pyomo_isparse.kernels.compiler import engine, helper, kernel, lean_helper
from pyomo_isparse.kernels.curves import height, submodular_cut, tamed, tangent, with_derivative
from pyomo_isparse.kernels.dual_simplex import BASIC, INFEASIBLE, OPTIMAL, UNFINISHED, Workspace
from pyomo_isparse.kernels.signatures import IntMatrix, Matrix

#: The slots of a curve, and what a tangent's row is multiplied by at most.
SLOTS, FIRM = 3, 16.0
_ROUNDS = 40


class PackedCurves(NamedTuple):
    """The curves of all blocks. Those of block k begin at `starts[k]`."""

    starts: Ints
    columns: IntMatrix
    numbers: Matrix
    #: The multipliers from which Newton's method begins, laid out as `PackedBlocks.duals`.
    duals: Floats
    #: For each block, its last answer as `blocks.solve_block` gives it.
    found: Matrix


class Task(NamedTuple):
    """Where blocks are to be solved, and how closely."""

    #: The first stage; or, if `is_local`, the links of the one block.
    point: Floats
    is_local: bool
    trying: bool
    #: The gap that may be left, as a multiple of the usual one.
    ease: float


@lean_helper
def _entry(work: Workspace, row: int, column: int) -> float:
    starts, columns, entries = work.rows
    for at in range(starts[row], starts[row + 1]):
        if columns[at] == column:
            return entries[at]
    return 0.0


@lean_helper
def _put(real: Floats, whole: np.ndarray, where: Ints, line: int, index: int, entry: float) -> None:
    """Overwrite an entry of the packed matrix whose three arrays begin at `where`."""
    for at in range(whole[where[0] + line + 1] - 1, whole[where[0] + line] - 1, -1):
        if whole[where[1] + at] == index:
            real[where[2] + at] = entry
            return


@lean_helper
def _fill_slot(
    packed: PackedBlocks,
    place: Ints,
    work: Workspace,
    columns: Ints,
    curve: Floats,
    slot: int,
    point: float,
) -> bool:
    """Put the tangent at `point` into a slot, unless it is infinite."""
    a, b, c = tangent(curve, point)
    if not abs(a) + abs(b) + abs(c) < np.inf:
        return False
    if columns[SCALE] < 0:
        b, c = 0.0, b + c
    factor = min(FIRM, FAR / max(abs(a), abs(b), abs(c), 1.0))
    row = slot + place[blocks.HEIGHT] - place[blocks.INNER_COUNT]
    for kind in range(2 + (columns[SCALE] >= 0)):
        column, entry = (
            columns[kind],
            factor * (-a if kind == ARGUMENT else -b if kind == SCALE else 1.0),
        )
        _put(packed.real, packed.whole, place[blocks.MATRIX :], row, column, entry)
        _put(packed.real, packed.whole, place[blocks.ROWS :], slot, column, entry)
        _put(packed.real, packed.whole, place[blocks.COLUMNS :], column, slot, entry)
    packed.real[place[blocks.ROW_LOWER] + row] = factor * c
    work.upper[len(work.cost) + slot] = -factor * c
    return True


@lean_helper
def _place_tangent(
    packed: PackedBlocks,
    place: Ints,
    work: Workspace,
    columns: Ints,
    curve: Floats,
    first: int,
    point: float,
) -> int:
    """Put the tangent at `point` in the slackest slot from `first` on. Returns it, or -1."""
    n, slot, most = len(work.cost), -1, -np.inf
    for row in range(first, first + SLOTS):
        slack = (work.upper[n + row] - work.x[n + row]) / max(
            _entry(work, row, columns[VALUE]), ZERO
        )
        if work.states[n + row] == BASIC and slack > most:
            slot, most = row, slack
    if slot < 0 or not _fill_slot(packed, place, work, columns, curve, slot, point):
        return -1
    work.x[n + slot] = work.upper[n + slot]
    return slot


@lean_helper
def _measure(
    work: Workspace, columns: IntMatrix, numbers: Matrix, points: Floats, misses: Floats
) -> tuple[float, float]:
    """Fill each curve's point and miss. Returns what raising the values onto the curves would add
    to the cost, and to the misses of the rows."""
    x, first, cost, rows = work.x, len(work.duals) - SLOTS * len(columns), 0.0, 0.0
    for k in range(len(columns)):
        value, d = (
            columns[k, VALUE],
            max(x[columns[k, SCALE]], 0.0) if columns[k, SCALE] >= 0 else 1.0,
        )
        points[k], level = height(numbers[k], x[columns[k, ARGUMENT]], d)
        misses[k] = level - x[value] - PRECISION * abs(x[value])
        if not misses[k] <= 0:
            largest = 1.0 if work.upper[value] < level else 0.0
            for at in range(work.columns[0][value], work.columns[0][value + 1]):
                if not 0 <= work.columns[1][at] - first - SLOTS * k < SLOTS:
                    largest = max(largest, abs(work.columns[2][at]))
            cost += abs(work.cost[value]) * misses[k]
            rows = max(rows, largest * misses[k]) if misses[k] < np.inf else np.inf
    return cost, rows


@lean_helper
def _separate(
    packed: PackedBlocks,
    place: Ints,
    work: Workspace,
    columns: IntMatrix,
    numbers: Matrix,
    points: Floats,
    misses: Floats,
    least: float,
) -> int:
    """Give each curve that is missed by over `least` a tangent. Returns how many got one."""
    x, first, count = work.x, len(work.duals) - SLOTS * len(columns), 0
    for k in range(len(columns)):
        if misses[k] <= least:
            continue
        t, e = x[columns[k, ARGUMENT]], x[columns[k, VALUE]]
        d, point, excess = x[columns[k, SCALE]] if columns[k, SCALE] >= 0 else 1.0, 0.0, 0.0
        for steepness in STEEPNESS:
            point = tamed(numbers[k], points[k], steepness)
            a, b, c = tangent(numbers[k], point)
            excess = a * t + b * d + c - e
            if point == points[k] or excess > 10 * ZERO * (1 + abs(e)):
                break
        if excess > ZERO / FIRM:
            own = first + SLOTS * k
            count += _place_tangent(packed, place, work, columns[k], numbers[k], own, point) >= 0
    return count


@lean_helper
def _polish(
    packed: PackedBlocks, place: Ints, work: Workspace, columns: IntMatrix, numbers: Matrix
) -> None:
    """Move each curve's multipliers to the one tangent that has their mean slope, which is higher.

    Where a switch is off, that slope also takes over the price of the argument's bounds. The cut
    then charges no more for the switch than turning it on could gain.
    """
    first, duals = len(work.duals) - SLOTS * len(columns), work.duals
    for k in range(len(columns)):
        own, curve, weight, pull = first + SLOTS * k, numbers[k], 0.0, 0.0
        argument, value, scale = columns[k, ARGUMENT], columns[k, VALUE], columns[k, SCALE]
        for row in range(own, own + SLOTS):
            weight += max(duals[row], 0.0) * _entry(work, row, value)
            pull += max(duals[row], 0.0) * _entry(work, row, argument)
        is_off = scale >= 0 and work.upper[scale] <= ZERO
        if is_off and work.states[argument] != BASIC:
            pull += work.reduced[argument]
        if is_off and work.states[value] != BASIC:
            weight += max(work.reduced[value], 0.0)
        if not weight > 0:
            continue
        rate = -pull / (weight * curve[layout.WEIGHT] * curve[layout.SLOPE])
        wanted = with_derivative(curve[layout.EXPONENT], rate)
        point = tamed(curve, wanted, STEEPNESS[1])
        if point != wanted and not (is_off and work.upper[argument] <= work.lower[argument]):
            continue
        slot = _place_tangent(packed, place, work, columns[k], curve, own, point)
        if slot >= 0:
            for row in range(own, own + SLOTS):
                duals[row] = 0.0
            duals[slot] = weight / _entry(work, slot, value)


@lean_helper
def _clear_noise(duals: Floats) -> None:
    """A tangent at the bottom of a square leaves multipliers that would be a cut's tiny slopes."""
    largest = 0.0
    for dual in duals:
        largest = max(largest, abs(dual))
    for i in range(len(duals)):
        duals[i] *= abs(duals[i]) > EPSILON * largest


@helper
def _solve_sum(
    packed: PackedBlocks, place: Ints, curve: Floats, point: Floats, unit: float, trying: bool
) -> tuple[int, float, float]:
    """The block is one curve of a sum of binaries, with the columns t and e and one row."""
    real, whole, count = packed.real, packed.whole, place[blocks.LINKS]
    entry, price = real[place[blocks.MATRIX + 2]], real[place[blocks.COST] + 1] * unit
    weights, slope = np.zeros(count), packed.slopes[place[blocks.OWN_SLOPE] :][:count]
    base = t = real[place[blocks.ROW_LOWER]] / entry
    for at in range(whole[place[blocks.TECHNOLOGY] + 1]):
        link = whole[place[blocks.TECHNOLOGY + 1] + at]
        weights[link] = -real[place[blocks.TECHNOLOGY + 2] + at] / entry
        t += weights[link] * point[link]
    value = constant = price * submodular_cut(curve, base, weights, point, slope)
    for j in range(count):
        slope[j] *= price
        value += slope[j] * point[j]
    level, own = height(curve, t, 1.0)[1], place[blocks.OWN_VALUES]
    if not value >= price * (level - AGREEMENT * abs(level)) - ZERO * unit:
        return UNFINISHED, 0.0, 0.0
    packed.values[own], packed.values[own + 1] = t, level
    if trying:
        packed.trials[own], packed.trials[own + 1] = t, level
    return OPTIMAL, price * level if trying else value, constant


@lean_helper
def _cost(work: Workspace) -> tuple[float, float]:
    """The solution's cost, and 1 more than the sizes of its terms."""
    value, terms = 0.0, 1.0
    for j in range(len(work.cost)):
        value, terms = value + work.cost[j] * work.x[j], terms + abs(work.cost[j] * work.x[j])
    return value, terms


@helper
def _by_simplex(
    packed: PackedBlocks, curves: PackedCurves, block: int, point: Floats, trying: bool, ease: float
) -> tuple[int, float, float]:
    place, own = packed.places[block], slice(curves.starts[block], curves.starts[block + 1])
    columns, numbers = curves.columns[own], curves.numbers[own]
    work, sources, sound = blocks.set_up(packed, place, point)
    points, misses = np.empty(len(columns)), np.empty(len(columns))
    outcome, value, left = INFEASIBLE, 0.0, 0.0
    for turn in range(_ROUNDS if sound else 0):
        dual_simplex.factor(work)
        outcome, packed.pivots[block] = dual_simplex.solve(work)
        if outcome != OPTIMAL:
            break
        value, terms = _cost(work)
        cost, rows = _measure(work, columns, numbers, points, misses)
        left = max(cost / (ease * ZERO * terms), rows / (ease * 10 * ZERO))
        if not left > 1 or turn == _ROUNDS - 1:
            break
        least = 0.1 * min(misses.max(), 1.0) / min(left, 1e9)
        if not _separate(packed, place, work, columns, numbers, points, misses, least):
            break
    for i in range(len(work.duals) if outcome == OPTIMAL else 0):
        curves.duals[place[blocks.OWN_DUALS] + i] = work.duals[i]
    if outcome == UNFINISHED or (outcome == OPTIMAL and not (left <= 10 and misses.sum() < np.inf)):
        return UNFINISHED, 0.0, 0.0
    if outcome == OPTIMAL:
        _polish(packed, place, work, columns, numbers)
        _clear_noise(work.duals)
    proven, constant = blocks.prove(packed, place, point, work, sources, outcome, sound)
    if outcome == INFEASIBLE:
        return INFEASIBLE if proven > SOLVER_PRIMAL else UNFINISHED, np.inf, constant
    if not proven >= value - AGREEMENT * abs(value) - ZERO:
        return UNFINISHED, 0.0, 0.0
    for k in range(len(columns)):
        work.x[columns[k, VALUE]] += max(misses[k], 0.0)
    room = SOLVER_PRIMAL if len(columns) else ZERO
    return blocks.conclude(packed, block, work, proven, constant, trying, room)


@helper
def _by_newton(
    packed: PackedBlocks, curves: PackedCurves, block: int, point: Floats, trying: bool, ease: float
) -> tuple[int, float, float]:
    """Each curve gets one tangent, at its best point for the multipliers that `newton.py` finds."""
    place, own = packed.places[block], slice(curves.starts[block], curves.starts[block + 1])
    columns, numbers = curves.columns[own], curves.numbers[own]
    work, sources, sound = blocks.set_up(packed, place, point)
    first, centres = len(work.duals) - SLOTS * len(columns), np.empty(len(columns))
    duals = curves.duals[place[blocks.OWN_DUALS] :][:first].copy()
    for j in range(len(work.cost)):
        work.x[j] = packed.values[place[blocks.OWN_VALUES] + j]
    if not (sound and newton.solve(work, columns, numbers, duals, centres)):
        return UNFINISHED, 0.0, 0.0
    for i in range(first):
        work.duals[i] = curves.duals[place[blocks.OWN_DUALS] + i] = duals[i]
    for k in range(len(columns)):
        slot, value, scale = first + SLOTS * k + 1, columns[k, VALUE], columns[k, SCALE]
        d = work.x[scale] if scale >= 0 else 1.0
        best = height(numbers[k], work.x[columns[k, ARGUMENT]], d)[0] if d > ZERO else centres[k]
        is_filled = _fill_slot(
            packed, place, work, columns[k], numbers[k], slot, tamed(numbers[k], best, FAR)
        )
        if not is_filled or work.x[value] > work.upper[value]:
            return UNFINISHED, 0.0, 0.0
        work.duals[slot] = max(work.reduced[value], 0.0) / _entry(work, slot, value)
    _clear_noise(work.duals)
    proven, constant = blocks.prove(packed, place, point, work, sources, OPTIMAL, True)
    cost, terms = _cost(work)
    if not proven >= cost - 10 * ease * ZERO * terms:
        return UNFINISHED, 0.0, 0.0
    return blocks.conclude(packed, block, work, min(proven, cost), constant, trying, SOLVER_PRIMAL)


@helper
def _links(packed: PackedBlocks, block: int, task: Task) -> Floats:
    place = packed.places[block]
    links = np.empty(place[blocks.LINKS])
    for j in range(len(links)):
        links[j] = task.point[j if task.is_local else packed.whole[place[blocks.LINKING] + j]]
    return links


@lean_helper
def _note(curves: PackedCurves, block: int, found: tuple[int, float, float]) -> None:
    curves.found[block, 0], curves.found[block, 1], curves.found[block, 2] = found


@kernel
def solve_sums(packed: PackedBlocks, curves: PackedCurves, chosen: Ints, task: Task) -> None:
    for block in chosen:
        curve, links = curves.numbers[curves.starts[block]], _links(packed, block, task)
        place, unit = packed.places[block], packed.units[block]
        _note(curves, block, _solve_sum(packed, place, curve, links, unit, task.trying))


@engine
def solve_by_newton(packed: PackedBlocks, curves: PackedCurves, chosen: Ints, task: Task) -> None:
    for block in chosen:
        links = _links(packed, block, task)
        _note(curves, block, _by_newton(packed, curves, block, links, task.trying, task.ease))


@engine
def solve_by_simplex(packed: PackedBlocks, curves: PackedCurves, chosen: Ints, task: Task) -> None:
    for block in chosen:
        links = _links(packed, block, task)
        _note(curves, block, _by_simplex(packed, curves, block, links, task.trying, task.ease))


@kernel
def keep_planes(
    packed: PackedBlocks,
    answers: Matrix,
    chosen: Ints,
    point: Floats,
    box: tuple[Floats, Floats, Flags],
    capping: bool,
    levels: Floats,
    floors: Floats,
    values: Floats,
    violated: Flags,
    planes: PassPlanes,
) -> None:
    """The rest of `blocks.solve_blocks`, for blocks that have their `answers`."""
    for block in chosen:
        found = int(answers[block, 0]), answers[block, 1], answers[block, 2]
        if found[0] != UNFINISHED:
            links, binary = blocks.links_of(packed, block, point, box)
            values[block] = found[1]
            level = blocks.keep_plane(packed, block, found, links, binary, capping, floors, planes)
            violated[block] = level > (0.0 if found[0] == INFEASIBLE else levels[block])

"""Solves many outcomes of a stage in one call, each from the basis of the one before it.

The LP's last column is the cost-to-go, and its last rows are a few *slots* for cuts. A cut gets a
slot only when a solution violates it, so the basis stays small however many cuts there are.
"""

from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import AGREEMENT, CANCELLATION, SOLVER_PRIMAL, ZERO
from pyomo_isparse.kernels import dual_simplex
from pyomo_isparse.kernels.blocks import attained
from pyomo_isparse.kernels.compiler import engine, helper, lean_helper, vector_helper
from pyomo_isparse.kernels.dual_simplex import (
    AT_LOWER,
    BASIC,
    INFEASIBLE,
    OPTIMAL,
    UNFINISHED,
    Workspace,
)
from pyomo_isparse.kernels.duality import lagrangian, normalise_ray
from pyomo_isparse.kernels.signatures import Codes, Indices, IntMatrix, Matrix

#: An outcome's line in `PackedStage.places`: where each of its vectors begins in `real`, and its
#: regime. A link of the next stage is its column times its entry of FACTORS.
ENTRIES, TECHNOLOGY, COST, LOWER, UPPER, ROW_LOWER, ROW_UPPER, FACTORS, REGIME = range(9)
#: An LP is given up after it has taken in this many cuts for each slot.
_ROUNDS = 30


class PackedStage(NamedTuple):
    """The outcomes of a stage, which share the pattern of their matrices."""

    #: The matrix by rows and by columns, slots included, and each entry's place in the second.
    row_starts: Indices
    row_columns: Indices
    column_starts: Indices
    column_rows: Indices
    transposed: Ints
    #: The entries of the incoming links, by rows.
    link_starts: Indices
    link_columns: Indices
    #: The columns of the outgoing links, and the number of slots.
    outgoing: Ints
    slots: int
    places: IntMatrix
    real: Floats
    #: The unit in which the simplex counts costs.
    unit: float


class PackedCuts(NamedTuple):
    """The cuts of all regimes, end to end. `slopes` has a row for each link."""

    constants: Floats
    slopes: Matrix
    #: For each regime: where its feasibility cuts begin, where its others begin, and their end.
    spans: IntMatrix
    #: For each regime: the bounds of the cost-to-go, and the unit of its column.
    limits: Matrix


class Solved(NamedTuple):
    """A line for each task. An array without columns is not wanted."""

    outcomes: Codes
    #: The plane's constant and its slopes. It is a feasibility cut if the task is INFEASIBLE.
    planes: Matrix
    #: The solution's own cost, the proven value of the LP, and the cost-to-go.
    values: Matrix
    columns: Matrix
    duals: Matrix


class _Scratch(NamedTuple):
    """The LP of the outcome at hand as `lagrangian` takes it, and the cuts in its slots."""

    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    #: The line of `places` that is loaded.
    loaded: Ints
    #: For each slot: its cut or -1, and the task that last needed it.
    cuts: Ints
    used: Ints
    links: Floats
    heights: Floats


@lean_helper
def _copy(real: Floats, start: int, target: Floats, count: int) -> None:
    for j in range(count):
        target[j] = real[start + j]


@lean_helper
def _set_slot(
    stage: PackedStage, cuts: PackedCuts, work: Workspace, own: _Scratch, slot: int, cut: int
) -> None:
    """Write a cut into a slot, or nothing for -1. Its slack becomes basic."""
    n, m, regime = len(work.cost), len(work.duals), own.loaded[REGIME]
    row, width = m - stage.slots + slot, len(stage.outgoing)
    bounding = cut >= cuts.spans[regime, 1]
    scale = 1 / cuts.limits[regime, 2] if bounding else 1.0
    for j in range(width + 1):
        entry = 1.0 if bounding else 0.0
        if j < width and cut >= 0:
            entry = -cuts.slopes[j, cut] * stage.real[own.loaded[FACTORS] + j] * scale
        at = stage.row_starts[row] + j
        work.rows[2][at] = work.columns[2][stage.transposed[at]] = entry
    own.row_lower[row] = cuts.constants[cut] * scale if cut >= 0 else -np.inf
    work.lower[n + row], work.upper[n + row] = -np.inf, -own.row_lower[row]
    work.states[n + row], own.cuts[slot] = BASIC, cut


@lean_helper
def _load(
    stage: PackedStage, cuts: PackedCuts, work: Workspace, own: _Scratch, k: int, point: Floats
) -> bool:
    """Make the LP that of outcome k at `point`. Returns whether its matrix has changed."""
    n, height = len(work.cost), len(work.duals) - stage.slots
    place, loaded, real = stage.places[k], own.loaded, stage.real
    new_entries = place[ENTRIES] != loaded[ENTRIES]
    new_cuts = place[REGIME] != loaded[REGIME] or place[FACTORS] != loaded[FACTORS]
    if new_entries:
        for at in range(stage.row_starts[height]):
            work.rows[2][at] = work.columns[2][stage.transposed[at]] = real[place[ENTRIES] + at]
    if place[COST] != loaded[COST]:
        for j in range(n - 1):
            work.cost[j] = real[place[COST] + j] / stage.unit
    if place[LOWER] != loaded[LOWER] or place[UPPER] != loaded[UPPER]:
        for j in range(n - 1):
            work.lower[j] = own.lower[j] = real[place[LOWER] + j]
            work.upper[j] = own.upper[j] = real[place[UPPER] + j]
    for field in range(len(place)):
        loaded[field] = place[field]
    if new_cuts:
        limits = cuts.limits[place[REGIME]]
        work.cost[n - 1] = limits[2] / stage.unit
        work.lower[n - 1] = own.lower[n - 1] = limits[0] / limits[2]
        work.upper[n - 1] = own.upper[n - 1] = limits[1] / limits[2]
        for slot in range(stage.slots):
            if own.row_lower[height + slot] > -np.inf:
                _set_slot(stage, cuts, work, own, slot, -1)
    _copy(real, place[ROW_LOWER], own.row_lower, height)
    _copy(real, place[ROW_UPPER], own.row_upper, height)
    for i in range(height):
        shift = 0.0
        for at in range(stage.link_starts[i], stage.link_starts[i + 1]):
            shift += real[place[TECHNOLOGY] + at] * point[stage.link_columns[at]]
        work.lower[n + i], work.upper[n + i] = shift - own.row_upper[i], shift - own.row_lower[i]
    return new_entries or new_cuts


@vector_helper
def _highest(cuts: PackedCuts, start: int, end: int, links: Floats, heights: Floats) -> int:
    """The highest of the cuts from `start` to `end`, with its height in `heights[0]`."""
    best, top, width = start, -1e300, len(links)
    for first in range(start, end, len(heights)):
        count = min(len(heights), end - first)
        constants = cuts.constants[first : first + count]
        for c in range(count):
            heights[c] = constants[c]
        for j in range(width):
            slopes, link = cuts.slopes[j, first : first + count], links[j]
            for c in range(count):
                heights[c] += slopes[c] * link
        higher = 0
        for c in range(count):
            higher += heights[c] > top
        for c in range(count if higher else 0):
            if heights[c] > top:
                best, top = first + c, heights[c]
    heights[0] = top
    return best


@lean_helper
def _violated(stage: PackedStage, cuts: PackedCuts, work: Workspace, own: _Scratch) -> int:
    """A cut that the solution violates and that has no slot, or -1."""
    span, unit = cuts.spans[own.loaded[REGIME]], cuts.limits[own.loaded[REGIME], 2]
    for j in range(len(own.links)):
        own.links[j] = work.x[stage.outgoing[j]] * stage.real[own.loaded[FACTORS] + j]
    for kind in range(2):
        if span[kind] < span[kind + 1]:
            cut = _highest(cuts, span[kind], span[kind + 1], own.links, own.heights)
            level = work.x[len(work.cost) - 1] if kind else 0.0
            miss = own.heights[0] / (unit if kind else 1.0) - level
            new = miss > ZERO + CANCELLATION * abs(level)
            for slot in range(stage.slots):
                new &= own.cuts[slot] != cut
            if new:
                return cut
    return -1


@lean_helper
def _optimise(
    stage: PackedStage, cuts: PackedCuts, work: Workspace, own: _Scratch, task: int
) -> int:
    """Solve the loaded LP, and take in cuts until it violates none. Returns the outcome."""
    first, slots = len(work.states) - stage.slots, stage.slots
    for turn in range(_ROUNDS * slots):
        outcome, _ = dual_simplex.solve(work)
        cut = _violated(stage, cuts, work, own) if outcome == OPTIMAL else -1
        now, oldest = task * _ROUNDS * slots + turn + 1, 0
        for slot in range(slots):
            if work.states[first + slot] != BASIC:
                own.used[slot] = now
            if own.used[slot] < own.used[oldest]:
                oldest = slot
        if cut < 0:
            return outcome
        own.used[oldest] = now
        _set_slot(stage, cuts, work, own, oldest, cut)
        dual_simplex.factor(work)
    return UNFINISHED


@helper
def _prove(
    stage: PackedStage,
    work: Workspace,
    own: _Scratch,
    outcome: int,
    point: Floats,
    plane: Floats,
    no_switches: Indices,
) -> float:
    """Fill `plane` by weak duality, and return its height at `point`.

    It is NaN unless that proves the simplex's outcome.
    """
    ray = outcome == INFEASIBLE
    if ray:
        normalise_ray(work.duals)
    links = stage.link_starts, stage.link_columns, stage.real[own.loaded[TECHNOLOGY] :]
    bounds = own.row_lower, own.row_upper, own.lower, own.upper
    switches: Ints = no_switches  # type: ignore[assignment]
    plane[0] = height = lagrangian(
        work.rows, links, bounds, switches, work.cost, work.cost, work.duals, ray, plane[1:]
    )
    for j in range(len(point)):
        height += plane[1 + j] * point[j]
    if ray:  # a miss within solvers' tolerance is left to `backends/careful.py`
        return height if height > SOLVER_PRIMAL else np.nan
    value = 0.0
    for j in range(len(work.cost)):
        value += work.cost[j] * work.x[j]
    for j in range(len(plane)):
        plane[j] *= stage.unit
    agrees = abs(height - value) <= AGREEMENT * abs(value) + ZERO
    return min(height, value) * stage.unit if agrees else np.nan


@engine
def solve_outcomes(
    stage: PackedStage,
    cuts: PackedCuts,
    points: Matrix,
    picks: Ints,
    run: tuple[int, int],
    states: Codes,
    solved: Solved,
) -> None:
    """Solve the tasks in the range `run`: task i is outcome `picks[i]` at `points[i]`.

    `states` is the first basis, and becomes the last. An answer counts only if weak duality proves
    it, and a solution only if it meets the rows. Other tasks stay UNFINISHED.
    """
    n, m, size = len(stage.column_starts) - 1, len(stage.row_starts) - 1, len(stage.transposed)
    rows = stage.row_starts, stage.row_columns, np.zeros(size)
    columns = stage.column_starts, stage.column_rows, np.zeros(size)
    work = dual_simplex.allocate(rows, columns, np.zeros(n), states)
    own = _Scratch(
        np.zeros(m), np.full(m, np.inf), np.empty(n), np.empty(n), np.full(REGIME + 1, -1),
        np.full(stage.slots, -1), np.zeros(stage.slots, np.int64), np.empty(len(stage.outgoing)),
        np.empty(256),
    )  # fmt: skip
    no_switches, no_integers = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    for task in range(run[0], run[1]):
        changed = _load(stage, cuts, work, own, picks[task], points[task])
        for attempt in range(2):
            if attempt:  # once more, from the basis of slacks
                for v in range(n + m):
                    states[v] = AT_LOWER if v < n else BASIC
            if changed or attempt:
                dual_simplex.factor(work)
            outcome = _optimise(stage, cuts, work, own, task)
            if outcome == UNFINISHED:
                continue
            plane = solved.planes[task]
            bound = _prove(stage, work, own, outcome, points[task], plane, no_switches)
            if np.isnan(bound):
                continue
            if outcome == OPTIMAL and solved.columns.shape[1]:
                found = solved.columns[task]
                if not attained(work, no_integers, found, SOLVER_PRIMAL) < np.inf:
                    continue
                cost = 0.0
                for j in range(n - 1):
                    cost += work.cost[j] * found[j]
                solved.values[task, 0], solved.values[task, 1] = cost * stage.unit, bound
                solved.values[task, 2] = found[n - 1] * work.cost[n - 1] * stage.unit
                for i in range(solved.duals.shape[1]):
                    solved.duals[task, i] = work.duals[i] * stage.unit
            solved.outcomes[task] = outcome
            break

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
from pyomo_isparse.kernels.compiler import engine, lean_helper, vector_helper
from pyomo_isparse.kernels.dual_simplex import (
    AT_LOWER,
    BASIC,
    INFEASIBLE,
    OPTIMAL,
    UNFINISHED,
    Workspace,
)
from pyomo_isparse.kernels.duality import lagrangian_within, normalise_ray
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
    #: Room for the proof, and arrays that say of no column that it moves or is an integer.
    sums: tuple[Floats, Floats]
    no_switches: Indices
    no_integers: Indices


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
    work.x[n + row] = 0.0
    for j in range(width + 1):
        entry = 1.0 if bounding else 0.0
        if j < width and cut >= 0:
            entry = -cuts.slopes[j, cut] * stage.real[own.loaded[FACTORS] + j] * scale
        at = stage.row_starts[row] + j
        work.rows[2][at] = work.columns[2][stage.transposed[at]] = entry
        work.x[n + row] -= entry * work.x[stage.row_columns[at]]
    own.row_lower[row] = cuts.constants[cut] * scale if cut >= 0 else -np.inf
    work.lower[n + row], work.upper[n + row] = -np.inf, -own.row_lower[row]
    work.states[n + row], own.cuts[slot] = BASIC, cut


@lean_helper
def _load(
    stage: PackedStage, cuts: PackedCuts, work: Workspace, own: _Scratch, k: int, point: Floats
) -> bool:
    """Make the LP that of outcome k at `point`. Returns whether only its sides have changed."""
    n, height = len(work.cost), len(work.duals) - stage.slots
    place, loaded, real = stage.places[k], own.loaded, stage.real
    new_entries = place[ENTRIES] != loaded[ENTRIES]
    new_cuts = place[REGIME] != loaded[REGIME] or place[FACTORS] != loaded[FACTORS]
    same = True
    for field in ENTRIES, COST, LOWER, UPPER:
        same &= place[field] == loaded[field]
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
    if new_entries or new_cuts:
        dual_simplex.factor(work)
    return same and not new_cuts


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
    stage: PackedStage,
    cuts: PackedCuts,
    work: Workspace,
    own: _Scratch,
    task: int,
    resuming: bool,
    exact: bool,
) -> int:
    """Solve the loaded LP, and take in cuts until it violates none. Returns the outcome.

    If `resuming`, it goes on from the last optimum. If `exact`, the values are computed anew.
    """
    first, slots = len(work.states) - stage.slots, stage.slots
    for turn in range(_ROUNDS * slots):
        outcome = dual_simplex.resume(work) if resuming else UNFINISHED
        scanned = outcome == OPTIMAL
        cut = _violated(stage, cuts, work, own) if scanned else -1
        if cut < 0 and (exact or not scanned):
            if resuming and outcome == UNFINISHED:
                dual_simplex.factor(work)
            outcome, pivots = dual_simplex.solve(work)
            if outcome == OPTIMAL and (pivots or not scanned):
                cut = _violated(stage, cuts, work, own)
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
        resuming = dual_simplex.factor(work)
    return UNFINISHED


@lean_helper
def _prove(
    stage: PackedStage,
    work: Workspace,
    own: _Scratch,
    outcome: int,
    point: Floats,
    plane: Floats,
) -> float:
    """Fill `plane` by weak duality, and return its height at `point`.

    It is NaN unless that proves the simplex's outcome.
    """
    ray = outcome == INFEASIBLE
    if ray:
        normalise_ray(work.duals)
    links = stage.link_starts, stage.link_columns, stage.real[own.loaded[TECHNOLOGY] :]
    bounds = own.row_lower, own.row_upper, own.lower, own.upper
    cost, duals, slope = work.cost, work.duals, plane[1:]
    plane[0] = height = lagrangian_within(
        work.rows, links, bounds, own.no_switches, cost, cost, duals, ray, slope, own.sums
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


@lean_helper
def _keep(
    stage: PackedStage, work: Workspace, own: _Scratch, bound: float, task: int, solved: Solved
) -> bool:
    """Fill the task's line with the solution. False if that misses a row."""
    found, last, cost = solved.columns[task], len(work.cost) - 1, 0.0
    if not attained(work, own.no_integers, found, SOLVER_PRIMAL) < np.inf:
        return False
    for j in range(last):
        cost += work.cost[j] * found[j]
    solved.values[task, 0], solved.values[task, 1] = cost * stage.unit, bound
    solved.values[task, 2] = found[last] * work.cost[last] * stage.unit
    for i in range(solved.duals.shape[1]):
        solved.duals[task, i] = work.duals[i] * stage.unit
    return True


@lean_helper
def _solve_run(
    stage: PackedStage,
    cuts: PackedCuts,
    work: Workspace,
    own: _Scratch,
    points: Matrix,
    picks: Ints,
    run: tuple[int, int],
    solved: Solved,
) -> None:
    """A task has three tries: from the last optimum, from its basis, and from that of slacks."""
    stepping, optimal = solved.columns.shape[1] > 0, False
    for task in range(run[0], run[1]):
        optimal &= _load(stage, cuts, work, own, picks[task], points[task])
        for attempt in range(0 if optimal else 1, 3):
            if attempt == 2:
                for v in range(len(work.states)):
                    work.states[v] = AT_LOWER if v < len(work.cost) else BASIC
                dual_simplex.factor(work)
            outcome = _optimise(stage, cuts, work, own, task, not attempt, stepping or attempt > 0)
            optimal = False
            if outcome == UNFINISHED:
                continue
            bound = _prove(stage, work, own, outcome, points[task], solved.planes[task])
            needs_solution = stepping and outcome == OPTIMAL
            if np.isnan(bound) or (
                needs_solution and not _keep(stage, work, own, bound, task, solved)
            ):
                continue
            solved.outcomes[task], optimal = outcome, outcome == OPTIMAL
            break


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
        np.empty(256), (np.empty(n), np.empty(n)), np.full(n, -1, np.int32), np.zeros(n, np.int32),
    )  # fmt: skip
    _solve_run(stage, cuts, work, own, points, picks, run, solved)

"""A stage's linear outcomes, laid out for the compiled simplex of `kernels/outcomes.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Floats, Ints, entry_rows
from pyomo_isparse.kernels.dual_simplex import AT_LOWER, BASIC, UNFINISHED
from pyomo_isparse.kernels.outcomes import PackedCuts, PackedStage, Solved, solve_outcomes
from pyomo_isparse.multistage.future import HeldCuts
from pyomo_isparse.multistage.states import ScaledOutcome
from pyomo_isparse.reductions.scaling import cost_unit

#: The most rows, slots included, on which the compiled simplex beats HiGHS.
_TALLEST = 2000
#: As many cuts as links, and one more, can bind at once. There are so many slots beyond those.
_SPARE = 6
#: Tasks are cut into at most this many runs, unless a run would take over so many seconds. Threads
#: share the runs, and the clock is read between them. Results do not depend on the threads.
_RUNS, _LONGEST = 16, 0.05

Share = Callable[[Callable[[Any], object], Iterable[Any]], None]


def can_pack(outcomes: Sequence[ScaledOutcome]) -> bool:
    """Whether the outcomes are small LPs with the same rows, columns and outgoing state."""
    first = outcomes[0]
    shape = first.block.program.matrix.shape
    for one in outcomes:
        program = one.block.program
        if program.matrix.shape != shape or not program.is_linear or one.block.has_integers:
            return False
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return False
        if one.columns is not first.columns and not np.array_equal(one.columns, first.columns):
            return False
    return shape[0] + len(first.columns) <= _TALLEST


class PackedOutcomes:
    """Solves outcomes that `can_pack` accepts. Each call starts from the last one's basis."""

    def __init__(self, outcomes: Sequence[ScaledOutcome], regimes: Ints) -> None:
        blocks, outgoing = [one.block for one in outcomes], outcomes[0].columns
        programs = [block.program for block in blocks]
        (self._height, width), slots = programs[0].matrix.shape, len(outgoing) + 1 + _SPARE
        (starts, columns), entries = _common_pattern([program.matrix for program in programs])
        (link_starts, links), weights = _common_pattern([block.technology for block in blocks])
        starts = np.append(starts, starts[-1] + (len(outgoing) + 1) * np.arange(1, slots + 1))
        columns = np.append(columns, np.tile(np.append(outgoing, width), slots))
        order = np.argsort(columns, kind="stable")
        vectors = [
            (own, linked, p.cost, p.lower, p.upper, p.row_lower, p.row_upper, one.factors)
            for own, linked, p, one in zip(entries, weights, programs, outcomes, strict=True)
        ]
        distinct = {id(vector): vector for own in vectors for vector in own}
        begins = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]), strict=False))
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._stage = PackedStage(
            row_starts=starts.astype(np.int32),
            row_columns=columns.astype(np.int32),
            column_starts=np.searchsorted(columns[order], np.arange(width + 2)).astype(np.int32),
            column_rows=rows[order].astype(np.int32),
            transposed=np.argsort(order),
            link_starts=np.append(link_starts, [link_starts[-1]] * slots).astype(np.int32),
            link_columns=links.astype(np.int32),
            outgoing=outgoing.astype(np.int64),
            slots=slots,
            places=np.column_stack([[[begins[id(v)] for v in own] for own in vectors], regimes]),
            real=np.concatenate(list(distinct.values())),
            unit=cost_unit(programs[0]),
        )
        self._seconds = effort.block_compiled(programs[0])
        self._slacks = np.repeat(np.array([AT_LOWER, BASIC], np.int8), [width + 1, len(starts) - 1])
        self._basis = self._slacks
        self._held: Sequence[HeldCuts] = ()

    def forget_basis(self) -> None:
        self._basis = self._slacks

    def solve(
        self,
        held: Sequence[HeldCuts],
        points: Floats,
        picks: Ints,
        share: Share,
        columns: bool = False,
        duals: bool = False,
    ) -> Solved:
        """Solve outcome `picks[i]` at `points[i]`, under the cuts `held` for each regime."""
        if list(map(id, held)) != list(map(id, self._held)):
            self._held, self._cuts = held, _packed_cuts(held)
        count, width = len(picks), len(self._stage.column_starts) - 1
        solved = Solved(
            np.full(count, UNFINISHED, np.int8),
            np.empty((count, 1 + points.shape[1])),
            np.empty((count, 3 * columns)),
            np.empty((count, width * columns)),
            np.empty((count, self._height * duals)),
        )
        seconds = count * self._seconds
        runs = min(_RUNS, 1 + int(seconds / effort.WORTH_A_THREAD))
        runs = min(max(runs, int(seconds / _LONGEST)), count)
        bases, given = np.tile(self._basis, (runs, 1)), (self._stage, self._cuts, points, picks)

        def run(i: int) -> None:
            solve_outcomes(*given, (count * i // runs, count * (i + 1) // runs), bases[i], solved)

        if runs == 1:
            run(0)
        else:
            share(run, range(runs))
        self._basis = bases[-1]
        return solved


def _common_pattern(matrices: Sequence[csr_array]) -> tuple[tuple[Ints, Ints], list[Floats]]:
    """The row starts and the columns of all entries that any matrix has, and their values."""
    (height, width), distinct = matrices[0].shape, {id(matrix): matrix for matrix in matrices}
    cells = {key: entry_rows(one) * width + one.indices for key, one in distinct.items()}
    common = np.unique(np.concatenate(list(cells.values())))
    values = {
        key: np.bincount(np.searchsorted(common, cells[key]), one.data, len(common)).astype(float)
        for key, one in distinct.items()
    }
    starts = np.searchsorted(common, width * np.arange(height + 1))
    return (starts, common % max(width, 1)), [values[id(matrix)] for matrix in matrices]


def _packed_cuts(held: Sequence[HeldCuts]) -> PackedCuts:
    constants, slopes, spans, start = [], [], [], 0
    for cuts in held:
        count = np.count_nonzero(cuts.feasibility)
        order = np.argsort(~cuts.feasibility, kind="stable") if count else slice(None)
        constants.append(cuts.constants[order])
        slopes.append(cuts.slopes[order])
        spans.append((start, start + count, start := start + len(cuts.keys)))
    return PackedCuts(
        np.concatenate(constants),
        np.ascontiguousarray(np.concatenate(slopes).T),
        np.array(spans, np.int64),
        np.array([cuts.limits for cuts in held]),
    )

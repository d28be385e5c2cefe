"""How the master's columns and rows stand for the first stage, the blocks and their cuts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.kernels.pool import summed
from pyomo_isparse.reductions.widening import with_columns

#: Feasibility cuts are multiplied by this, so that the solver's tolerance hardly bends them.
_FIRMNESS = 100.0
#: A row is scaled down until no entry exceeds this.
_LARGEST = 1e6


class CutRows(NamedTuple):
    """Cuts as rows of the master: matrix @ columns >= lower. Equal keys mean equal rows."""

    matrix: csr_array
    lower: Floats
    keys: Ints

    def has_feasibility_cuts(self, width: int) -> bool:
        """Whether any is a feasibility cut, which has only the first `width` columns."""
        return bool(np.count_nonzero(self.matrix.indices >= width) < len(self.lower))

    def without(self, held: set[int]) -> CutRows | None:
        """The rows whose keys are not in `held`, if there are any."""
        new = np.array([key not in held for key in self.keys.tolist()])
        if new.all():
            return self
        return CutRows(self.matrix[new], self.lower[new], self.keys[new]) if new.any() else None


class Layout:
    """The master's columns are the first stage, then one theta for each group of blocks.

    The thetas and the objective count in `unit`s. A group's row is the sum of one cut for each
    member. Such rows are drawn from the pool as needed, so grouping keeps the LP small and costs
    no bound.
    """

    def __init__(self, first: Program, groups: Ints, pool: CutPool) -> None:
        self.first = first
        self.pool = pool
        self.groups = groups
        self.width = len(first.cost)
        self.count = int(groups.max(initial=-1)) + 1
        self.unit = 1.0
        self._members = np.argsort(groups, kind="stable")
        self._sizes = np.bincount(groups, minlength=self.count)

    def totals(self, values: Floats) -> Floats:
        """Sums of the blocks' `values` by group, in units."""
        return np.bincount(self.groups, values, self.count) / self.unit

    def columns(self, point: Floats) -> Floats:
        """`point`, with the least thetas that the pool allows."""
        heights, _ = self.pool.strongest(point)
        return np.concatenate([point, self.totals(heights[: self.pool.blocks])])

    def program(self) -> Program:
        """The master without cuts."""
        first, floors = self.first.in_cost_unit(self.unit), self.totals(self.pool.floors)
        return with_columns(first, np.ones(self.count), floors, np.inf, False)

    def violated(self, columns: Floats, tolerance: float) -> tuple[Floats, CutRows | None]:
        """The pool's estimate of each block at `columns`, and the rows that cut them off.

        `tolerance` is the violation, in the objective's unit, that all groups together may keep.
        """
        blocks = self.pool.blocks
        heights, chosen = self.pool.strongest(columns[: self.width])
        estimates = heights[:blocks]
        with np.errstate(invalid="ignore"):
            shortfall = self.totals(estimates) - columns[self.width :]
        wanted = shortfall > max(tolerance / self.unit / self.count, ZERO / 10)
        infeasible = chosen[blocks:][heights[blocks:] > ZERO / _FIRMNESS]
        if not wanted.any() and not len(infeasible):
            return estimates, None
        members = self._members[wanted[self.groups[self._members]]]
        groups = np.flatnonzero(wanted)
        return estimates, self._rows(
            np.concatenate([chosen[members], infeasible]),
            np.concatenate([self.pool.floors[members], np.zeros(len(infeasible))]),
            np.concatenate([self._sizes[groups], np.ones(len(infeasible), np.int64)]),
            np.concatenate([self.width + groups, np.full(len(infeasible), -1)]),
        )

    def single_rows(self, most: int) -> CutRows | None:
        """Up to `most` recently used cuts that make a row on their own."""
        pool = self.pool
        groups = self.groups[pool.owners % pool.blocks]
        cuts = np.flatnonzero(pool.feasibility | (self._sizes[groups] == 1))
        cuts = cuts[np.argsort(-pool.used[cuts], kind="stable")[:most]]
        if not len(cuts):
            return None
        thetas = np.where(pool.feasibility, -1, self.width + groups)[cuts]
        return self._rows(cuts, np.zeros(len(cuts)), np.ones(len(cuts), np.int64), thetas)

    def _rows(self, cuts: Ints, floors: Floats, sizes: Ints, thetas: Ints) -> CutRows:
        """A row for the sum of each run of `sizes` cuts. A cut of -1 is its entry of `floors`."""
        pool = self.pool
        runs = np.concatenate([[0], np.cumsum(sizes)])
        starts, indices, entries = summed(pool.rows, cuts, runs, thetas, self.width)
        real = cuts >= 0
        constants, keys = floors.copy(), floors.view(np.int64).copy()
        constants[real], keys[real] = pool.constants[cuts[real]], pool.keys[cuts[real]]
        owner = np.repeat(np.arange(len(sizes)), np.diff(starts))
        factor = np.where(thetas >= 0, 1 / self.unit, _FIRMNESS)
        entries *= np.where(indices < self.width, factor[owner], 1.0)
        lower = np.add.reduceat(constants, runs[:-1]) * factor
        if np.abs(entries).max(initial=0.0) > _LARGEST:
            largest = np.full(len(sizes), _LARGEST)
            np.maximum.at(largest, owner, np.abs(entries))
            entries *= (_LARGEST / largest)[owner]
            lower *= _LARGEST / largest
        matrix = csr_array((entries, indices, starts), (len(sizes), self.width + self.count))
        return CutRows(matrix, lower, np.add.reduceat(keys, runs[:-1]) + thetas)


def group_blocks(kinds: list[bytes], width: int) -> Ints:
    """A group for each block. Only blocks of one kind (the same linking variables) share one.

    With far more thetas than first-stage variables, the LP would spend its pivots on the thetas.
    """
    size = -(-len(kinds) // max(64, 2 * width))
    seen: dict[bytes, int] = {}
    numbers: dict[tuple[bytes, int], int] = {}
    groups = np.empty(len(kinds), np.int64)
    for block, kind in enumerate(kinds):
        seen[kind] = seen.get(kind, -1) + 1
        groups[block] = numbers.setdefault((kind, seen[kind] // size), len(numbers))
    return groups

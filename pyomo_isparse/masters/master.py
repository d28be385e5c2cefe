"""The master LP: the first stage, the thetas, and the cuts that matter now."""

from __future__ import annotations

import math
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.proofs import refutation
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program, Status
from pyomo_isparse.core.tolerances import FAR, FEASIBILITY, FRACTIONAL, REACH
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.simplex import iterate
from pyomo_isparse.masters import curvature
from pyomo_isparse.masters.layout import CutRows, Layout
from pyomo_isparse.masters.proof import INFEASIBLE, Solved, dual_bound
from pyomo_isparse.masters.simplex import Pivoting, Simplex, Start
from pyomo_isparse.reductions.widening import only_rows

#: A cut leaves the LP, or a lean one, after being slack in this many solves in a row.
_LIFE, _LEAN_LIFE = 6, 2
#: With more cuts than this for each column, all slack ones leave.
_CROWD = 6
#: A lean solve leaves out rows that could close no more than this share of a node's gap.
_HASTE = 0.3
#: Pivots for one side of a trial branching.
_PROBE_PIVOTS = 50


class MasterOptimum(NamedTuple):
    """An optimum of the master LP, in the objective's unit."""

    point: Floats
    #: Proven over the box that was solved; -inf while the LP is unbounded for lack of cuts.
    bound: float
    #: Moving x[j] by d from the bound that reduced[j] favours raises `bound` by |reduced[j] d|.
    reduced: Floats


class Bookmark(NamedTuple):
    """An optimal basis with the cuts that are tight there, from which any twin can go on."""

    program: Program
    keys: Ints
    start: Start
    unit: float

    @property
    def size(self) -> int:
        """About how many bytes the bookmark holds."""
        return 12 * self.program.matrix.nnz + 50 * sum(self.program.matrix.shape)


class Master:
    """The master LP, which draws violated cuts from the pool and drops those that stay slack."""

    #: HiGHS's copy of the LP. The copy is dropped after a solve by the compiled simplex.
    _backend: HighsBackend | None
    _program: Program
    _simplex: Simplex
    #: For each cut in the LP: its key, and the solves for which it has been slack.
    _keys: Ints
    _ages: Ints
    _held: set[int]
    #: The last optimum, with its thetas.
    _columns: Floats
    #: The bookmark at which the LP stands, if any.
    _marked: Bookmark | None = None

    def __init__(self, layout: Layout, offset: float, clock: Clock) -> None:
        self.layout = layout
        self.offset = offset
        #: The violation of cuts that all blocks together may keep.
        self.tolerance = 0.0
        #: Keep the LP small and its solves few, for when they take much of the time.
        self.lean = False
        self._clock = clock
        #: An unbounded LP is solved in a box of this radius.
        self._radius = REACH
        self._fixed = len(layout.first.row_lower)
        #: The work on HiGHS and on earlier bases.
        self._work = 0.0
        #: Work elsewhere that counts toward loading the compiled simplex.
        self.earlier = 0.0
        self._load()

    @property
    def backend(self) -> HighsBackend:
        if self._backend is None:
            self._backend = HighsBackend(self._program, self._clock)
        return self._backend

    @property
    def work(self) -> float:
        """An estimate of the seconds spent, from counts alone."""
        return self._work + self._simplex.work

    @property
    def simplex_work(self) -> float:
        return self._simplex.work

    @property
    def nonzeros(self) -> int:
        return self._program.matrix.nnz

    def twin(self) -> Master:
        """Another LP on the same pool, which has yet to draw its cuts. Its unit is its own."""
        twin = Master(copy(self.layout), self.offset, self._clock)
        twin.tolerance, twin.lean = self.tolerance, self.lean
        twin.earlier = self.earlier + self.work
        return twin

    def bookmark(self) -> Bookmark | None:
        """The last optimum, for `resume`. None unless the compiled simplex has found it."""
        kept = self._simplex.basis_rows(self._fixed + len(self._ages))
        kept |= np.concatenate([np.ones(self._fixed, bool), self._ages == 0])
        if (start := self._simplex.start_with(kept)) is None:
            return None
        program = only_rows(self._program, np.flatnonzero(kept))
        self._marked = Bookmark(program, self._keys[kept[self._fixed :]], start, self.layout.unit)
        return self._marked

    def resume(self, bookmark: Bookmark | None) -> None:
        """Let the next solve start at `bookmark`. Its cuts hold in every box."""
        if bookmark is None or bookmark is self._marked or bookmark.unit != self.layout.unit:
            return
        self._program, self._keys, self._simplex.start, _ = self._marked = bookmark
        self._ages, self._held = np.zeros(len(self._keys), np.int64), set(self._keys.tolist())
        self._backend = None

    def rescale(self, magnitude: float) -> None:
        """Keep the solver's absolute tolerances small beside an objective of this size."""
        unit = max(magnitude, 1.0) / max(self.layout.count, 100)
        if 0 < unit < math.inf and not 0.1 < unit / self.layout.unit < 10:
            self.layout.unit = 2.0 ** round(math.log2(unit))
            self._work = self.work
            self._load()

    def objective(self, value: float) -> float:
        """The problem's objective at a `value` of the LP's own."""
        return float(self.offset + self.layout.unit * value)

    def program(self) -> Program:
        """The master as the back end holds it, with the first stage's own bounds."""
        return replace(self._program, lower=self.layout.program().lower)

    def solve(
        self,
        lower: Floats | None = None,
        upper: Floats | None = None,
        cutoff: float = math.inf,
        carefully: bool = False,
        target: float = math.inf,
        pivoting: Pivoting = nullcontext,
    ) -> MasterOptimum | None:
        """The optimum over all cuts of the pool, or None if there is no feasible point.

        It returns early once the bound reaches `cutoff`, or when `lean` and clearly short of it;
        or when the rest of the pool would add little, beside the distance to `target`.
        `carefully` is slow, and leaves nothing to a solver's tolerances. The compiled simplex
        works inside `pivoting`.
        """
        layout, self._marked = self.layout, None
        self._drop_slack_cuts()
        self._set_box(lower, upper)
        while True:
            limit = (cutoff - self.offset) / layout.unit
            solved = self._solve_carefully() if carefully else self._solve_lp(limit, pivoting)
            if solved is INFEASIBLE:
                return None
            columns, bound = solved.columns, self.objective(solved.bound)
            point = np.clip(columns, self._lower, self._upper)[: layout.width]
            estimates, rows = layout.violated(columns, self.tolerance)
            if bound >= cutoff:
                break
            if rows is not None and not rows.has_feasibility_cuts(layout.width):
                # Far below the cutoff, a fractional point is branched on whatever the pool adds.
                hasty = self.lean and (abs(point - layout.first.rounded(point)) > FRACTIONAL).any()
                if self._is_near(point, estimates, bound, min(target, cutoff) if hasty else target):
                    break
            if not self.add(rows):
                break
        self._columns = columns
        slack = (self._program.matrix @ columns - self._program.row_lower)[self._fixed :]
        self._ages[: len(slack)] = np.where(slack > FEASIBILITY, self._ages[: len(slack)] + 1, 0)
        return MasterOptimum(point, bound, solved.reduced * layout.unit)

    def _is_near(self, point: Floats, estimates: Floats, bound: float, target: float) -> bool:
        """Whether the rest of the pool would add little, beside the distance to `target`."""
        if not math.isfinite(target - bound):
            return False
        missing = self.offset + self.layout.first.cost @ point + estimates.sum() - bound
        return bool(missing < _HASTE * (target - bound))

    def probe(self, lower: Floats, upper: Floats) -> float:
        """A bound over a box, from a few pivots on the cuts that the LP holds now."""
        self._set_box(lower, upper)
        if self.is_compiled:
            return self.objective(self._simplex.probe(self._boxed(), _PROBE_PIVOTS))
        self.backend.set_bounds(self._lower, self._upper)
        with self.backend.glancing(_PROBE_PIVOTS):
            status = self.backend.solve_lp()
            self._count_work()
            if status is Status.INFEASIBLE:
                return math.inf if self._refuted() else -math.inf
            proven = self._proven(np.empty(0))  # weak duality needs no optimum
        return self.objective(proven.bound) if proven else -math.inf

    def stiffness(self, free: Ints) -> Floats | None:
        """See `curvature.stiffness`, at the last optimum."""
        self._work += effort.scan(10 * self._program.matrix.nnz)
        return curvature.stiffness(self._program, self.layout.width, self._columns, free)

    def add(self, rows: CutRows | None) -> bool:
        """Put those of `rows` into the LP that it lacks. False if there are none."""
        if rows is None or (rows := rows.without(self._held)) is None:
            return False
        upper = np.full(len(rows.lower), np.inf)
        if self._backend is not None:
            self._backend.add_rows(rows.matrix, rows.lower, upper)
        self._program = self._program.with_rows(rows.matrix, rows.lower, upper)
        self._held.update(rows.keys.tolist())
        self._keys = np.concatenate([self._keys, rows.keys])
        self._ages = np.concatenate([self._ages, np.zeros(len(upper), np.int64)])
        return True

    def supporting(self) -> Flags:
        """The pool's cuts that the LP's rows may rest on."""
        layout, pool = self.layout, self.layout.pool
        groups = layout.groups[pool.owners % pool.blocks]
        alone = np.bincount(layout.groups)[groups] == 1
        return ~alone | np.isin(pool.keys + layout.width + groups, self._keys)

    def widen(self) -> None:
        """Enlarge the box around an unbounded LP, whose cuts have nothing more to say."""
        self._radius *= 100
        if self._radius > FAR * REACH:
            raise Trouble("the master problem stays unbounded")

    def _load(self) -> None:
        self._program, self._backend = self.layout.program(), None
        self._keys = np.empty(0, np.int64)
        self._ages = np.empty(0, np.int64)
        self._held = set()
        self._simplex = Simplex(self._program, self.layout.width, self._clock)

    def _drop_slack_cuts(self) -> None:
        is_crowded = len(self._ages) > _CROWD * len(self._program.cost)
        old = self._ages >= (1 if is_crowded else _LEAN_LIFE if self.lean else _LIFE)
        old &= ~self._simplex.basis_rows(self._fixed + len(old))[self._fixed :]
        if old.sum() <= max(20, 0.1 * len(old)):
            return
        if self._backend is not None:
            self._backend.delete_rows(self._fixed + np.flatnonzero(old))
        kept = np.concatenate([np.ones(self._fixed, bool), ~old])
        self._simplex.start = self._simplex.start_with(kept)
        self._program = only_rows(self._program, np.flatnonzero(kept))
        self._held.difference_update(self._keys[old].tolist())
        self._keys, self._ages = self._keys[~old], self._ages[~old]

    def _set_box(self, lower: Floats | None, upper: Floats | None) -> None:
        layout, first = self.layout, self.layout.first
        floors = layout.totals(layout.pool.floors)
        self._lower = np.concatenate([first.lower if lower is None else lower, floors])
        self._upper = self._program.upper.copy()
        self._upper[: layout.width] = first.upper if upper is None else upper

    def _boxed(self) -> Program:
        return replace(self._program, lower=self._lower, upper=self._upper)

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled simplex has the first try at an LP."""
        return self._simplex.usable and pays(iterate, self.earlier + self.work)

    def _solve_lp(self, cutoff: float, pivoting: Pivoting) -> Solved:
        if self.is_compiled and (solved := self._simplex.solve(self._boxed(), cutoff, pivoting)):
            self._backend = None
            return solved
        backend = self.backend
        backend.set_bounds(self._lower, self._upper)
        for afresh in (False, True):
            status = backend.solve_lp(afresh)
            self._count_work()
            if status is Status.OPTIMAL and (solved := self._proven(backend.values())):
                return solved
            if status is Status.INFEASIBLE and self._refuted():
                return INFEASIBLE
            if status is Status.UNBOUNDED:
                return self._solve_unbounded()
        return self._solve_carefully()

    def _solve_carefully(self) -> Solved:
        program = self._boxed()
        verdict = solve_carefully(program, self._clock)
        self._count_work()
        if verdict.status is Status.INFEASIBLE:
            return INFEASIBLE
        if verdict.status is Status.UNBOUNDED:
            return self._solve_unbounded()
        if verdict.values is None:
            raise Trouble("the master LP could not be solved reliably")
        return Solved(verdict.values, verdict.bound, np.zeros(self.layout.width))

    def _solve_unbounded(self) -> Solved:
        """A far point at which to seek the cuts that an unbounded LP lacks. It proves no bound."""
        width = self.layout.width
        centre = np.clip(0.0, self._lower, self._upper)
        while True:
            lower = np.where(np.isinf(self._lower), centre - self._radius, self._lower)
            upper = np.where(np.isinf(self._upper), centre + self._radius, self._upper)
            lower[width:] = np.where(np.isinf(self._lower), -REACH * self._radius, lower)[width:]
            upper[width:] = np.inf
            self.backend.set_bounds(lower, upper)
            solved = self.backend.solve_lp(afresh=True) is Status.OPTIMAL
            columns = self.backend.values() if solved else None
            self.backend.set_bounds(self._lower, self._upper)
            if columns is not None:
                return Solved(columns, -math.inf, np.zeros(width))
            self.widen()

    def _proven(self, columns: Floats) -> Solved | None:
        return dual_bound(self._boxed(), columns, self.backend.duals(), self.layout.width)

    def _refuted(self) -> bool:
        return refutation(self._boxed(), self.backend.ray()) is not None

    def _count_work(self) -> None:
        pivots = 0 if self._backend is None else self._backend.iterations()
        self._work += effort.master_on_highs(self._program.matrix.nnz, pivots)

"""A decomposition under way: its blocks, its master, its bound and its best solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_isparse.backends.select import choose
from pyomo_isparse.core.problem import Cut, Flags, Floats, Program, Solution
from pyomo_isparse.core.tolerances import FEASIBILITY, USUAL_GAP, ZERO
from pyomo_isparse.cuts import automatic
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.masters.layout import Layout, group_blocks
from pyomo_isparse.masters.master import Master, MasterOptimum
from pyomo_isparse.masters.seats import Seats
from pyomo_isparse.masters.select import tree_solver
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.passes import NewCuts, Passes
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.base import Team
from pyomo_isparse.reporting.monitor import Monitor

#: A block's MIP takes about this many times as long as its LP.
_MIP_COST = 100


class Infeasible(Exception):
    """The master has no feasible point, so the model has none."""


class State:
    """What the root, the search and the heuristics share. Only its own methods change it."""

    def __init__(
        self,
        first: Program,
        offset: float,
        team: Team,
        options: Options,
        monitor: Monitor,
        progress: Progress,
    ) -> None:
        assert first.is_linear
        self.first, self.offset, self.team = first, offset, team
        self.options, self.monitor, self.progress = options, monitor, progress
        self.profiles = team.map(tasks.profile)
        self.integer_recourse = any(profile.integer for profile in self.profiles)
        #: Whether the blocks are pieces of time, whose relaxations may miss rows at a price.
        self.elastic = any(profile.elastic for profile in self.profiles)
        #: Whether every block `is_smooth`, as `Oracle` has it.
        self.smooth = all(profile.smooth for profile in self.profiles)
        self.pool = CutPool(len(self.profiles))
        self.pool.floors[:] = [profile.floor for profile in self.profiles]
        kinds = [profile.linking.tobytes() for profile in self.profiles]
        layout = Layout(first, group_blocks(kinds, len(first.cost)), self.pool)
        #: The solver that searches with lazy cuts, if one is chosen. The LPs stay with us, as
        #: their multipliers prove their bounds.
        self.tree_solver = tree_solver(options.master_solver)
        #: The solver of the master as a MIP.
        self.solver = choose("highs" if self.tree_solver else options.master_solver, "master")
        self.seats = Seats(Master(layout, offset, monitor.clock))
        self.passes = Passes(team, self.profiles, self.pool, self.seats, monitor)
        #: The first stage of the best solution. Its recourse stays with the blocks.
        self.incumbent: Floats | None = None
        #: The best bound of the master LP without branching, and its last optimum.
        self.root_bound = -math.inf
        self.root_point: Floats | None = None
        #: The blocks that have a table of their values.
        self.tabulated = np.zeros(len(self.profiles), bool)
        #: Whether a search has begun, and the nodes of all searches so far.
        self.searching, self.nodes = False, 0
        self._on_solution: list[Callable[[Floats, Floats], None]] = []
        self._has_lp_bound = False
        #: The work outside the master LPs and the passes.
        self._charged = 0.0
        self._work_at_last_mips = 0.0

    @property
    def master(self) -> Master:
        """The master LP of the calling thread."""
        return self.seats.own

    @property
    def must_repeat(self) -> bool:
        """Whether no choice may depend on timing, as the options promise a solve that repeats."""
        return self.options.method == "benders" and self.monitor.clock.limit == math.inf

    @property
    def work(self) -> float:
        """An estimate of the seconds spent. It comes from counts, so choices made by it repeat."""
        return self.seats.work + self.passes.work + self._charged

    @property
    def expected_work(self) -> float:
        """The work so far, plus that of the few passes that any solve has yet to make."""
        return self.work + self.passes.work_ahead

    @property
    def adding_root_cuts(self) -> bool:
        """Whether the LP phase has ended with a bound, and no search has begun."""
        return self._has_lp_bound and not self.searching

    def affords_mips(self) -> bool:
        """Whether the work since the last pass of MIPs has grown to match the price of another."""
        price = sum(_MIP_COST * profile.seconds for profile in self.profiles if profile.integer)
        return self.work - self._work_at_last_mips >= min(price, 0.05 * self.monitor.clock.limit)

    def call_on_solution(self, callback: Callable[[Floats, Floats], None]) -> None:
        """Have `callback` called with every feasible point that is met, and the blocks' costs."""
        self._on_solution.append(callback)

    def add_cuts(self, cuts: Sequence[Cut], floors: Floats | None = None) -> None:
        """Pool cuts that no pass has found, and raise the blocks' lower bounds to `floors`."""
        self.pool.add(cuts)
        if floors is not None:
            np.maximum(self.pool.floors, floors, out=self.pool.floors)
        self.monitor.report.cuts = self.pool.received

    def add_tables(self, tabulated: Flags) -> None:
        """Note that these blocks have a table now."""
        self.tabulated = self.tabulated | tabulated

    def charge(self, seconds: float) -> None:
        """Count work that is neither a master LP's nor a pass's."""
        self._charged += seconds
        self.monitor.clock.check()

    def set_tolerance(self, value: float, share: float = 0.02) -> None:
        """Ignore violations that add up to `share` of the gap allowed at an objective `value`."""
        if math.isfinite(value):
            allowed = min(self.progress.allowed(value), USUAL_GAP * self.progress.magnitude)
            self.master.tolerance = share * allowed

    def rescale(self, point: Floats, values: Floats) -> None:
        """Take the size of the objective's terms at `point` for their size at the optimum."""
        self.progress.magnitude = self.magnitude(point, values)
        self.master.rescale(self.progress.magnitude)

    def solve_root_lp(self, target: float = math.inf) -> MasterOptimum:
        """Solve the master LP, and end a round. Far below `target`, a rough optimum will do."""
        if (relaxed := self.master.solve(target=target)) is None:
            raise Infeasible
        self.root_bound, self.root_point = max(self.root_bound, relaxed.bound), relaxed.point
        self.progress.prove(relaxed.bound)
        self.monitor.record()
        return relaxed

    def end_lp_phase(self) -> None:
        """Take the bound so far for that of the LP relaxation."""
        self._has_lp_bound = math.isfinite(self.progress.bound)
        self.monitor.report.lp_bound = self.monitor.in_sense(self.progress.bound)

    def begin_search(self, name: str) -> None:
        self.searching, self.monitor.report.search = True, name

    def count_nodes(self, count: int) -> None:
        self.nodes += count
        self.monitor.report.nodes += count

    def total(self, point: Floats, values: Floats) -> float:
        """The objective at `point`, if the blocks cost `values`."""
        return self.offset + float(self.first.cost @ point) + float(values.sum())

    def magnitude(self, point: Floats, values: Floats) -> float:
        """The sum of the sizes of that objective's terms."""
        return float(np.abs(self.first.cost) @ np.abs(point) + np.abs(values).sum())

    def estimated_objective(self, point: Floats, miss: float = math.inf) -> float:
        """The pool's bound at `point`; infinite if it breaks a feasibility cut by over `miss`."""
        estimates, misses = np.split(self.pool.strongest(point)[0], 2)
        return math.inf if misses.max() > miss else self.total(point, estimates)

    def relaxed_objective(self, point: Floats) -> float:
        """The objective at an integer point, with the blocks' integer variables relaxed.

        The point becomes the incumbent if it is better and the blocks' solutions are integral.
        """
        point = self.first.rounded(point)
        values, _ = self.passes.relax(point, integral=True)
        self._consider(point, values)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.pool.estimates(point), values)
        return self.total(point, values)

    def exact_objective(self, point: Floats, hasty: bool = False) -> float:
        """The true objective at an integer point, which becomes the incumbent if it is better.

        When `hasty`, the blocks' MIPs stop once the point is known to be no better. Then it is NaN.
        """
        point = self.first.rounded(point)
        values, _ = self.passes.relax(point, integral=True)
        if np.isinf(values).any() or (self.elastic and np.isnan(values).any()):
            return math.inf
        if np.isnan(values).any():
            self._solve_mips(point, values, hasty)
        self._consider(point, values)
        return math.inf if np.isinf(values).any() else self.total(point, values)

    def offer(self, point: Floats, solutions: Sequence[Floats]) -> None:
        """Make an integer point with these solutions of the blocks the incumbent, if better."""
        self._consider(point, np.array(self.team.map(tasks.take_trial, solutions)))

    def block_costs(self, point: Floats) -> Floats:
        """Each block's true cost at an integer point, even where others are infeasible."""
        values, _ = self.passes.relax(point, integral=True)
        self.progress.magnitude = float(
            np.abs(self.pool.estimates(point)[values != math.inf]).sum()
        )
        self.set_tolerance(self.progress.magnitude)
        self.passes.fill_in_costs(point, values)
        return values

    def cut_integer_point(self, point: Floats, mips: bool = True, hasty: bool = True) -> NewCuts:
        """Pool the cheapest kind of cut that an integer point violates, and offer the point.

        No cuts means that the pool is right there: of the blocks' relaxations only, without `mips`.
        `hasty` is as in `exact_objective`.
        """
        point = self.first.rounded(point)
        if self.tabulated.any() and (found := self.passes.sweep(automatic.from_table, point)):
            return NewCuts(len(found), sum(cut.feasibility for cut in found))
        values, cuts = self.passes.relax(point, integral=True)
        if np.isnan(values).any() and mips and not cuts and not np.isinf(values).any():
            cuts = self._solve_mips(point, values, hasty)
        self._consider(point, values)
        return cuts

    def cut_until_decided(self, point: Floats, hasty: bool = True) -> NewCuts:
        """Repeat `cut_integer_point` until the pool is right or rules the point out.

        When `hasty`, an estimate that reaches the cutoff rules it out. Returns the last cuts.
        """
        while (cuts := self.cut_integer_point(point, hasty=hasty)) and not cuts.feasibility:
            if hasty and self.estimated_objective(point) >= self.progress.cutoff:
                break
        return cuts

    def complete(self, point: Floats, moves: Sequence[float] = ()) -> Floats | None:
        """`point` with its continuous variables chosen by the master, if the rows allow that.

        They are first held within each of `moves` in turn, as a share of their values.
        """
        first = self.first
        if first.integer.all():
            return point if first.violation(point) <= ZERO else None
        for share in (*moves, math.inf):
            room = np.where(first.integer, 0.0, share * (1 + np.abs(point)))
            box = np.maximum(first.lower, point - room), np.minimum(first.upper, point + room)
            if (relaxed := self.master.solve(*box)) is not None:
                return relaxed.point
        return None

    def solution(self) -> Solution | None:
        """The incumbent, with each block's part in the user's units."""
        if self.incumbent is None:
            return None
        with self.monitor.clock.overtime():
            return Solution(self.incumbent, self.team.map(tasks.kept_columns))

    def _solve_mips(self, point: Floats, values: Floats, hasty: bool) -> NewCuts:
        cutoff, self._work_at_last_mips = self.progress.cutoff if hasty else math.inf, self.work
        return self.passes.solve_mips(
            point, values, lambda: self.estimated_objective(point) >= cutoff
        )

    def _consider(self, point: Floats, values: Floats) -> None:
        """Make `point` the incumbent if it is feasible and better. The blocks gave the `values`."""
        objective = self.total(point, values)
        if not (objective < math.inf and self.first.violation(point) <= FEASIBILITY):
            return
        for callback in self._on_solution:
            callback(point, values)
        if objective < self.progress.objective:
            with self.monitor.clock.overtime():
                if not all(self.team.map(tasks.trial_holds, point)):
                    return
                self.team.map(tasks.keep_trial)
            self.incumbent = point
            self.progress.attain(objective, self.magnitude(point, values))
            self.monitor.record()

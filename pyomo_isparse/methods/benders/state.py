"""A decomposition under way: the blocks, the master, and the passes between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.batch import Request
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Cut, Flags, Floats, Program, Solution
from pyomo_isparse.core.tolerances import FEASIBILITY, PRECISION, USUAL_GAP
from pyomo_isparse.cuts import automatic, benders
from pyomo_isparse.kernels.blocks import solve_blocks
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.masters.layout import Layout, group_blocks
from pyomo_isparse.masters.master import Master
from pyomo_isparse.masters.pool import CutPool
from pyomo_isparse.masters.select import tree_solver
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.base import Team
from pyomo_isparse.reporting.monitor import Monitor

#: A block's MIP takes about this many times as long as its LP.
_MIP = 100
#: Hardly any solve takes fewer passes than this.
_PASSES = 10
#: The integer blocks are solved in this many shares.
_SHARES = 10


class Infeasible(Exception):
    """The master has no feasible point, so the model has none."""


class Harvest(NamedTuple):
    """The cuts that a pass has given the pool, and how many of them are feasibility cuts."""

    cuts: int = 0
    feasibility: int = 0

    def __bool__(self) -> bool:
        return self.cuts > 0


class State:
    """The algorithm reaches the blocks through `team` alone."""

    def __init__(
        self,
        first: Program,
        offset: float,
        team: Team,
        options: Options,
        monitor: Monitor,
        progress: Progress,
    ) -> None:
        self.first = first
        self.offset = offset
        self.team = team
        self.options = options
        self.monitor = monitor
        self.progress = progress
        self.profiles = team.map(tasks.profile)
        self.integer_recourse = any(profile.integer for profile in self.profiles)
        self.pool = CutPool(len(self.profiles))
        self.pool.floors[:] = [profile.floor for profile in self.profiles]
        kinds = [profile.linking.tobytes() for profile in self.profiles]
        layout = Layout(first, group_blocks(kinds, len(first.cost)), self.pool)
        #: The solver that searches with lazy cuts, if one is chosen. The LPs stay on HiGHS, whose
        #: multipliers prove their bounds.
        self.tree_solver = tree_solver(options.master_solver)
        #: The solver of the master as a MIP.
        self.solver = choose("highs" if self.tree_solver else options.master_solver, "master")
        self.master = Master(layout, offset, monitor.clock)
        #: The first stage of the best solution. Its recourse stays with the blocks.
        self.incumbent: Floats | None = None
        #: The bound of the master LP without branching: after the LP phase, and at its best.
        self.lp_bound = self.root_bound = -math.inf
        self.root_point: Floats | None = None
        self.tabulated = np.zeros(len(self.profiles), bool)
        #: Each is called between passes, when the pool and the incumbent are in order.
        self.after_pass: list[Callable[[], None]] = []
        #: Searches a box for solutions, once there is a tree.
        self.explore: Callable[[Floats, Floats], None] = lambda *_: None
        #: Each is called with every feasible point that is met, and the blocks' values there.
        self.on_solution: list[Callable[[Floats, Floats], None]] = []
        self._seconds = np.array([profile.seconds for profile in self.profiles])
        self._compiled_seconds = np.array([profile.compiled for profile in self.profiles])
        self._seated = not np.isnan(self._compiled_seconds).all()
        self._ahead = _PASSES * float(self._seconds.sum())
        self._compiled = False
        self.block_work = 0.0
        self._exact_at = 0.0
        self._surprises = np.zeros(len(self.profiles))

    @property
    def work(self) -> float:
        """An estimate of the seconds spent. It comes from counts, so choices made by it repeat."""
        return self.master.work + self.block_work

    @property
    def foreseen(self) -> float:
        """The same, with the few passes that any solve has yet to make."""
        return self.work + self._ahead

    @property
    def relaxes_quickly(self) -> bool:
        """Whether `relax` is one compiled pass, and so far cheaper than any `sweep`."""
        return self._compiled and not np.isnan(self._compiled_seconds).any()

    def affords_exact(self) -> bool:
        """Whether other work has grown to match a pass of MIPs, which a heuristic may spend."""
        price = sum(_MIP * profile.seconds for profile in self.profiles if profile.integer)
        return self.work - self._exact_at >= min(price, 0.05 * self.monitor.clock.limit)

    def aim(self, value: float, share: float = 0.02) -> None:
        """Ignore violations that add up to `share` of the gap allowed at an objective `value`."""
        if math.isfinite(value):
            allowed = min(self.progress.allowed(value), USUAL_GAP * self.progress.magnitude)
            self.master.tolerance = share * allowed

    def estimates(self, point: Floats) -> Floats:
        return self.pool.strongest(point)[0][: self.pool.blocks]

    def sweep(
        self,
        step: Callable[..., benders.Found],
        point: Floats,
        *arguments: Any,
        estimates: Floats | None = None,
        margin: float = 0.0,
    ) -> tuple[Floats, list[Cut]]:
        """Run `step` on all blocks, pool the cuts that it finds, and return values and cuts.

        A cut must beat the block's estimate by its share of `margin` or the master's tolerance.
        """
        self._begin_pass()
        levels = self._levels(self.estimates(point) if estimates is None else estimates, margin)
        values = np.full(len(levels), np.nan)
        cuts = self._ask(np.ones(len(levels), bool), values, step, point, levels, *arguments)
        self._end_pass(len(self.pool))
        return values, cuts

    def relax(self, point: Floats, trying: bool = False) -> tuple[Floats, Harvest]:
        """The relaxations' values at any point, and the Benders cuts that they gave the pool.

        When `trying` an integer point, a value is that of a solution, or else NaN. The compiled
        simplex takes all that it can in one go. The other blocks are asked in turn.
        """
        self._begin_pass()
        pool, levels = self.pool, self._levels(self.estimates(point), 0.0)
        values, left, held = np.full(len(levels), np.nan), np.ones(len(levels), bool), len(pool)
        request = Request(point, levels, pool.floors, trying)
        for found in self.team.relax(request) if self._compiled else ():
            values[found.blocks], pool.floors[found.blocks] = found.values, found.floors
            left[found.blocks] = False
            pool.extend(found.cuts)
            self.block_work += float(self._compiled_seconds[found.blocks].sum())
            self.monitor.report.block_solves += len(found.blocks)
        if left.any():
            self._ask(left, values, benders.tried if trying else benders.relaxed, point, levels)
        return values, self._end_pass(held)

    def _levels(self, estimates: Floats, margin: float) -> Floats:
        levels = estimates + max(margin, self.master.tolerance) / len(estimates)
        return levels + PRECISION * np.abs(np.nan_to_num(estimates, neginf=0.0))

    def _ask(self, wanted: Flags, values: Floats, *task: Any) -> list[Cut]:
        """Run a step on the wanted blocks, fill in their values, and pool their cuts."""
        findings = [f for f in self.team.map(tasks.find, wanted, *task) if f is not None]
        values[wanted], found, floors, solves, loads = zip(*findings, strict=True)
        cuts = [cut for block_cuts in found for cut in block_cuts]
        self.pool.floors[wanted] = np.maximum(self.pool.floors[wanted], floors)
        self.pool.add(cuts)
        self.block_work += effort.sweep(len(findings), len(cuts))
        self.block_work += float(np.dot(loads, self._seconds[wanted]))
        self.monitor.report.block_solves += sum(solves)
        return cuts

    def _begin_pass(self) -> None:
        """Make room in the pool, and call the compiled simplex once it is worth the wait."""
        self.pool.shrink(max(5000, 40 * self.pool.blocks))
        if (
            not self._compiled
            and self._seated
            and pays(solve_blocks, self.block_work + self._ahead)
        ):
            self._compiled = True
            self.team.compile()

    def _end_pass(self, held: int) -> Harvest:
        """The pool had `held` cuts before."""
        owners = self.pool.owners[held:]
        self.monitor.report.cuts = self.pool.received
        for watch in self.after_pass:
            watch()
        return Harvest(len(owners), int(np.count_nonzero(owners >= self.pool.blocks)))

    def total(self, point: Floats, values: Floats) -> float:
        return self.offset + float(self.first.cost @ point) + float(values.sum())

    def magnitude(self, point: Floats, values: Floats) -> float:
        return float(np.abs(self.first.cost) @ np.abs(point) + np.abs(values).sum())

    def settle(self, point: Floats, exact: bool = True, hasty: bool = True) -> Harvest:
        """Cuts at an integer point, the cheapest kind first. None means that the pool is right.

        Without `exact`, blocks with integer variables are only relaxed. When `hasty`, they are
        solved only until the point is known to be no better than the incumbent.
        """
        point = self.first.rounded(point)
        if self.tabulated.any() and (found := self.sweep(automatic.from_table, point)[1]):
            return Harvest(len(found), sum(cut.feasibility for cut in found))
        values, cuts = self.relax(point, trying=True)
        if np.isnan(values).any() and exact and not cuts and not np.isinf(values).any():
            cuts = self._exact(point, values, self.progress.cutoff if hasty else math.inf)
        self._consider(point, values)
        return cuts

    def sample(self, point: Floats) -> float:
        """The objective at an integer point, with the blocks relaxed.

        The point becomes the incumbent if it is better and the blocks' solutions are integral.
        """
        point = self.first.rounded(point)
        values, _ = self.relax(point, trying=True)
        self._consider(point, values)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.estimates(point), values)
        return self.total(point, values)

    def evaluate(self, point: Floats, hasty: bool = False) -> float:
        """The objective at an integer point, which becomes the incumbent if it is better.

        When `hasty`, it may be NaN for a point that is not.
        """
        point = self.first.rounded(point)
        values, _ = self.relax(point, trying=True)
        if np.isinf(values).any():
            return math.inf
        if np.isnan(values).any():
            self._exact(point, values, self.progress.cutoff if hasty else math.inf)
        self._consider(point, values)
        return math.inf if np.isinf(values).any() else self.total(point, values)

    def values(self, point: Floats) -> Floats:
        """Each block's cost at an integer point, even where others are infeasible."""
        values, _ = self.relax(point, trying=True)
        self.progress.magnitude = float(np.abs(self.estimates(point)[values != math.inf]).sum())
        self.aim(self.progress.magnitude)
        missing, tolerance = np.isnan(values), 10 * self.master.tolerance / len(values)
        if missing.any():
            self._ask(
                missing, values, benders.exact, point, np.full(len(values), np.inf), tolerance
            )
        return values

    def solution(self) -> Solution | None:
        """The incumbent, with each block's part in the user's units."""
        if self.incumbent is None:
            return None
        with self.monitor.clock.overtime():
            return Solution(self.incumbent, self.team.map(tasks.kept_columns))

    def _exact(self, point: Floats, values: Floats, cutoff: float) -> Harvest:
        """Fill in the missing `values`, a share at a time, until the cuts reach `cutoff`."""
        self._exact_at = self.work
        self._begin_pass()
        held, estimates = len(self.pool), self.estimates(point)
        levels, tolerance = self._levels(estimates, 0.0), 10 * self.master.tolerance / len(values)
        missing = np.flatnonzero(np.isnan(values))
        # Those that their relaxations have underrated most come first.
        missing = missing[np.argsort(-self._surprises[missing], kind="stable")]
        shares = min(_SHARES, -(-len(missing) // self.team.workers))
        for share in np.array_split(missing, shares):
            wanted = np.zeros(len(values), bool)
            wanted[share] = True
            self._ask(wanted, values, benders.exact, point, levels, tolerance)
            if np.isinf(values[share]).any():
                break
            self._surprises[share] += np.maximum(values - estimates, 0.0)[share]
            if len(self.pool) > held and self.total(point, self.estimates(point)) >= cutoff:
                break
        return self._end_pass(held)

    def _consider(self, point: Floats, values: Floats) -> None:
        objective = self.total(point, values)
        if not (objective < math.inf and self.first.violation(point) <= FEASIBILITY):
            return
        for watch in self.on_solution:
            watch(point, values)
        if objective < self.progress.objective:
            with self.monitor.clock.overtime():
                if not all(self.team.map(tasks.trial_holds, point)):
                    return
                self.team.map(tasks.keep_trial)
            self.incumbent = point
            self.progress.attain(objective, self.magnitude(point, values))
            self.monitor.record()

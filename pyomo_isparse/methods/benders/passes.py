"""Passes over the blocks: each asks them about a first-stage point, and pools their cuts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.blocks.batch import Pass, Request, is_compiled
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Cut, Flags, Floats
from pyomo_isparse.core.tolerances import PRECISION
from pyomo_isparse.cuts import benders
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.masters.seats import Seats
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.parallel.base import Team
from pyomo_isparse.reporting.monitor import Monitor

#: Hardly any solve takes fewer passes than this.
_FEWEST_PASSES = 10
#: The blocks' MIPs are solved in this many batches, so that a poor point can be given up early.
_BATCHES = 10


class NewCuts(NamedTuple):
    """How many cuts a pass has given the pool, and how many of those are feasibility cuts."""

    cuts: int = 0
    feasibility: int = 0

    def __bool__(self) -> bool:
        return self.cuts > 0


class Passes:
    """The ways to ask all blocks. Cuts within the master's tolerance are not sent."""

    def __init__(
        self,
        team: Team,
        profiles: Sequence[tasks.Profile],
        pool: CutPool,
        seats: Seats,
        monitor: Monitor,
    ) -> None:
        self._team, self._pool, self._seats, self._monitor = team, pool, seats, monitor
        self._seconds = np.array([profile.seconds for profile in profiles])
        self._compiled_seconds = np.array([profile.compiled for profile in profiles])
        self._can_compile = not np.isnan(self._compiled_seconds).all()
        self._has_curves = any(profile.curved for profile in profiles)
        self._compiled = False
        #: Estimated seconds: of the passes so far, and of the few passes that any solve makes.
        self.work, self.work_ahead = 0.0, _FEWEST_PASSES * float(self._seconds.sum())
        #: For each block, by how much its MIPs have exceeded the pool's estimates in all.
        self._underrated = np.zeros(len(profiles))
        self._after_pass: list[Callable[[], None]] = []

    @property
    def relaxes_quickly(self) -> bool:
        """Whether `relax` is one compiled pass, and so far cheaper than any `sweep`."""
        return self._compiled and not np.isnan(self._compiled_seconds).any()

    def call_after_pass(self, callback: Callable[[], None]) -> None:
        """Have `callback` called after each pass, when the pool and the incumbent are in order."""
        self._after_pass.append(callback)

    def relax(self, point: Floats, integral: bool = False) -> tuple[Floats, NewCuts]:
        """A pass of Benders cuts. Returns the values of the blocks' relaxations, and the count.

        With `integral`, a block's value is NaN unless a solution of the block attains it. The
        compiled simplex takes all blocks that it can in one go, and the others are asked in turn.
        """
        self._begin_pass()
        pool, thresholds = self._pool, self._thresholds(self._pool.estimates(point))
        values, left = np.full(pool.blocks, np.nan), np.ones(pool.blocks, bool)
        held = len(pool)
        for found in self._compiled_pass(Request(point, thresholds, pool.floors, integral)):
            values[found.blocks], left[found.blocks] = found.values, False
        if left.any():
            self._ask(
                left, values, benders.tried if integral else benders.relaxed, point, thresholds
            )
        return values, self._end_pass(held)

    def relax_bunches(self, point: Floats) -> None:
        """Give each block of a compiled bunch its plane at `point`. Only feasibility cuts come."""
        never = np.full(self._pool.blocks, np.inf)
        self._compiled_pass(Request(point, never, self._pool.floors, bunches=True))

    def _compiled_pass(self, request: Request) -> list[Pass]:
        """Ask the compiled simplex, if it has started, and pool what it finds."""
        passes = self._team.relax(request) if self._compiled else []
        for found in passes:
            self._pool.floors[found.blocks] = found.floors
            self._pool.extend(found.cuts)
            self.work += float(self._compiled_seconds[found.blocks].sum())
            self._monitor.report.block_solves += len(found.blocks)
        return passes

    def sweep(
        self,
        step: Callable[..., benders.Found],
        point: Floats,
        *arguments: Any,
        estimates: Floats | None = None,
        margin: float = 0.0,
    ) -> list[Cut]:
        """A pass that runs any `step` on all blocks. Returns the cuts that it has pooled.

        A cut must beat the block's estimate by its share of `margin` or the master's tolerance.
        """
        self._begin_pass()
        thresholds = self._thresholds(
            self._pool.estimates(point) if estimates is None else estimates, margin
        )
        everyone, values = np.ones(len(thresholds), bool), np.empty(len(thresholds))
        cuts = self._ask(everyone, values, step, point, thresholds, *arguments)
        self._end_pass(len(self._pool))
        return cuts

    def solve_mips(
        self, point: Floats, values: Floats, is_ruled_out: Callable[[], bool]
    ) -> NewCuts:
        """A pass of MIPs for the `values` that are NaN, in batches, the most underrated first.

        The pass ends early at an infeasible block, or if new cuts make `is_ruled_out` true.
        """
        self._begin_pass()
        held, estimates = len(self._pool), self._pool.estimates(point)
        thresholds, missing = self._thresholds(estimates), np.flatnonzero(np.isnan(values))
        missing = missing[np.argsort(-self._underrated[missing], kind="stable")]
        for batch in np.array_split(missing, min(_BATCHES, -(-len(missing) // self._team.workers))):
            wanted = np.zeros(len(values), bool)
            wanted[batch] = True
            self._ask(wanted, values, benders.exact, point, thresholds, self._mip_tolerance)
            if np.isinf(values[batch]).any():
                break
            self._underrated[batch] += np.maximum(values - estimates, 0.0)[batch]
            if len(self._pool) > held and is_ruled_out():
                break
        return self._end_pass(held)

    def fill_in_costs(self, point: Floats, values: Floats) -> None:
        """Solve the MIP of each block whose entry of `values` is NaN, without asking for cuts."""
        if (missing := np.isnan(values)).any():
            no_cuts = np.full(len(values), np.inf)
            self._ask(missing, values, benders.exact, point, no_cuts, self._mip_tolerance)

    @property
    def _mip_tolerance(self) -> float:
        return 10 * self._seats.own.tolerance / self._pool.blocks

    def _thresholds(self, estimates: Floats, margin: float = 0.0) -> Floats:
        """The height that each block's cut must exceed to be worth sending."""
        thresholds = estimates + max(margin, self._seats.own.tolerance) / len(estimates)
        return thresholds + PRECISION * np.abs(np.nan_to_num(estimates, neginf=0.0))

    def _ask(self, wanted: Flags, values: Floats, *task: Any) -> list[Cut]:
        """Run a step on the wanted blocks, fill in their values, and pool their cuts."""
        answers = [f for f in self._team.map(tasks.find, wanted, *task) if f is not None]
        values[wanted], found, floors, solves, loads = zip(*answers, strict=True)
        cuts = [cut for block_cuts in found for cut in block_cuts]
        self._pool.floors[wanted] = np.maximum(self._pool.floors[wanted], floors)
        self._pool.add(cuts)
        self.work += effort.sweep(len(answers), len(cuts))
        self.work += float(np.dot(loads, self._seconds[wanted]))
        self._monitor.report.block_solves += sum(solves)
        return cuts

    def _begin_pass(self) -> None:
        """Make room in the pool, and call the compiled simplex once it is worth the wait."""
        self._pool.shrink(max(5000, 40 * self._pool.blocks))
        waiting = self._can_compile and not self._compiled
        if waiting and is_compiled(self._has_curves, self.work + self.work_ahead):
            self._compiled, self._seats.own.earlier = True, effort.WARM  # numba has started
            self._team.compile()

    def _end_pass(self, held: int) -> NewCuts:
        """Run the callbacks, and count the cuts beyond the `held` that the pool had before."""
        owners = self._pool.owners[held:]
        self._monitor.report.cuts = self._pool.received
        for callback in self._after_pass:
            callback()
        return NewCuts(len(owners), int(np.count_nonzero(owners >= self._pool.blocks)))

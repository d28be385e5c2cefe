"""Forward and backward passes, until a gap is proved or the bound stalls."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.intervals import UNKNOWN, in_sense
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import PRECISION
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.multistage import causes
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.simulation import Simulation, draw
from pyomo_isparse.multistage.stage import Stage, Step
from pyomo_isparse.multistage.unbounded import NoLowerBound
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.reporting.monitor import Monitor

#: Paths in an iteration, at the most. They share the work of setting up each stage's blocks.
_PATHS = 16
#: A tree is evaluated if that takes at most so many solves; or, with integers, the second number.
_SOLVES, _MIPS = 100_000, 5_000
#: The last simulation has up to this many paths, in about that share of the solves or the time.
_SIMULATED, _RESERVE = 2000, 0.15
#: A simulation is looked at after each so many paths. This many of the dearest get cuts.
_LOOK, _DEAREST = 200, 30
#: The bound has stalled if the last third of the iterations, and at least this many, gained less
#: than the gap that is allowed, or than this share of the simulation's error.
_PATIENCE, _FAINT = 10, 0.05
#: A kind of cuts is slow if four iterations give this share of what most of its time has given.
_SLOW = 0.03


class _Evaluated(NamedTuple):
    """A policy's value on the whole tree, and all that is needed to go back to that policy."""

    value: float
    magnitude: float
    stages: list[tuple[Stage, CostToGo]]
    steps: list[dict[bytes, list[Step | None]]]


class Training:
    """Stochastic dual dynamic programming: it adds cuts to `nest`, and judges the policy."""

    def __init__(self, nest: Nest, monitor: Monitor, report: PolicyReport, seed: int) -> None:
        self._nest, self._monitor, self._report = nest, monitor, report
        self._progress = Progress(nest.options, monitor)
        self._random = np.random.default_rng(seed)
        self._bounds: list[float] = []
        self._costs: list[float] = []
        self._most = _MIPS if nest.integer else _SOLVES
        nodes = sum(accumulate((float(len(own)) for own in nest.chances), mul))
        #: Whether the tree may be small enough to evaluate, and the solves after which it is next.
        self._evaluable, self._due = nodes <= self._most or nest.discrete, 0.0
        #: Whether the value in `progress` is that of today's policy.
        self._is_valued = False
        self._finest = math.inf
        #: The iteration before which no stall counts; and the bound and the number of feasibility
        #: cuts at the last stall that was refuted.
        self._fresh_start, self._refuted = 0, (-math.inf, 0)
        self._simulation = Simulation(nest, self._random)
        #: The best policy that has been evaluated on the whole tree.
        self._best: _Evaluated | None = None
        #: The stage, the outcome and the state of a dead end in the last evaluation.
        self._dead_end: tuple[Stage, int, Floats] | None = None
        self._eased = False

    @property
    def has_dead_ends(self) -> bool:
        """Whether the last evaluation or simulation met a state that a stage cannot take."""
        return self._dead_end is not None or bool(self._simulation.dead_ends)

    def run(self) -> None:
        """Fill the report. Raises `NoLowerBound` if the model is infeasible or unbounded."""
        report, nest, monitor = self._report, self._nest, self._monitor
        try:
            self._train()
        except Trouble as trouble:
            if isinstance(trouble, NoLowerBound) and self._progress.bound == -math.inf:
                raise
            report.status, report.message = "failed", f"The solve cannot go on: {trouble}."
        if self._best is not None:
            self._restore(self._best)
        if self._progress.contradicted:
            self._progress.forget_bound()
            report.status, report.message = "failed", "A cut removed a feasible solution."
        elif self._progress.closed:
            report.status, report.message = "optimal", ""
        elif report.status == "infeasible":
            monitor.bounds(-math.inf, math.inf)
        elif report.status == "time_limit" or (report.status == "stalled" and not report.proved):
            if report.proved:  # any paths so far may be of another policy than the one kept
                self._simulation = Simulation(nest, self._random)
            with monitor.phase("simulate"), suppress(Trouble, Stopped):
                self._simulate()
            remark = self._summary()
            report.message += "" if report.proved else remark
        report.block_solves = nest.solves

    def _train(self) -> None:
        """Set the status and its message. Under a limit, time is kept for the last simulation."""
        report, nest, clock = self._report, self._nest, self._monitor.clock
        if clock.limit < math.inf:
            left = clock.remaining()
            nest.use(clock.within(max(left - _RESERVE * clock.limit, left / 2)))
        try:
            report.status = self._iterate()
        except Stopped:
            report.status = "interrupted" if clock.interrupted else "time_limit"
            cause = "An interrupt" if clock.interrupted else "The time limit"
            done = counted(report.iterations, "iteration")
            report.message = f"{cause} ended the training after {done}."
        finally:
            nest.use(clock)
        if report.status == "time_limit":
            with self._monitor.phase("evaluate"), suppress(Stopped):
                self._use_last_cuts()
        if report.status == "infeasible":
            report.message = "Whatever is decided, some stage is infeasible in some outcome."
            with suppress(Trouble, Stopped):
                report.message = causes.infeasibility(nest)

    def _use_last_cuts(self) -> None:
        """The time limit may have come between a cut and its use."""
        if not self._prove():
            self._report.status = "infeasible"
        elif self._best is not None and not self._is_valued:
            self._evaluate()

    def _prove(self) -> bool:
        """Raise the bound to the first stage's. Returns whether that stage is feasible."""
        bound = self._nest.bound()
        if self._nest.stages[0].eased != self._eased:  # earlier bounds were of stricter rows
            self._eased = True
            self._progress.forget_bound()
        self._progress.prove(bound)
        return bound < math.inf

    def _iterate(self) -> str:
        """Run the passes, and return the status. Training is *stuck* when no cut is left."""
        nest, progress, monitor = self._nest, self._progress, self._monitor
        paths: list[list[Floats]] = []
        while True:
            nest.compile_if_due()
            with monitor.phase("forward"):
                checked, paths = bool(paths), paths + self._sample()
            with monitor.phase("backward"):
                current, self._is_valued = self._is_valued, False
                gained = nest.backward(paths)
                self._is_valued = current and not gained
                if not self._prove():
                    return "infeasible"
                self._end_iteration()
            if nest.waiting:
                self._add_cut_kind(gained)
                paths = []
                continue
            stalled, stuck, paths = self._stalled(), False, []
            due = not gained or stalled or (nest.solves >= self._due and self._is_slow())
            if self._evaluable and checked and not gained and not self._tighten_tolerance():
                stuck = True
            elif self._evaluable and due:
                with monitor.phase("evaluate"):
                    paths = self._evaluate()
                if progress.closed:
                    return "optimal"
                stuck = self._evaluable and not paths and not self._tighten_tolerance()
            if stuck and progress.blurred:
                return "optimal"
            if stalled and not stuck:
                if self._evaluable:
                    stalled = not (nest.exact and (nest.narrow or self._best is None))
                else:
                    stalled = not (paths := self._refuting_paths())
            if stuck or stalled:
                if not self._add_digits():
                    return self._give_up(stuck)
                paths = []

    def _add_cut_kind(self, gained: bool) -> None:
        """Dearer cuts join once the others gain little, or have had their share of a limit."""
        nest, clock, bounds = self._nest, self._monitor.clock, self._bounds[self._fresh_start :]
        slow = len(bounds) > _PATIENCE / 2 and bounds[-1] - bounds[-5] <= _SLOW * (
            bounds[-1] - bounds[len(bounds) // 4]
        )
        if slow or not gained or clock.elapsed() > clock.limit / (2 * len(nest.waiting) + 1):
            nest.kinds.append(nest.waiting.pop(0))
            self._fresh_start = len(self._bounds)

    def _add_digits(self) -> bool:
        """Go on with digits for more states, unless a simulation has found no gap to close."""
        nest = self._nest
        if self._simulation.costs or nest.exact or not nest.add_digits():
            return False
        self._fresh_start, self._refuted = len(self._bounds), (-math.inf, 0)
        self._is_valued, self._finest = False, math.inf
        self._evaluable = self._evaluable or nest.discrete
        return True

    def _sample(self) -> list[list[Floats]]:
        """The forward pass: random paths under the policy, and under its relaxation."""
        nest, paths = self._nest, []
        for _ in range(min(1 + self._report.iterations // 2, _PATHS)):
            picks = draw(nest, self._random)
            if nest.integer:
                paths.append(nest.forward(picks, relaxed=True)[0])
            if not nest.waiting:
                path, steps = nest.forward(picks)
                paths.append(path)
                if len(steps) == len(picks) and (cost := sum(s.cost for s in steps)) > -math.inf:
                    self._costs.append(cost)
                    self._progress.magnitude = sum(abs(step.cost) for step in steps)
        return paths

    def _end_iteration(self) -> None:
        nest, report, bound = self._nest, self._report, self._progress.bound
        self._bounds.append(bound)
        allowed = self._progress.allowed(bound if math.isfinite(bound) else 0.0)
        nest.tolerance = min(0.1 * allowed / len(nest.stages), self._finest)
        report.iterations += 1
        report.cuts, report.block_solves = sum(len(s.future.pool) for s in nest.stages), nest.solves
        self._monitor.record()

    def _evaluate(self) -> list[list[Floats]]:
        """Value the policy on the whole tree, and return the paths that need cuts most."""
        nest, began = self._nest, self._nest.solves
        valued = nest.value(self._most)
        self._evaluable = valued is not None
        self._due = 2 * nest.solves - began
        if valued is None:
            return []
        self._is_valued, magnitude = True, self._progress.magnitude
        self._progress.attain(valued.value, magnitude)
        if valued.value < math.inf and (self._best is None or valued.value <= self._best.value):
            stages = [(s, CostToGo.of(s.future.floor, *s.future.cuts())) for s in nest.stages]
            self._best = _Evaluated(valued.value, magnitude, stages, valued.steps)
        ends = (
            (stage, steps.index(None), stage.entering.state(np.frombuffer(links)))
            for stage, level in zip(nest.stages, valued.steps, strict=True)
            for links, steps in level.items()
            if None in steps
        )
        self._dead_end = next(ends, None)
        self._monitor.record()
        return valued.paths

    def _restore(self, best: _Evaluated) -> None:
        """More cuts can make a policy worse. The best one is kept, with the steps of its proof."""
        nest, report = self._nest, self._report
        if not self._is_valued or self._progress.objective > best.value:
            nest.stages = [stage for stage, _ in best.stages]
            for stage, future in best.stages:
                stage.future = future
            nest.use(nest.clock)
        self._progress.attain(best.value, best.magnitude)
        nest.proved, report.proved = best.steps, True

    def _is_slow(self) -> bool:
        """Whether the last iterations gained so little that an evaluation may end the solve."""
        bounds = self._bounds
        return len(bounds) > 2 and bounds[-1] - bounds[-3] <= self._progress.allowed(bounds[-1])

    def _tighten_tolerance(self) -> bool:
        """Ask more of the MIPs and the cuts, if more can be asked."""
        if self._finest <= PRECISION:
            return False
        self._finest = self._nest.tolerance = self._nest.tolerance / 1000
        return True

    def _give_up(self, stuck: bool) -> str:
        """The status of a training whose gap stays open. Sets its message."""
        nest, report, status = self._nest, self._report, "stalled"
        cause = causes.inexact_state(nest)
        if not self._evaluable:
            words = "The bound has stopped rising, and the tree is too large to prove a gap on."
        elif self._best is None and self._dead_end is not None:
            status = "failed" if stuck else status
            words = f"No cut rules out a dead end. {causes.dead_end(*self._dead_end, nest.clock)}"
            cause = f"{cause} Or give the stage a way out at a price." if cause else ""
        elif stuck or not nest.exact:
            words = "No cut closes the rest of the gap."
            cause = cause or "The solvers' tolerances leave it: allow a wider gap, or rescale."
        else:
            words = "The bound has stopped rising: exact cuts gain little on wide integer states."
        report.message = f"{words} {cause}".strip()
        return status

    def _stalled(self) -> bool:
        bounds = self._bounds
        back = max(_PATIENCE, len(bounds) // 3)
        if len(bounds) <= max(back, self._fresh_start + _PATIENCE):
            return False
        return (
            math.isfinite(old := bounds[-1 - back]) and bounds[-1] - old <= self._negligible_gain()
        )

    def _negligible_gain(self) -> float:
        error = 2 * np.std(self._costs[len(self._costs) // 2 :] or [0.0]) / math.sqrt(_SIMULATED)
        allowed = self._progress.allowed(self._progress.bound)
        return allowed if self._evaluable else max(allowed, _FAINT * float(error))

    def _refuting_paths(self) -> list[list[Floats]]:
        """The dearest paths of a simulation that refutes a stall. The passes have missed them."""
        bound, nest = self._progress.bound, self._nest
        cuts = sum(int(stage.future.pool.feasibility.sum()) for stage in nest.stages)
        if bound - self._refuted[0] <= self._negligible_gain() and cuts == self._refuted[1]:
            return []  # the last ones gained nothing
        simulation = self._simulation

        def refuted() -> bool:
            low = simulation.mean()[1].ends[0] / nest.unit
            gap = low > bound + self._progress.allowed(bound)
            return bool(nest.risk.weight or simulation.dead_ends) or gap

        with self._monitor.phase("simulate"):
            self._simulate(refuted)
        if not refuted():
            return []
        self._fresh_start, self._refuted = len(self._bounds), (bound, cuts)
        self._simulation = Simulation(nest, self._random)
        return [simulation.paths[k] for k in np.argsort(simulation.costs)[-_DEAREST:]]

    def _simulate(self, enough: Callable[[], bool] = bool) -> None:
        nest, costs = self._nest, self._simulation.costs
        most = (1 + _RESERVE) * nest.solves if nest.integer else math.inf
        while len(costs) < _SIMULATED and (len(costs) < _LOOK or nest.solves < most):
            self._simulation.add_path()
            if len(costs) % _LOOK == 0 and enough():
                break

    def _summary(self) -> str:
        """Put the simulation into the report, and return what the message must add."""
        nest, report, simulation = self._nest, self._report, self._simulation
        if simulation.dead_ends:
            t, outcome, links = simulation.dead_ends[0]
            stage, count = nest.stages[t], len(simulation.dead_ends)
            words = f" The policy meets a dead end on {count} of {len(simulation.costs)} paths."
            with suppress(Trouble):
                words += " " + causes.dead_end(stage, outcome, stage.entering.state(links), Clock())
            return words
        if not simulation.costs:
            return " No path could be simulated in the time that was left."
        mean, found = simulation.mean()
        if found.ends != UNKNOWN:
            report.interval = in_sense(found.ends, self._monitor.sense)
        # A mean says nothing of the distance to a bound on the risk.
        if not nest.risk.weight and not report.proved:
            report.objective = self._monitor.in_sense(mean / nest.unit)
        return f" {found.message}".rstrip()

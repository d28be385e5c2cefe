"""Forward and backward passes, until the gap is met, the bound stalls or a limit is reached."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.intervals import UNKNOWN, in_sense
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import PRECISION
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.multistage import causes
from pyomo_isparse.multistage.evaluation import evaluate
from pyomo_isparse.multistage.future import CostToGo, HeldCuts
from pyomo_isparse.multistage.nest import Choices, Nest, Trail
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.simulation import CHECKED, Simulation, draw
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.unbounded import NoLowerBound
from pyomo_isparse.multistage.whole_tree import solve_whole_tree
from pyomo_isparse.reporting.display import counted, percent
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.report import relative_gap

#: Paths in an iteration, at the most. They share the work of setting up each stage's blocks.
_PATHS = 16
#: A tree is evaluated if that takes at most so many solves; or, with integers, the second number.
_SOLVES, _MIPS = 100_000, 5_000
#: The last simulation has up to this many paths, in about that share of the solves or the time.
_SIMULATED, _RESERVE = 2000, 0.15
#: A simulation can show a gap with the first number of paths, and the lack of one with the second.
_GLANCE, _LOOK = 50, 200
#: This many of a simulation's dearest paths get cuts.
_DEAREST = 30
#: Between two tests of the gap, the solves grow by the factor that it missed, within these limits.
_WAIT = 1.1, 4.0
#: The bound has stalled if the last third of the iterations, and at least this many, gained less
#: than the gap that is allowed, or than this share of the simulation's error.
_PATIENCE, _FAINT = 10, 0.05
#: A kind of cuts is slow if four iterations give this share of what most of its time has given.
_SLOW = 0.03


class _Evaluated(NamedTuple):
    """A policy's value on the whole tree, and all that is needed to go back to that policy."""

    value: float
    magnitude: float
    stages: list[tuple[Stage, Sequence[HeldCuts]]]
    choices: Choices


class Training:
    """Stochastic dual dynamic programming: it adds cuts to `nest`, and judges the policy.

    `report` may hold the bound and the counts of an earlier training, from which this one goes on.
    """

    def __init__(
        self,
        nest: Nest,
        monitor: Monitor,
        report: PolicyReport,
        seed: int,
        iterations: int | None = None,
    ) -> None:
        self._nest, self._monitor, self._report, graph = nest, monitor, report, nest.graph
        self._progress = Progress(nest.workers.options, monitor)
        if report.bound is not None:
            self._progress.prove(monitor.sense * report.bound / monitor.unit)
        # Simulations have random numbers of their own, so that they never change the passes.
        self._random, self._sampling = (
            np.random.default_rng([seed, report.iterations, stream]) for stream in (0, 1)
        )
        self._last = math.inf if iterations is None else report.iterations + iterations
        self._solved_before = report.block_solves - nest.solves
        self._bounds: list[float] = []
        self._costs: list[float] = []
        self._most = _MIPS if nest.integer else _SOLVES
        self._is_small = graph.nodes <= self._most
        #: Whether the tree may be small enough to evaluate, and the solves after which it is next.
        self._evaluable, self._due = self._is_small or nest.discrete, 0.0
        self._is_averse = any(risk.weight for risk in graph.risks)
        #: The solves after which a simulation next tests the gap. It waits until it is cheap.
        self._next_test = nest.solves + _LOOK * (1 + CHECKED) * graph.length
        #: Whether the value in `progress` is that of today's policy.
        self._is_valued = False
        self._finest = math.inf
        #: The iteration before which no stall counts; and the bound and the number of feasibility
        #: cuts at the last stall that was refuted.
        self._fresh_start, self._refuted = 0, (-math.inf, 0)
        self._simulation = Simulation(nest, self._sampling)
        #: The best policy that has been evaluated on the whole tree.
        self._best: _Evaluated | None = None
        #: The stage, the outcome and the state of a dead end in the last evaluation.
        self._dead_end: tuple[Stage, int, Floats] | None = None
        self._eased, nest.proved = nest.stages[0].eased, []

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
        elif report.status not in ("failed", "interrupted"):
            self._estimate()
        report.block_solves = self._solved_before + nest.solves

    def _estimate(self) -> None:
        """Give the report the simulated mean of a policy whose gap is not proved closed."""
        report = self._report
        if report.proved:
            if report.status == "stalled":
                return
            self._simulation = Simulation(self._nest, self._sampling)  # it was of another policy
        if report.status != "converged":
            with self._monitor.phase("simulate"), suppress(Trouble, Stopped):
                self._simulate(frugal=report.status == "iteration_limit")
        remark = self._summary()
        report.message += "" if report.proved else remark

    def _train(self) -> None:
        """Set the status and its message. Under a limit, time is kept for the last simulation."""
        report, nest, clock = self._report, self._nest, self._monitor.clock
        workers = nest.workers
        if clock.limit < math.inf:
            left = clock.remaining()
            nest.use(workers.under(clock.within(max(left - _RESERVE * clock.limit, left / 2))))
        try:
            report.status = self._iterate()
        except Stopped:
            report.status = "interrupted" if clock.interrupted else "time_limit"
            cause = "An interrupt" if clock.interrupted else "The time limit"
            done = counted(report.iterations, "iteration")
            report.message = f"{cause} ended the training after {done}."
        finally:
            nest.use(workers)
        with self._monitor.phase("evaluate"), suppress(Stopped):
            self._use_last_cuts()
        if report.status == "infeasible":
            report.message = "Whatever is decided, some stage is infeasible in some outcome."
            with suppress(Trouble, Stopped):
                report.message = causes.infeasibility(nest)

    def _use_last_cuts(self) -> None:
        """Value the final policy, where that may prove something."""
        report, nest = self._report, self._nest
        if report.status == "time_limit":  # it may have come between a cut and its use
            if not self._prove():
                report.status = "infeasible"
            elif self._best is not None and not self._is_valued:
                self._evaluate()
        elif report.status == "iteration_limit" and self._evaluable and not self._is_valued:
            self._evaluate()
        elif report.status in ("stalled", "converged") and nest.graph.cycle and not self._evaluable:
            # A policy that has settled may go round a few states for ever.
            self._most = min(self._most, int(_RESERVE * nest.solves))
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
        trails: list[Trail] = []
        solves = nest.graph.length * np.mean([len(stage.outcomes) for stage in nest.stages])
        while self._report.iterations < self._last:
            nest.compile_if_due(solves)
            with monitor.phase("forward"):
                checked, trails = bool(trails), trails + self._sample()
            with monitor.phase("backward"):
                current, self._is_valued = self._is_valued, False
                gained = nest.backward(trails)
                self._is_valued = current and not gained
                if not self._prove():
                    return "infeasible"
                self._end_iteration()
            if nest.waiting:
                self._add_cut_kind(gained)
                trails = []
                continue
            if self._meets_gap():
                return "converged"
            stalled, stuck, trails = self._stalled(), False, []
            due = not gained or stalled or (nest.solves >= self._due and self._is_slow())
            if self._evaluable and checked and not gained and not self._tighten_tolerance():
                stuck = True
            elif self._evaluable and due:
                with monitor.phase("evaluate"):
                    trails = self._evaluate()
                if progress.closed:
                    return "optimal"
                stuck = self._evaluable and not trails and not self._tighten_tolerance()
            if stuck and progress.blurred:
                return "optimal"
            if stalled and not stuck:
                if self._evaluable:
                    stalled = not (nest.exact and (nest.narrow or self._best is None))
                else:
                    stalled = not (trails := self._refuting_paths())
            if stuck or stalled:
                if not self._add_digits():
                    return self._give_up(stuck)
                trails = []
        done = counted(self._report.iterations, "iteration")
        self._report.message = f"The iteration limit ended the training after {done}."
        return "iteration_limit"

    def _meets_gap(self) -> bool:
        """Whether simulation shows the policy's mean within the allowed gap of the bound.

        A sample that is watched as it grows passes too easily, so a fresh one must confirm it.
        """
        nest, bound = self._nest, self._progress.bound
        if self._is_small or self._is_averse or nest.solves < self._next_test or bound == -math.inf:
            return False

        def shares() -> tuple[float, ...]:
            """The interval's low end, the mean and the high end, as shares of the allowed gap."""
            mean, ((low, high), *_) = self._simulation.mean()
            allowed = self._progress.allowed(mean / nest.unit if math.isfinite(mean) else 0.0)
            return tuple((end / nest.unit - bound) / allowed for end in (low, mean, high))

        def is_settled() -> bool:
            low, mean, high = shares()
            return low > 1 or (len(self._simulation.costs) >= _LOOK and not mean <= 1 < high)

        began = nest.solves
        with self._monitor.phase("simulate"):
            self._simulation = Simulation(nest, self._sampling)
            self._simulate(is_settled)
            if shares()[2] <= 1:
                count, self._simulation = (
                    len(self._simulation.costs),
                    Simulation(nest, self._sampling),
                )
                self._simulate(lambda: len(self._simulation.costs) >= 2 * count)
        if (found := shares())[2] <= 1:
            self._report.message = (
                "The gap that was asked for is met: with 95% confidence, the policy's mean is "
                f"within {percent(self._relative(found[2]))} of the bound."
            )
            return True
        wait = min(max(found[1], _WAIT[0]), _WAIT[1]) if math.isfinite(found[1]) else _WAIT[1]
        self._next_test = max(wait * nest.solves, nest.solves + 3 * (nest.solves - began))
        self._simulation = Simulation(nest, self._sampling)
        return False

    def _relative(self, share: float) -> float:
        """A share of the allowed gap, relative to the simulated mean."""
        mean = self._simulation.mean()[0] / self._nest.unit
        return relative_gap(mean, mean - max(share, 0.0) * self._progress.allowed(mean))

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
        if len(self._simulation.costs) or nest.exact or not nest.add_digits():
            return False
        self._fresh_start, self._refuted = len(self._bounds), (-math.inf, 0)
        self._is_valued, self._finest = False, math.inf
        self._evaluable = self._evaluable or nest.discrete
        return True

    def _sample(self) -> list[Trail]:
        """The forward pass: random paths under the policy, and under its relaxation."""
        nest, count = self._nest, min(1 + self._report.iterations // 2, _PATHS)
        drawn, trails = draw(nest.graph, count, self._random), []
        if nest.integer:
            trails.append([leg.points for leg in nest.walk(drawn, relaxed=True)])
        if not nest.waiting:
            legs = list(nest.walk(drawn))
            trails.append([leg.points for leg in legs])
            paths = np.concatenate([leg.paths for leg in legs])
            costs = np.concatenate([leg.steps.costs for leg in legs])
            sizes = np.bincount(paths, np.abs(costs))
            for path in np.flatnonzero(sizes < math.inf)[-1:]:
                self._progress.magnitude = float(sizes[path])
            self._costs += np.bincount(paths, costs)[sizes < math.inf].tolist()
        return trails

    def _end_iteration(self) -> None:
        nest, report, bound = self._nest, self._report, self._progress.bound
        self._bounds.append(bound)
        allowed = self._progress.allowed(bound if math.isfinite(bound) else 0.0)
        nest.tolerance = min(0.1 * allowed / nest.graph.length, self._finest)
        report.iterations += 1
        report.cuts = sum(len(future.pool) for future in nest.futures)
        report.block_solves = self._solved_before + nest.solves
        self._monitor.record()

    def _evaluate(self) -> list[Trail]:
        """Value the policy on the whole tree, and return the paths that need cuts most."""
        nest, began = self._nest, self._nest.solves
        valued = evaluate(nest, self._most)
        self._evaluable = valued is not None
        self._due = 2 * nest.solves - began
        if valued is None:
            return []
        self._is_valued, magnitude = True, self._progress.magnitude
        self._progress.attain(valued.value, magnitude)
        # Of two policies that are as good, the later has more cuts, and so better duals.
        best = math.inf if self._best is None else self._best.value
        if valued.value < math.inf and valued.value <= best + PRECISION * (abs(best) + magnitude):
            stages = [(stage, stage.held()) for stage in nest.stages]
            self._best = _Evaluated(valued.value, magnitude, stages, valued.choices)
        self._dead_end = None
        if valued.dead_end is not None:
            stage = nest.stages[valued.dead_end[0]]
            self._dead_end = stage, valued.dead_end[1], stage.entering.state(valued.dead_end[2])
        self._monitor.record()
        return [valued.trail] if valued.trail else []

    def _restore(self, best: _Evaluated) -> None:
        """More cuts can make a policy worse. The best is kept, with the choices of its proof."""
        nest, report = self._nest, self._report
        if not self._is_valued or self._progress.objective > best.value:
            nest.stages = [stage for stage, _ in best.stages]
            for stage, held in best.stages:
                stage.futures[:] = [CostToGo.of(*cuts[:4]) for cuts in held]
            nest.use(nest.workers)
        self._progress.attain(best.value, best.magnitude)
        nest.proved, report.proved = best.choices, True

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
        if self._is_small and self._best is None and self._dead_end is not None:
            with self._monitor.phase("evaluate"):
                nest.proved, bound = solve_whole_tree(nest)
                if bound == math.inf:
                    return "infeasible"
                self._progress.prove(bound)
                self._evaluate()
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
        allowed, faint = self._progress.allowed(self._progress.bound), _FAINT * float(error)
        if self._evaluable or self._is_averse:
            return allowed if self._evaluable else max(allowed, faint)
        # A gap that simulation can show is pursued for as long as the gains count against it.
        return _FAINT * allowed if allowed > faint else faint

    def _refuting_paths(self) -> list[Trail]:
        """The dearest paths of a simulation that refutes a stall. The passes have missed them."""
        bound, nest = self._progress.bound, self._nest
        cuts = sum(int(future.pool.feasibility.sum()) for future in nest.futures)
        if bound - self._refuted[0] <= self._negligible_gain() and cuts == self._refuted[1]:
            return []  # the last ones gained nothing
        simulation = self._simulation

        def refuted() -> bool:
            low = simulation.mean()[1].ends[0] / nest.unit
            gap = low > bound + self._progress.allowed(bound)
            return self._is_averse or bool(simulation.dead_ends) or gap

        with self._monitor.phase("simulate"):
            self._simulate(lambda: len(simulation.costs) >= _LOOK and refuted())
        if not refuted():
            return []
        self._fresh_start, self._refuted = len(self._bounds), (bound, cuts)
        self._simulation = Simulation(nest, self._sampling)
        return simulation.dearest(_DEAREST)

    def _simulate(self, enough: Callable[[], bool] = bool, frugal: bool = False) -> None:
        """Add paths. A `frugal` simulation, and one with integers, takes a share of the solves."""
        nest, simulation = self._nest, self._simulation
        most = (1 + _RESERVE) * nest.solves if nest.integer or frugal else math.inf
        while (done := len(simulation.costs)) < _SIMULATED and (done < _LOOK or nest.solves < most):
            nest.compile_if_due()
            # A batch that the clock ends is lost, so slow ones are small.
            quick = all(stage.is_packed for stage in nest.stages)
            count = max(_GLANCE, done // 2) if quick else max(2, done // 4)
            simulation.add_paths(min(count, _SIMULATED - done))
            if len(simulation.costs) >= _GLANCE and enough():
                break

    def _summary(self) -> str:
        """Put the simulation into the report, and return what the message must add."""
        nest, report, simulation = self._nest, self._report, self._simulation
        if simulation.dead_ends:
            t, outcome, links = next(iter(simulation.dead_ends.values()))
            stage, count = nest.stages[t], len(simulation.dead_ends)
            words = f" The policy meets a dead end on {count} of {len(simulation.costs)} paths."
            with suppress(Trouble):
                words += " " + causes.dead_end(stage, outcome, stage.entering.state(links), Clock())
            return words
        if not len(simulation.costs):
            return " No path could be simulated in the time that was left."
        mean, found = simulation.mean()
        if found.ends != UNKNOWN:
            report.interval = in_sense(found.ends, self._monitor.sense)
        # A mean says nothing of the distance to a bound on the risk.
        if not self._is_averse and not report.proved:
            report.objective = self._monitor.in_sense(mean / nest.unit)
        return f" {found.message}".rstrip()

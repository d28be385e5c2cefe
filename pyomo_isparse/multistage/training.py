"""Forward and backward passes, until a gap is proved or the bound stalls."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_isparse.algorithm.progress import Progress
from pyomo_isparse.backends.base import Trouble, Unbounded
from pyomo_isparse.clock import Stopped
from pyomo_isparse.intervals import in_sense, interval
from pyomo_isparse.multistage.future import Future
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.stage import Step
from pyomo_isparse.problem import Floats, Status
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.tolerances import PRECISION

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
_UNBOUNDED = "Unless it is infeasible, the model is unbounded: {}. Bound its variables."


class Training:
    def __init__(self, nest: Nest, monitor: Monitor, report: PolicyReport, seed: int) -> None:
        self._nest, self._monitor, self._report = nest, monitor, report
        self._progress = Progress(nest.options, monitor)
        self._random = np.random.default_rng(seed)
        self._bounds: list[float] = []
        self._costs: list[float] = []
        self._most = _MIPS if nest.integer else _SOLVES
        self._size = float(_sizes(nest).sum())
        #: Whether the tree may be small enough to evaluate, and the solves after which it is next.
        self._small, self._due = self._size <= self._most or nest.discrete, 0.0
        #: Whether the value in `progress` is that of today's policy.
        self._current = False
        self._steps: list[dict[bytes, list[Step | None]]] = []
        self._finest = math.inf
        #: The iteration before which no stall counts, and the bound at the last one refuted.
        self._doubted = 0, -math.inf
        self._simulated: list[float] = []
        #: The least value that a policy has had on the whole tree, and its cuts.
        self._best: tuple[float, list[Future]] = math.inf, []

    def run(self) -> None:
        report, monitor = self._report, self._monitor
        try:
            report.status = self._iterate()
        except Stopped as stop:
            report.status = stop.status.value
        except Unbounded as trouble:
            report.status, report.message = "unbounded", _UNBOUNDED.format(trouble)
        except Trouble as trouble:
            report.status, report.message = "failed", f"The solve cannot go on: {trouble}."
        if self._progress.contradicted:
            self._progress.forget_bound()
            report.status, report.message = "failed", "A cut removed a feasible solution."
        if report.status in ("infeasible", "unbounded"):
            monitor.bounds(-math.inf, math.inf)
        elif report.status != "optimal":
            with monitor.phase("evaluate"), suppress(Trouble, Stopped):
                self._go_back()
        report.proved = self._current and report.objective is not None
        if report.proved:
            self._nest.proved = self._steps
        else:
            report.objective = None
            if report.status in ("stalled", "time_limit") and report.bound is not None:
                with monitor.phase("simulate"), suppress(Trouble, Stopped):
                    self._simulate()
                self._summarise()
        report.block_solves = self._nest.solves

    def _iterate(self) -> str:
        nest, progress, monitor = self._nest, self._progress, self._monitor
        paths: list[list[Floats]] = []
        while True:
            nest.warm()
            with monitor.phase("forward"):
                checked, paths = bool(paths), paths + self._sample()
            with monitor.phase("backward"):
                current, self._current = self._current, False
                news = nest.backward(paths)
                self._current = current and not news
                progress.prove(nest.bound())
                if progress.bound == math.inf:
                    return "infeasible"
                self._end_iteration()
            if nest.waiting:
                self._escalate(news)
                self._hurry()
                paths = []
                continue
            stalled, paths = self._stalled(), []
            if self._small and (
                not news or stalled or (nest.solves >= self._due and self._is_slow())
            ):
                if checked and not news and not self._sharpen():
                    return self._stuck()
                with monitor.phase("evaluate"):
                    paths = self._evaluate()
                if progress.closed:
                    return "optimal"
                if self._small and not paths and not self._sharpen():
                    return self._stuck()
            if stalled and self._small and not nest.converges:
                return "stalled"
            if stalled and not self._small and not (paths := self._doubts()):
                return "stalled"
            self._hurry()

    def _hurry(self) -> None:
        """Under a limit, time is kept for the last simulation."""
        clock = self._monitor.clock
        if clock.elapsed() > (1 - _RESERVE) * clock.limit and not self._current:
            raise Stopped(Status.TIME_LIMIT)

    def _escalate(self, news: bool) -> None:
        """Dearer cuts join once the others gain little, or have had their share of a limit."""
        nest, clock, bounds = self._nest, self._monitor.clock, self._bounds[self._doubted[0] :]
        slow = len(bounds) > _PATIENCE / 2 and bounds[-1] - bounds[-5] <= _SLOW * (
            bounds[-1] - bounds[len(bounds) // 4]
        )
        if slow or not news or clock.elapsed() > clock.limit / (2 * len(nest.waiting) + 1):
            nest.kinds.append(nest.waiting.pop(0))
            self._doubted = len(self._bounds), -math.inf

    def _sample(self) -> list[list[Floats]]:
        nest, paths = self._nest, []
        for _ in range(min(1 + self._report.iterations // 2, _PATHS)):
            picks = draw(nest, self._random)
            if nest.integer:
                paths.append(nest.forward(picks, relaxed=True)[0])
            if not nest.waiting:
                path, steps = nest.forward(picks)
                paths.append(path)
                if len(steps) == len(picks):
                    self._costs.append(sum(step.cost for step in steps))
                    self._progress.magnitude = sum(abs(step.cost) for step in steps)
        return paths

    def _end_iteration(self) -> None:
        nest, report, bound = self._nest, self._report, self._progress.bound
        self._bounds.append(bound)
        allowed = self._progress.allowed(bound if math.isfinite(bound) else 0.0)
        nest.tolerance = min(0.1 * allowed / len(nest.stages), self._finest)
        report.iterations += 1
        report.cuts, report.block_solves = sum(len(s.future) for s in nest.stages), nest.solves
        self._monitor.record()

    def _evaluate(self) -> list[list[Floats]]:
        nest, began = self._nest, self._nest.solves
        valued = nest.value(self._most)
        self._small = valued is not None
        self._due = 2 * nest.solves - began
        if valued is None:
            return []
        self._current, self._steps = True, valued.steps
        self._progress.attain(valued.value, self._progress.magnitude)
        if valued.value < self._best[0]:
            self._best = valued.value, [stage.future.copy() for stage in nest.stages]
        self._monitor.record()
        return valued.paths

    def _go_back(self) -> None:
        """More cuts can make a policy worse. The best one is evaluated again, as ties may shift."""
        value, futures = self._best
        if futures and not (self._current and self._progress.objective <= value):
            for stage, future in zip(self._nest.stages, futures, strict=True):
                stage.future = future
            self._nest.use(self._nest.clock)
            self._current = False
            self._evaluate()

    def _is_slow(self) -> bool:
        """Whether the last iterations gained so little that an evaluation may end the solve."""
        bounds = self._bounds
        return len(bounds) > 2 and bounds[-1] - bounds[-3] <= self._progress.allowed(bounds[-1])

    def _sharpen(self) -> bool:
        """Ask more of the MIPs and the cuts, if more can be asked."""
        if self._finest <= PRECISION:
            return False
        self._finest = self._nest.tolerance = self._nest.tolerance / 1000
        return True

    def _stuck(self) -> str:
        if self._progress.blurred:
            return "optimal"
        if self._progress.objective == math.inf:
            raise Trouble(
                "a stage with integers is infeasible at a continuous state that no cut can rule "
                "out. Make the state a bounded integer, or give the stage a way out at a price"
            )
        self._report.message = "No cut closes the rest of the gap."
        return "stalled"

    def _stalled(self) -> bool:
        bounds = self._bounds
        back = max(_PATIENCE, len(bounds) // 3)
        if len(bounds) <= max(back, self._doubted[0] + _PATIENCE) or not math.isfinite(
            bounds[-1 - back]
        ):
            return False
        return bounds[-1] - bounds[-1 - back] <= self._faint()

    def _faint(self) -> float:
        error = 2 * np.std(self._costs[len(self._costs) // 2 :] or [0.0]) / math.sqrt(_SIMULATED)
        allowed = self._progress.allowed(self._progress.bound)
        return allowed if self._small else max(allowed, _FAINT * float(error))

    def _doubts(self) -> list[list[Floats]]:
        """The dearest paths of a simulation that refutes a stall. The passes have missed them."""
        bound, nest = self._progress.bound, self._nest
        if bound - self._doubted[1] <= self._faint():
            return []  # the last ones gained nothing

        def refuted(costs: list[float]) -> bool:
            low = math.inf if math.inf in costs else interval(np.array(costs), 0.95)[0]
            return bool(nest.risk.weight) or low > bound + self._progress.allowed(bound)

        with self._monitor.phase("simulate"):
            paths = self._simulate(refuted)
        if not refuted(self._simulated):
            return []
        dearest = np.argsort(self._simulated)[-_DEAREST:]
        self._doubted, self._simulated = (len(self._bounds), bound), []
        return [paths[k] for k in dearest]

    def _simulate(
        self, enough: Callable[[list[float]], bool] = lambda _: False
    ) -> list[list[Floats]]:
        """The paths. Their costs are added to `_simulated`."""
        nest, costs, paths = self._nest, self._simulated, []
        most = (1 + _RESERVE) * nest.solves if nest.integer else math.inf
        while len(costs) < _SIMULATED and (len(costs) < _LOOK or nest.solves < most):
            path, steps = nest.forward(draw(nest, self._random))
            paths.append(path)
            costs.append(sum(s.cost for s in steps) if len(steps) == len(path) else math.inf)
            if len(costs) % _LOOK == 0 and enough(costs):
                break
        return paths

    def _summarise(self) -> None:
        nest, report, monitor, costs = self._nest, self._report, self._monitor, self._simulated
        if math.inf in costs:
            report.message = (
                f"The policy meets a dead end on {costs.count(math.inf)} of {len(costs)} paths."
            )
        elif len(costs) > 1:
            report.interval = in_sense(
                interval(monitor.unit * np.array(costs), 0.95), monitor.sense
            )
            if not nest.risk.weight:  # a mean says nothing of the distance to a bound on the risk
                report.objective = monitor.in_sense(float(np.mean(costs)))


def draw(nest: Nest, random: np.random.Generator) -> list[int]:
    """An outcome for each stage."""
    shares = random.random(len(nest.stages))
    ends = [np.cumsum(stage.chances) for stage in nest.stages]
    return [
        int(np.searchsorted(e, share * e[-1], "right"))
        for e, share in zip(ends, shares, strict=True)
    ]


def _sizes(nest: Nest) -> np.ndarray:
    """The nodes of the tree in each stage."""
    with np.errstate(over="ignore"):
        return np.cumprod([float(len(stage.chances)) for stage in nest.stages])

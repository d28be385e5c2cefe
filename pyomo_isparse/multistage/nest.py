"""All stages, and the passes through them. Costs here minimise, in the scaled unit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import BLUR, INTEGRALITY
from pyomo_isparse.kernels.blocks import solve_blocks
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.multistage.backward import OutcomePlanes
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.implied import implied_ranges
from pyomo_isparse.multistage.reading import Outcome
from pyomo_isparse.multistage.rounding import snapped_state, with_snapped_outgoing
from pyomo_isparse.multistage.stage import Stage, Step
from pyomo_isparse.multistage.states import (
    NARROW,
    WIDEST,
    Digits,
    Encoding,
    choose_units,
    declared_digits,
    encoded,
)
from pyomo_isparse.multistage.unbounded import bounded
from pyomo_isparse.options import Options

#: An evaluation keeps the columns of its steps up to this many values in all.
_KEPT = 50_000_000


class PolicyValue(NamedTuple):
    """The policy's true value over the whole tree, and paths on which the cuts are furthest off."""

    value: float
    paths: list[list[Floats]]
    #: For each stage and each state that enters it, the step in each outcome.
    steps: list[dict[bytes, list[Step | None]]]


class _Reached(NamedTuple):
    """A state that the policy reaches, with one of the nodes that lead to it."""

    point: Floats
    parent: _Reached | None
    chance: float
    steps: list[Step | None]

    def path(self) -> list[Floats]:
        points, node = [self.point], self.parent
        while node is not None:
            points.append(node.point)
            node = node.parent
        return points[::-1]


class Nest:
    """The stages of a nested decomposition.

    A *path* is a list of the links that enter each stage, for as far as the stages are feasible.
    """

    def __init__(
        self,
        outcomes: Sequence[Sequence[Outcome]],
        chances: Sequence[Floats],
        initial: Floats,
        risk: Risk,
        options: Options,
        clock: Clock,
        digits: Sequence[Digits] | None = None,
    ) -> None:
        """`digits` are those of the state that leaves each stage, if not the declared ones."""
        self.risk, self.options, self.clock = risk, options, clock
        self.chances = chances
        self.outcomes = outcomes = [
            [with_snapped_outgoing(one, later) for one in own]
            for own, later in pairwise([*outcomes, []])
        ]
        self.initial = snapped_state(initial, outcomes[0], outcomes[0])
        path = [own[np.flatnonzero(odds)[0]] for own, odds in zip(outcomes, chances, strict=True)]
        self.units, self.unit = choose_units(path, self.initial, clock)
        if digits is None:
            integer = [any(one.integer.any() for one in own) for own in outcomes]
            digits = declared_digits(outcomes, integer)
        self.stages = self._stages(digits)
        self.start = self.stages[0].entering.box.lower
        #: The error that a stage's MIP may leave.
        self.tolerance = BLUR
        #: The steps on which a proved value rests. Where cuts tie, a new solve may choose worse.
        self.proved: list[dict[bytes, list[Step | None]]] = []
        self.integer = any(stage.integer for stage in self.stages)
        binary = any(stage.entering.box.binary.any() for stage in self.stages)
        # In the benchmark, I-sparse cuts gain less than the cuts whose time they take.
        sparse = binary and options.cuts not in ("auto", ())
        #: The kinds of cuts that are in use, and those that wait until these have stalled.
        self.kinds: list[str] = []
        self.waiting = ["sparse"] * sparse + ["integer"] * self.integer

    @property
    def solves(self) -> int:
        return sum(stage.solves for stage in self.stages)

    @property
    def exact(self) -> bool:
        """Whether the cuts can close any gap: every stage with integers has binary links."""
        return not any(stage.entering.inexact.any() for stage in self.stages if stage.integer)

    @property
    def narrow(self) -> bool:
        """Whether the states in digits have so few values that exact cuts may try them all."""
        return all(
            s.leaving.weights[s.leaving.box.integer].max(initial=0) <= 2 * NARROW
            for s in self.stages
        )

    @property
    def discrete(self) -> bool:
        """Whether all states are integers, so that even a huge tree may have few."""
        return all(stage.leaving.box.integer.all() for stage in self.stages)

    def use(self, clock: Clock) -> None:
        """End the stages' threads, and obey `clock` from now on."""
        self.clock = clock
        for stage in self.stages:
            stage.use(clock)

    def add_digits(self) -> bool:
        """Give digits to the wide integer states, and to those whose rows make them bounded
        integers. Returns whether there were any. The cuts are kept."""
        last = max((t for t, stage in enumerate(self.stages) if stage.integer), default=0)
        digits = [stage.leaving.digits for stage in self.stages]
        ranges = implied_ranges(self.outcomes, self.initial)
        for t, stage in enumerate(self.stages[:last]):
            lower, upper, whole = ranges[t + 1]
            wanted = whole & stage.leaving.inexact
            if all(one.program.is_linear for one in stage.outcomes):
                for j in np.flatnonzero(wanted & (np.maximum(-lower, upper) <= WIDEST)):
                    digits[t][int(j)] = lower[j], upper[j]
        if digits == [stage.leaving.digits for stage in self.stages]:
            return False
        stages = self._stages(digits)
        for old, new in zip(self.stages, stages, strict=True):
            offset, matrix = old.leaving.links_in(new.leaving)
            constants, slopes, kinds = old.future.cuts()
            cuts = constants + slopes @ offset, slopes @ matrix, kinds
            new.future = CostToGo.of(old.future.floor, *cuts)
            new.unpriced, new.compiled = old.unpriced.copy(), old.compiled
            new.solves, new.work = old.solves, old.work
        self.use(self.clock)
        self.stages = stages
        return True

    def compile_if_due(self) -> None:
        """Switch to the compiled simplex once the work so far has made it worth loading."""
        if not self.stages[0].compiled and pays(solve_blocks, sum(s.work for s in self.stages)):
            for stage in self.stages:
                stage.compiled = True

    def step(self, t: int, outcome: int, point: Floats, relaxed: bool = False) -> Step | None:
        """The policy's decision in an outcome of stage t, or None if that is infeasible."""
        stage = self.stages[t]
        if (step := self.recall(t, outcome, point)) is not None:
            return step
        found = bounded(self, t, point, lambda: stage.step(outcome, point, self.tolerance, relaxed))
        if found is not None and stage.integer and not relaxed:
            found = found._replace(state=stage.leaving.box.rounded(found.state))
        return found

    def recall(self, t: int, outcome: int, point: Floats) -> Step | None:
        """The step that the proof of the policy's value has taken here, if any."""
        steps = self.proved[t].get(point.tobytes()) if self.proved else None
        step = None if steps is None else steps[outcome]
        return step if step is not None and len(step.columns) else None

    def bound(self) -> float:
        """The first stage's lower bound on the optimum. Infinite if the model is infeasible."""
        steps = [self.step(0, k, self.start) for k in range(len(self.stages[0].outcomes))]
        bounds = np.array([math.inf if step is None else step.bound for step in steps])
        bound = self.stages[0].measure(self.risk, bounds)
        return bound if self.stages[0].future.known or bound == math.inf else -math.inf

    def forward(
        self, picks: Sequence[int], relaxed: bool = False
    ) -> tuple[list[Floats], list[Step]]:
        """The path of these outcomes, and the steps along it."""
        path, steps = [self.start], []
        for t, outcome in enumerate(picks):
            self.clock.check()
            if (step := self.step(t, outcome, path[-1], relaxed)) is None:
                break
            steps.append(step)
            path.append(step.state)
        return path[: len(self.stages)], steps

    def backward(self, paths: Sequence[Sequence[Floats]]) -> bool:
        """Cut every stage along the paths, from the last. Returns whether any cut was new."""
        gained = False
        for t in range(len(self.stages) - 1, 0, -1):
            points = {path[t].tobytes(): path[t] for path in paths if len(path) > t}
            for point in points.values():
                self.clock.check()
                gained |= self.cut(t, point)
        return gained

    def value(self, most: int) -> PolicyValue | None:
        """The policy's value on the whole tree, or None if it takes more than `most` solves."""
        if (levels := self._unfold(most)) is None:
            return None
        misses: list[tuple[float, _Reached]] = []
        later: dict[bytes, float] = defaultdict(float)
        for t, stage in reversed(list(enumerate(self.stages))):
            values = {}
            for key, node in levels[t].items():
                costs, bounds = np.full((2, len(node.steps)), np.inf)
                for k, step in enumerate(node.steps):
                    if step is not None:
                        rest, bounds[k] = later[step.state.tobytes()], step.bound
                        costs[k] = rest if rest == math.inf else step.cost + rest
                values[key] = stage.measure(self.risk, costs)
                if t:
                    miss = stage.measure(self.risk, bounds)
                    miss -= self.stages[t - 1].future.at(node.point)
                    misses.append((math.inf if miss == math.inf else miss * node.chance, node))
            later = values
        misses.sort(key=lambda miss: -miss[0])
        paths = [node.path() for miss, node in misses[: 20 + len(misses) // 5] if miss > 0]
        taken = [{key: node.steps for key, node in level.items()} for level in levels]
        return PolicyValue(later[self.start.tobytes()], paths, taken)

    def _unfold(self, most: int) -> list[dict[bytes, _Reached]] | None:
        """The distinct states that the policy reaches in each stage; None beyond `most` solves."""
        levels = [{self.start.tobytes(): _Reached(self.start, None, 1.0, [])}]
        limit, kept = self.solves + most, 0
        for t, stage in enumerate(self.stages):
            if self.solves + len(levels[t]) * len(stage.chances) > limit:
                return None
            levels.append({})
            for node in levels[t].values():
                self.clock.check()
                for k, chance in enumerate(stage.chances):
                    if (step := self.step(t, k, node.point)) is not None:
                        reached = _Reached(step.state, node, node.chance * chance, [])
                        levels[-1].setdefault(step.state.tobytes(), reached)
                        # Only the states matter for the value, and the columns may not fit.
                        if (kept := kept + len(step.columns)) > _KEPT:
                            step = step._replace(columns=np.empty(0))
                    node.steps.append(step)
        return levels[:-1]

    def cut(self, t: int, point: Floats, margin: float = 0.0) -> bool:
        """Cut the cost of stage t at `point`, with the cheapest kind first. Returns whether a cut
        has gained more than `margin`, and than the MIPs' error."""
        stage, future = self.stages[t], self.stages[t - 1].future
        box, margin = stage.entering.box, max(margin, 0.1 * self.tolerance)

        def relaxed() -> OutcomePlanes:
            planes = OutcomePlanes(stage, point)
            planes.benders()
            return planes

        future.visit(point)
        planes = bounded(self, t, point, relaxed)
        if not planes.feasibility_cuts and not stage.future.known:
            return False  # the later stages have given only feasibility cuts so far
        gained = planes.offer(future, self.risk, margin)
        if planes.feasibility_cuts:
            return gained
        if np.abs(point - box.rounded(point)).max(initial=0.0) > INTEGRALITY:
            if "sparse" in self.kinds and box.binary.any():
                planes.sparse(tilted="tilted" in self.options.cuts)
        elif stage.integer and "integer" in self.kinds:
            planes.lagrangian(self.tolerance)
            gained |= planes.offer(future, self.risk, margin)
            if not planes.feasibility_cuts and not stage.entering.inexact.any():
                planes.integer(self.tolerance)
        return planes.offer(future, self.risk, margin) or gained

    def single_stage(
        self, t: int, outcome: Outcome, state: Floats, future: CostToGo, unit: float
    ) -> Stage:
        """Stage t with only this outcome, from one given state, and with another cost-to-go."""
        encodings = Encoding.at(state, self.units[t]), self.stages[t].leaving
        stage = Stage(t, [outcome], np.ones(1), encodings, unit, self.options, self.clock, state)
        stage.future = future
        return stage

    def _stages(self, digits: Sequence[Digits]) -> list[Stage]:
        units, settings = [*self.units, np.empty(0)], (self.unit, self.options, self.clock)
        encodings = [Encoding.at(self.initial, units[0])]
        encodings += map(encoded, self.outcomes, units[1:], digits)
        stages = []
        for t, pair in enumerate(pairwise(encodings)):
            given = None if t else self.initial
            stages.append(Stage(t, self.outcomes[t], self.chances[t], pair, *settings, given))
        stages[-1].future.pool.floors[0] = 0.0
        return stages

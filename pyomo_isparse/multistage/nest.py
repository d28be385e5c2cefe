"""All stages, and the passes through them. Costs here minimise, in the scaled unit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Unbounded
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import BLUR, INTEGRALITY, ZERO
from pyomo_isparse.multistage.backward import OutcomePlanes
from pyomo_isparse.multistage.floors import floors
from pyomo_isparse.multistage.forward import Steps, Wish, step_to, take_steps
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.graph import Graph, Listing
from pyomo_isparse.multistage.implied import implied_ranges
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.rounding import snapped_state, with_snapped_outgoing
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import (
    NARROW,
    WIDEST,
    Digits,
    Encoding,
    choose_units,
    declared_digits,
    encoded,
    passing_into,
)
from pyomo_isparse.multistage.unbounded import bounded
from pyomo_isparse.multistage.workers import Workers

#: For each step of some paths: the paths that take it, and the outcome of each.
Draw = list[tuple[Ints, Ints]]
#: For each step of some paths, the links with which they enter it.
Trail = list[Floats]
#: For each position, the links that an outcome passes on, by the outcome and the incoming links.
Choices = list[dict[tuple[int, bytes], Floats]]


class Leg(NamedTuple):
    """One step of all paths that have come so far."""

    stage: Stage
    paths: Ints
    picks: Ints
    points: Floats
    steps: Steps


class Nest:
    """The stages of a nested decomposition, by their positions in the `graph`."""

    def __init__(
        self,
        graph: Graph,
        outcomes: Sequence[Sequence[Outcome]],
        initial: Floats,
        workers: Workers,
        digits: Sequence[Digits] | None = None,
    ) -> None:
        """`digits` are those of the state that enters each position, if not the declared ones."""
        self.graph, self.workers, self.outcomes = graph, workers, []
        for own, arc in zip(outcomes, graph.arcs, strict=False):
            later = outcomes[graph.listings[arc.target].number] if arc else []
            self.outcomes.append([with_snapped_outgoing(one, later) for one in own])
        outcomes = self.outcomes
        self.initial = snapped_state(initial, outcomes[0], outcomes[0])
        path = [outcomes[own.number][np.flatnonzero(own.chances)[0]] for own in graph.listings]
        self.units, self.unit = choose_units(path, self.initial, self.clock)
        if digits is None:
            integer = [any(one.integer.any() for one in own) for own in outcomes]
            digits = declared_digits(graph, outcomes, integer)
        self.stages = self._stages(digits)
        for stage, floor in zip(self.stages, floors(graph, self.stages), strict=False):
            width = len(stage.leaving.weights)
            stage.futures[:] = [CostToGo(width, floor) for _ in range(stage.listing.num_regimes)]
        self.start = self.stages[0].entering.box.lower
        #: The error that a stage's MIP may leave.
        self.tolerance = BLUR
        #: The choices on which a proved value rests. Where cuts tie, a new solve may choose worse.
        self.proved: Choices = []
        self.integer = any(stage.integer for stage in self.stages)
        #: The kinds of cuts that are in use.
        self.kinds: list[str] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"workers": None, "futures": [stage.futures for stage in self.stages]}

    def __setstate__(self, state: dict[str, list]) -> None:
        for stage, futures in zip(state["stages"], state.pop("futures"), strict=True):
            stage.futures = futures
        vars(self).update(state)

    @property
    def clock(self) -> Clock:
        return self.workers.clock

    @property
    def solves(self) -> int:
        return sum(stage.solves for stage in self.stages)

    @property
    def futures(self) -> list[CostToGo]:
        return [future for stage in self.stages[: self.graph.count] for future in stage.futures]

    @property
    def waiting(self) -> list[str]:
        """The kinds of cuts that wait until those in use have stalled."""
        # In the benchmark, I-sparse cuts gain less than the cuts whose time they take.
        asked = self.workers.options.cuts not in ("auto", ())
        sparse = asked and any(stage.entering.box.binary.any() for stage in self.stages)
        return [k for k in ["sparse"] * sparse + ["integer"] * self.integer if k not in self.kinds]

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

    def use(self, workers: Workers) -> None:
        """End the threads so far, and go on with `workers`."""
        for stage in self.stages:
            stage.use(workers)
        if self.workers is not None:
            self.workers.threads.close()
        self.workers = workers

    def add_digits(self) -> bool:
        """Give digits to the wide integer states, and to those whose rows make them bounded
        integers. Returns whether there were any. The cuts are kept."""
        graph, digits = self.graph, [stage.entering.digits for stage in self.stages]
        ranges = implied_ranges(graph, self.outcomes, self.initial)
        for p, stage in list(enumerate(self.stages))[1:]:
            lower, upper, whole = ranges[p]
            linear = all(one.program.is_linear for one in passing_into(graph, self.outcomes, p))
            if linear and any(later.integer for later in self.stages[graph.earliest(p) :]):
                wanted = whole & stage.entering.inexact & (np.maximum(-lower, upper) <= WIDEST)
                digits[p] |= {int(j): (lower[j], upper[j]) for j in np.flatnonzero(wanted)}
        if digits == [stage.entering.digits for stage in self.stages]:
            return False
        stages = self._stages(digits)
        for old, new in zip(self.stages, stages, strict=True):
            offset, matrix = old.leaving.links_in(new.leaving)
            new.futures[:] = [
                CostToGo.of(floor, constants + slopes @ offset, slopes @ matrix, kinds)
                for floor, constants, slopes, kinds, _ in old.held()
            ]
            new.unpriced, new.solves, new.work = old.unpriced.copy(), old.solves, old.work
        self.use(self.workers)
        self.stages = stages
        return True

    def compile_if_due(self, solves: float = 0.0) -> None:
        """Switch to the compiled simplex once the work so far, and `solves` more, make it pay."""
        work = sum(s.work + solves * s.lp_seconds / len(self.stages) for s in self.stages)
        for stage in self.stages:
            stage.compile_if_due(work)

    def steps(self, p: int, points: Floats, picks: Ints, **wished: bool) -> Steps:
        """The policy's decisions at position p: in outcome `picks[i]`, from `points[i]`."""
        stage, wish = self.stages[p], Wish(self.tolerance, **wished)
        try:
            steps = self.workers.split(take_steps, stage, (points, picks), wish)
        except Unbounded:
            steps = Steps.infeasible(stage, len(picks), wish)
            for i in range(len(picks)):
                task = stage, points[i : i + 1], picks[i : i + 1], wish
                steps.put([i], bounded(self, p, points[i], take_steps, *task))
        if self.proved and self.proved[p]:
            self._follow_proof(stage, points, picks, wish, steps)
        return steps

    def outcomes_after(
        self, p: int, points: Floats, allowed: np.ndarray
    ) -> tuple[Ints, Ints, Steps]:
        """The steps in all outcomes that are `allowed`, which has a line for each of `points`.
        They come with the line and the outcome of each."""
        order = self.stages[p].order
        lines, picks = np.nonzero(allowed[:, order])
        return lines, order[picks], self.steps(p, points[lines], order[picks])

    def bound(self) -> float:
        """The first stage's lower bound on the optimum. Infinite if the model is infeasible."""
        root = self.graph.root
        _, picks, steps = self.outcomes_after(0, self.start[None], root.allowed)
        bounds = np.zeros(root.allowed.shape)
        bounds[0, picks] = steps.bounds
        bound = float(root.measure(np.zeros(1, int), bounds)[0])
        return bound if self.stages[0].known[picks].all() or bound == math.inf else -math.inf

    def walk(self, draw: Draw, **wished: bool) -> Iterator[Leg]:
        """Follow the policy along the paths of `draw`. A path ends where it is infeasible."""
        count = len(draw[0][0])
        states, alive = np.tile(self.start, (count, 1)), np.ones(count, bool)
        for arc, (paths, picks) in zip(self.graph.walk(), draw, strict=False):
            self.clock.check()
            if not (going := alive[paths]).any():
                break
            paths, picks, points = paths[going], picks[going], states[paths[going]]
            steps = self.steps(arc.target, points, picks, **wished)
            yield Leg(self.stages[arc.target], paths, picks, points, steps)
            states = np.empty((count, steps.states.shape[1]))
            states[paths], alive[paths] = steps.states, steps.feasible

    def backward(self, trails: Iterable[Trail]) -> bool:
        """Cut every stage along the trails, from their ends. Returns whether any cut was new."""
        gained, levels = False, zip(self.graph.walk(), zip_longest(*trails), strict=False)
        for arc, parts in reversed(list(levels)[1:]):
            self.clock.check()
            points = np.concatenate([part for part in parts if part is not None])
            distinct = {point.tobytes(): i for i, point in enumerate(points)}
            gained |= self.cut(arc.target, points[list(distinct.values())])
        return gained

    def cut(self, p: int, points: Floats, margin: float = 0.0) -> bool:
        """Cut the cost of position p at `points`, with the cheapest kind first. Returns whether a
        cut has gained more than `margin`, and than the MIPs' error."""
        stage, margin = self.stages[p], max(margin, 0.1 * self.tolerance)
        sources = (self.stages[t].futures for t in self.graph.sources[p])
        exits = list(zip(self.graph.into(p), sources, strict=True))
        if len(points) == 1:
            planes = bounded(self, p, points[0], OutcomePlanes, stage, points, exits)
        else:
            try:
                planes = OutcomePlanes(stage, points, exits)
            except Unbounded:
                return sum(self.cut(p, point[None], margin) for point in points) > 0
        gained, box = planes.offer(margin), stage.entering.box
        if not self.kinds:
            return gained
        whole = np.abs(points - box.rounded(points)).max(axis=1, initial=0.0) <= INTEGRALITY
        if "sparse" in self.kinds and box.binary.any() and not whole.all():
            planes.sparse(~whole, tilted="tilted" in self.workers.options.cuts)
            gained |= planes.offer(margin)
        if "integer" in self.kinds and stage.integer and whole.any():
            planes.lagrangian(whole, self.tolerance)
            gained |= planes.offer(margin)
            if not stage.entering.inexact.any():
                planes.integer(whole, self.tolerance)
                gained |= planes.offer(margin)
        return gained

    def other_stage(
        self, p: int, listing: Listing, outcomes: Sequence[Outcome], states: Floats
    ) -> tuple[Stage, Floats]:
        """Position p with other outcomes, under its cuts, for the incoming `states`; and the links
        of those. A single state counts as given."""
        trained, units = self.stages[p], self.units[p]
        entering = Encoding.of(states.min(0), states.max(0), np.zeros(len(units), bool), units, {})
        settings = list(trained.futures), self.unit, self.workers
        given = states[0] if len(states) == 1 else None
        stage = Stage(p, listing, outcomes, (entering, trained.leaving), *settings, given)
        return stage, states / units

    def _follow_proof(
        self, stage: Stage, points: Floats, picks: Ints, wish: Wish, steps: Steps
    ) -> None:
        """Replace the steps that pass on another state than the proof of the policy's value."""
        known: dict[tuple[int, bytes], Steps] = {}
        for i, k in enumerate(picks.tolist()):
            if (state := self.proved[stage.position].get(key := (k, points[i].tobytes()))) is None:
                continue
            if (np.abs(steps.states[i] - state) > ZERO * (1 + np.abs(state))).any():
                if key not in known:
                    known[key] = step_to(stage, k, points[i], wish, state)
                if not known[key].feasible[0]:
                    continue
                steps.put([i], known[key])
            steps.states[i] = state

    def _stages(self, digits: Sequence[Digits]) -> list[Stage]:
        """The stages, with no cost-to-go yet. Both copies of stage 0 have the same list for it."""
        graph, outcomes, stages = self.graph, self.outcomes, []
        encodings = [Encoding.at(self.initial, self.units[0])] + [
            encoded(passing_into(graph, outcomes, p), self.units[p], digits[p])
            for p in range(1, len(graph.listings))
        ]
        futures: list[list[CostToGo]] = [[] for _ in outcomes]
        for p, (listing, arc) in enumerate(zip(graph.listings, graph.arcs, strict=True)):
            leaving = encodings[arc.target] if arc else Encoding.at(np.empty(0), np.empty(0))
            own = (
                listing,
                outcomes[listing.number],
                (encodings[p], leaving),
                futures[listing.number],
            )
            stages.append(Stage(p, *own, self.unit, self.workers, None if p else self.initial))
        return stages

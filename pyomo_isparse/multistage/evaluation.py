"""A policy's true value, from all the states that it can reach.

A *node* is a regime of a stage with the links that leave it. Paths that meet in a node go on as
one, so a huge tree, and even a cycle, may have few.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import PRECISION
from pyomo_isparse.multistage.graph import Arc
from pyomo_isparse.multistage.nest import Choices, Nest, Trail

#: A cycle that still reaches new states after so many laps is taken to do so for ever.
_LAPS = 50


class PolicyValue(NamedTuple):
    """The policy's value, and the trail of the states at which the cuts are furthest off."""

    value: float
    trail: Trail
    choices: Choices
    #: The position, the outcome and the incoming links of a step that is infeasible, if any is.
    dead_end: tuple[int, int, Floats] | None


@dataclass
class _Level:
    """The nodes that paths first reach with one step. Each has a line, and a number."""

    arc: Arc
    numbers: Ints
    regimes: Ints
    points: Floats
    #: The cost-to-go as the cuts tell it.
    later: Floats
    #: The line of a node in the level before that leads to it, and the probability of that way.
    parents: Ints
    chances: Floats
    #: For each outcome that follows: its cost, its bound, and the number of the node that it
    #: reaches. Node 0 is the end of the horizon.
    costs: Floats
    bounds: Floats
    children: Ints

    def values(self, later: Floats) -> Floats:
        """Each node's cost-to-go, given those of the nodes that follow."""
        rest = later[self.children]
        return self.arc.measure(self.regimes, np.where(rest == math.inf, 0.0, self.costs) + rest)


def evaluate(nest: Nest, most: int) -> PolicyValue | None:
    """The policy's value on the whole tree, or None if it takes more than `most` solves."""
    if (unfolded := _unfold(nest, most)) is None:
        return None
    levels, choices = unfolded
    ends = (
        (level.arc.target, int(k), level.points[i])
        for level in levels
        for i, k in np.argwhere(level.costs == math.inf)
    )
    dead_end = next(ends, None)
    value = _value(nest, levels) if dead_end is None else math.inf
    return PolicyValue(value, _worst_trail(levels), choices, dead_end)


def _unfold(nest: Nest, most: int) -> tuple[list[_Level], Choices] | None:
    graph, limit = nest.graph, nest.solves + most
    numbers: dict[tuple[int, int, bytes], int] = {}
    #: By position, outcome and incoming links: the cost, the bound, the cost-to-go and the state.
    taken: list[dict[tuple[int, bytes], tuple[Any, ...]]] = [{} for _ in nest.stages]
    levels: list[_Level] = []
    new: list[tuple[Any, ...]] = [(1, 0, nest.start, 0.0, 0, 1.0)]
    for arc in graph.walk():
        if not new:
            break
        stage, own, columns = nest.stages[arc.target], taken[arc.target], zip(*new, strict=True)
        shape, new = (len(new), len(stage.outcomes)), []
        if math.prod(shape) > most * stage.listing.num_regimes or len(levels) > _LAPS * graph.count:
            return None
        level = _Level(arc, *map(np.array, columns), *np.zeros((2, *shape)), np.zeros(shape, int))  # type: ignore[call-arg]
        levels.append(level)
        lines, picks = np.nonzero(arc.allowed[level.regimes])
        names = [point.tobytes() for point in level.points]
        keys = [(k, names[i]) for i, k in zip(lines.tolist(), picks.tolist(), strict=True)]
        wanted = list({key: task for task, key in enumerate(keys) if key not in own}.values())
        if nest.solves + len(wanted) > limit:
            return None
        if wanted:
            steps = nest.steps(arc.target, level.points[lines[wanted]], picks[wanted])
            found = zip(*(part.tolist() for part in steps[:3]), steps.states, strict=True)
            own.update(zip((keys[task] for task in wanted), found, strict=True))
        level.costs[lines, picks], level.bounds[lines, picks], later, states = zip(
            *map(own.__getitem__, keys), strict=True
        )
        if graph.arcs[arc.target] is None:
            break
        chances = level.chances[lines] * arc.chances[level.regimes[lines], picks] * arc.discount
        for task in np.flatnonzero(level.costs[lines, picks] < math.inf).tolist():
            regime, state = int(stage.regimes[picks[task]]), states[task]
            if (node := (stage.number, regime, state.tobytes())) not in numbers:
                numbers[node] = len(numbers) + 2
                new.append((numbers[node], regime, state, later[task], lines[task], chances[task]))
            level.children[lines[task], picks[task]] = numbers[node]
    choices = [
        {key: state for key, (cost, _, _, state) in own.items() if arc and cost < math.inf}
        for own, arc in zip(taken, graph.arcs, strict=True)
    ]
    return levels, choices


def _value(nest: Nest, levels: list[_Level]) -> float:
    """The value of the first node. For a cycle it is an upper bound that is all but exact."""
    values = np.zeros(2 + max(int(level.children.max()) for level in levels))
    if nest.graph.cycle is None:
        for level in reversed(levels):
            values[level.numbers] = level.values(values)
        return float(values[1])
    # A sweep takes the values that end a lap one lap back. It is monotone, and shifts by the
    # discount what is added to them all. So the sweeps to come add at most a geometric series.
    (start, discount), count = nest.graph.cycle, nest.graph.count
    stages: list[list[_Level]] = [[] for _ in range(count + 1)]
    for step, level in enumerate(levels):
        stages[step if step <= count else start + 1 + (step - start - 1) % (count - start)] += [
            level
        ]
    merged = [_joined(own) for own in stages]
    ends, rest = merged[count].numbers, discount / (1 - discount)
    while True:
        nest.clock.check()
        old = values[ends]
        for level in (*merged[count - 1 : start : -1], merged[count]):
            values[level.numbers] = level.values(values)
        gains = values[ends] - old
        if np.ptp(gains) <= PRECISION * np.abs(values).max():
            break
    values[ends] += rest * gains.max()
    for level in merged[count - 1 :: -1]:
        values[level.numbers] = level.values(values)
    return float(values[1])


def _joined(levels: list[_Level]) -> _Level:
    parts = zip(*(list(vars(level).values())[1:] for level in levels), strict=True)
    return _Level(levels[0].arc, *map(np.concatenate, parts))


def _worst_trail(levels: list[_Level]) -> Trail:
    """The nodes where the cuts miss most of what one more step shows, and the ways to them."""
    misses = []
    for level in levels[1:]:
        miss = level.arc.measure(level.regimes, level.bounds) - level.later
        misses.append(miss * np.where(miss == math.inf, 1.0, level.chances))
    every = np.concatenate([np.empty(0), *misses])
    chosen = np.zeros(len(every), bool)
    chosen[np.argsort(-every, kind="stable")[: 20 + len(every) // 5]] = True
    marks = np.split(chosen & (every > 0), np.cumsum([len(miss) for miss in misses]))
    trail, parents = [], np.empty(0, np.int64)
    for level, own in reversed(list(zip(levels[1:], marks, strict=False))):
        own[parents] = True
        if own.any():
            trail.append(level.points[own])
        parents = level.parents[own]
    return [levels[0].points, *reversed(trail)] if trail else []

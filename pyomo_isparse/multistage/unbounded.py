"""What to do when a stage's LP is unbounded.

Mostly the stage lacks cuts far out, which a look ahead finds. Otherwise the outcome's cost has no
lower bound. That makes the model's unbounded only if the risk measure gives the outcome a weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyomo_isparse.backends.base import Trouble, Unbounded
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import CANCELLATION, FAR, REACH
from pyomo_isparse.multistage.causes import falling_cost
from pyomo_isparse.multistage.forward import Steps, Wish, step_within, take_steps

if TYPE_CHECKING:
    from pyomo_isparse.multistage.nest import Nest

Result = TypeVar("Result")

#: A state that nothing bounds is sent this far, to learn what follows; then as many times farther.
_GROWTH = 10.0
#: The looks at each radius, and so many more for each link. The last radius has ten times as many.
_LOOKS, _LOOKS_PER_LINK = 25, 5
#: At the last radius, a cut matters if it takes back this share of the fall in cost.
_SHARE = 1e-3
#: There, this many more paths to the last stage must bring no cut before the fall is believed.
_PATHS = 20


class NoLowerBound(Trouble):
    """The cost of the stages from one on is minus infinity wherever they are feasible."""


def bounded(nest: Nest, t: int, point: Floats, solve: Callable[..., Result], *given: Any) -> Result:
    """The result of `solve(*given)` on outcomes of stage t at `point`, once they are bounded."""
    stage, radius, looks = nest.stages[t], _GROWTH, 0
    most = _LOOKS + _LOOKS_PER_LINK * len(stage.leaving.weights)
    while True:
        try:
            return solve(*given)
        except Unbounded:
            nest.clock.check()
        if (idle := (stage.listing.chances == 0) & ~stage.unpriced).any():
            stage.ignore_costs(idle)
            continue
        falling, before = _falling(nest, t, point), stage.unpriced.sum()
        if not falling or nest.graph.cycle:  # a cycle has floors
            raise Trouble(f"stage {stage.number} could not be solved reliably")
        if radius == math.inf or t + 1 == len(nest.stages):
            _give_up(nest, t, falling)
            continue
        # The last radius lies far beyond every number that the later stages have.
        looks, last = looks + 1, radius >= REACH * max(FAR, *(s.largest for s in nest.stages[t:]))
        if looks > 10 * most:
            raise Trouble(f"no cuts are found that bound the state after stage {t}. Give it bounds")
        steps = {k: step for k in falling if (step := _step(nest, t, k, point, radius))}
        gained = _look_ahead(nest, t, steps, radius, last)
        if stage.unpriced.sum() == before and (not gained or (looks > most and not last)):
            radius, looks = math.inf if last else _GROWTH * radius, 0


def _falling(nest: Nest, t: int, point: Floats) -> list[int]:
    """The outcomes whose LPs are unbounded with today's cuts."""
    stage, found = nest.stages[t], []
    for k in range(len(stage.outcomes)):
        try:
            take_steps(stage, point[None], np.array([k]), Wish(nest.tolerance, relaxed=True))
        except Unbounded:
            found.append(k)
    return found


def _step(nest: Nest, t: int, outcome: int, point: Floats, radius: float) -> Steps | None:
    """The outcome's relaxed step. Its state keeps within `radius`, if nothing else bounds it."""
    stage, wish = nest.stages[t], Wish(nest.tolerance, relaxed=True)
    try:
        try:
            step = take_steps(stage, point[None], np.array([outcome]), wish)
        except Unbounded:
            step = step_within(stage, outcome, point, wish, radius)
    except Unbounded:
        _give_up(nest, t, [outcome])
        return None
    return step if step.feasible[0] else None


def _give_up(nest: Nest, t: int, outcomes: list[int]) -> None:
    """Take the cost of these outcomes for minus infinity."""
    stage, graph = nest.stages[t], nest.graph
    for outcome in outcomes:
        stage.ignore_costs(outcome)
    [arc], costs = graph.into(t), np.where(stage.unpriced, -np.inf, 0.0)
    weights = (arc.risk.weights(costs, arc.chances) * stage.unpriced).max(axis=0)
    # Probabilities that just fill a CVaR's tail may leave their rounding to the next outcome.
    if weights.max() <= CANCELLATION * (arc.risk.weight == 1):
        return
    cause = falling_cost(stage, int(weights.argmax()), nest.clock)
    earlier = zip(graph.risks[:t], graph.listings, strict=False)
    if any(risk.weight == 1 and listing.num_regimes > 1 for risk, listing in earlier):
        # The regimes that lead here may lie outside that CVaR's tail.
        raise Trouble(f"{cause}. Bound them, or give the CVaRs a weight below 1")
    raise NoLowerBound(cause)


def _look_ahead(nest: Nest, t: int, steps: dict[int, Steps], radius: float, last: bool) -> bool:
    """Cut the later stages along paths that begin with these steps of stage t, by outcome.

    Returns whether their cuts have changed. A path ends at the first stage that has cuts, unless
    that brings nothing: what punishes a far state may lie many stages on.
    """
    later = nest.stages[t:]

    def marks() -> list[bytes]:
        return [cuts.keys.tobytes() + s.unpriced.tobytes() for s in later for cuts in s.held()]

    before, random = marks(), np.random.default_rng(nest.solves)
    firsts = {(later[0].regimes[k], step.states.tobytes()): step for k, step in steps.items()}
    for attempt in range(2 + _PATHS * last if len(later) > 2 else 1):
        for (regime, _), first in firsts.items():
            path = [first.states]
            for stage in later[1:-1]:
                if stage.known.all() and not attempt:
                    break
                [arc] = nest.graph.into(stage.position)
                outcome = int(random.choice(np.flatnonzero(arc.allowed[regime])))
                if (step := _step(nest, stage.position, outcome, path[-1][0], radius)) is None:
                    break
                path.append(step.states)
                regime = stage.regimes[outcome]
            fall = abs(first.bounds[0]) if last and first.bounds[0] > -math.inf else 0.0
            for k in reversed(range(len(path))):
                nest.clock.check()
                nest.cut(t + 1 + k, path[k], _SHARE * fall / len(later))
        if marks() != before:
            return True
    return False

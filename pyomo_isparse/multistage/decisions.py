"""The policy's decisions for data that the user gives, in or out of the sample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.backends.base import Trouble, Unbounded
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import PRECISION, ZERO
from pyomo_isparse.errors import OptionError
from pyomo_isparse.multistage import causes
from pyomo_isparse.multistage.forward import Steps, Wish, step_to, take_steps
from pyomo_isparse.multistage.graph import Listing
from pyomo_isparse.multistage.implied import given_ranges, passed_on
from pyomo_isparse.multistage.nest import Leg, Nest
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.reading import Reader
from pyomo_isparse.multistage.rounding import snapped_state, with_snapped_outgoing
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import Encoding
from pyomo_isparse.options import check_count


class Decision(NamedTuple):
    """One step, with the stage that was made for its outcome and its state."""

    stage: Stage
    steps: Steps


def checked_regime(listing: Listing, regime: Any) -> int:
    """The regime that the user has named. Only a stage with several needs one."""
    if regime is None and listing.num_regimes > 1:
        raise OptionError(
            f"Stage {listing.number} has {listing.num_regimes} regimes. Say which one holds, "
            f"from 0 to {listing.num_regimes - 1}."
        )
    name = f"The regime of stage {listing.number}"
    regime = check_count(name, 0 if regime is None else regime, 0, listing.num_regimes - 1)
    if regime not in listing.regimes:
        raise OptionError(
            f"No transition leads to regime {regime} of stage {listing.number}, so the policy has "
            "no cuts for it. Name another, or give it a probability and solve again."
        )
    return regime


def decide(
    nest: Nest, p: int, outcome: Outcome, regime: int, state: Floats, wish: Wish
) -> Decision:
    """Solve any outcome at position p from a given `state`, under the cuts of `regime`."""
    [outcome] = _snapped(nest, p, [outcome])
    state = snapped_state(state, nest.outcomes[max(p - 1, 0)], [outcome])
    with _other_stage(nest, p, [outcome], np.array([regime]), state[None]) as (stage, points):
        chosen = _proved_choice(nest, p, outcome, regime, state)
        if chosen is None and not p and nest.graph.revisits_first:
            chosen = _proved_choice(nest, -1, outcome, regime, state)
        if chosen is not None and (steps := step_to(stage, 0, points[0], wish, chosen)).feasible[0]:
            return Decision(stage, steps)
        try:
            return Decision(stage, take_steps(stage, points, np.zeros(1, np.int64), wish))
        except Unbounded:
            cause = causes.falling_cost(stage, 0, nest.clock)
            raise Trouble(f"with this data and the policy's cuts, {cause}") from None


def follow(
    nest: Nest, reader: Reader, history: Sequence[Any], regimes: Sequence[Any] | None, wish: Wish
) -> Iterator[Leg]:
    """Follow the policy along paths of given data. A path ends where it is infeasible."""
    states = dict.fromkeys(range(len(history)), nest.initial)
    work = sum(map(len, history)) * nest.stages[0].lp_seconds
    for step, arc in enumerate(nest.graph.walk()):
        if not (paths := [path for path in states if step < len(history[path])]):
            break
        p, listing = arc.target, nest.graph.listings[arc.target]
        read = reader.read_all(listing.number, [history[i][step] for i in paths], nest.clock)
        given = [None if regimes is None else regimes[i][step] for i in paths]
        own = np.array([_regime(nest.stages[p], *pair) for pair in zip(given, read, strict=True)])
        entering, picks = np.array([states[i] for i in paths]), np.arange(len(paths))
        with _other_stage(nest, p, _snapped(nest, p, read), own, entering) as (stage, points):
            stage.compile_if_due(work)
            steps = Steps.infeasible(stage, len(paths), wish)
            if not nest.proved:
                with suppress(Unbounded):
                    steps = take_steps(stage, points, picks, wish)
        # Alone, a step follows the proof, and its state is forgiven a solver's rounding.
        for i in np.flatnonzero(~steps.feasible).tolist():
            alone = decide(nest, p, read[i], own[i], entering[i], wish).steps
            steps.put([i], alone)
        yield Leg(stage, np.array(paths), picks, points, steps)
        states = {
            path: one.outgoing_state(columns)
            for path, one, columns, cost in zip(
                paths, stage.outcomes, steps.columns, steps.costs, strict=True
            )
            if cost < math.inf
        }


def digit_limits(outcome: Outcome, leaving: Encoding, state: Floats) -> str:
    """A warning if an integer state may leave the range that the policy knows; else empty."""
    if not leaving.digital.any():
        return ""
    lower, upper, _ = passed_on(outcome, given_ranges(state))
    for member, (low, high) in leaving.digits.items():
        if low <= lower[member] and upper[member] <= high:
            continue
        name = outcome.name(outcome.outgoing[member])
        return (
            f"The policy keeps '{name}' from {low:.10g} to {high:.10g}, the range that "
            "its training has covered. Train with outcomes whose bounds cover more."
        )
    return ""


@contextmanager
def _other_stage(
    nest: Nest, p: int, outcomes: Sequence[Outcome], regimes: Ints, states: Floats
) -> Iterator[tuple[Stage, Floats]]:
    trained, count = nest.stages[p].listing, len(outcomes)
    listing = Listing(
        trained.number, trained.num_regimes, regimes, np.arange(count), np.ones(count)
    )
    stage, points = nest.other_stage(p, listing, outcomes, states)
    try:
        yield stage, points
    finally:
        stage.use(nest.workers)


def _snapped(nest: Nest, p: int, outcomes: Sequence[Outcome]) -> list[Outcome]:
    later = nest.stages[arc.target].outcomes if (arc := nest.graph.arcs[p]) else []
    return [with_snapped_outgoing(one, later) for one in outcomes]


def _regime(stage: Stage, given: Any, outcome: Outcome) -> int:
    """The regime that the user has named, or else the only one that has this outcome."""
    if given is None and stage.listing.num_regimes > 1:
        found = set(stage.regimes[[outcome.matches(one) for one in stage.outcomes]].tolist())
        if len(found) != 1:
            raise OptionError(
                f"Some data of the history fit {'several' if found else 'none'} of the regimes of "
                f"stage {stage.number}. Give regimes, with a number for each entry of history."
            )
        return found.pop()
    return checked_regime(stage.listing, given)


def _proved_choice(
    nest: Nest, p: int, outcome: Outcome, regime: int, state: Floats
) -> Floats | None:
    """The links that a proof has passed on from this state, if the outcome is one of its own."""
    if not nest.proved or not (choices := nest.proved[p]):
        return None
    stage, entering = nest.stages[p], nest.stages[p].entering
    alike = [
        k
        for k in np.flatnonzero(stage.regimes == regime).tolist()
        if outcome.matches(stage.outcomes[k])
    ]
    if not (keys := [key for key in choices if key[0] in alike]):
        return None
    states = entering.base + np.array([np.frombuffer(key[1]) for key in keys]) @ entering.matrix.T
    near = np.isclose(states, state, rtol=PRECISION, atol=ZERO * nest.units[p]).all(axis=1)
    return choices[keys[near.argmax()]] if near.any() else None

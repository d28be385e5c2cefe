"""The messages that say why stages are infeasible or unbounded, or why their gap stays open.

Outcomes are numbered from 0, in the order of their list.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from pyomo_isparse.backends.tangents import solve_convex
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.holding import broken_rows, holds
from pyomo_isparse.core.problem import Floats, Status
from pyomo_isparse.core.tolerances import BLUR, ZERO
from pyomo_isparse.multistage.forward import Wish, take_steps
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.implied import implied_ranges
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.rounding import with_given_state
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import WIDEST
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reductions.rays import directions
from pyomo_isparse.reporting.display import listing

if TYPE_CHECKING:
    from pyomo_isparse.multistage.nest import Nest

#: A cycle is followed for so many laps in search of its dead end.
_LAPS = 100


def infeasibility(nest: Nest) -> str:
    """Why there is no solution: an outcome that no state suits, or else the dead end that the
    stages meet when each does all that it can to keep the later ones feasible."""
    for stage in nest.stages[1:]:
        for k, outcome in enumerate(stage.outcomes):
            if reason := _conflict(outcome, None, nest.clock):
                return f"{_place(stage, k)} is infeasible from every state: {reason}."
    point, regime = nest.start, 0
    for t, arc in enumerate(islice(nest.graph.walk(), _LAPS * len(nest.stages))):
        stage = nest.stages[arc.target]
        _, picks, steps = nest.outcomes_after(arc.target, point[None], arc.allowed[[regime]])
        if steps.feasible.all():
            break
        regime = stage.regimes[k := int(picks[~steps.feasible].min())]
        if (nearest := _least_infeasible(nest, stage, k, point)) is None:
            lead = "Whatever is decided, a later stage may be infeasible. At best, " * (t > 0)
            words = dead_end(stage, k, stage.entering.state(point), nest.clock)
            return lead + (words[0].lower() + words[1:] if t else words)
        point = nearest
    return "Whatever is decided, a later stage is infeasible in some outcome."


def dead_end(stage: Stage, k: int, state: Floats, clock: Clock) -> str:
    """Say why outcome k of a stage is infeasible from `state`."""
    outcome = stage.outcomes[k]
    reason = _conflict(outcome, state, clock)
    if not reason:
        whole = [f"'{outcome.name(j)}'" for j in np.flatnonzero(outcome.integer)]
        reasons = [f"no whole values of {listing(whole)} meet its constraints"] * bool(whole)
        if stage.held()[stage.regimes[k]].feasibility.any():
            reasons.append("it leads only to states from which a later stage is infeasible")
        reason = ", or ".join(reasons) or "its constraints are missed by a solver's tolerance"
    values = [
        f"{outcome.name(j)} = {v + 0.0:.10g}" for j, v in zip(outcome.incoming, state, strict=True)
    ]
    origin = f" from {listing(values)}" if values else ""
    return f"{_place(stage, k)} is infeasible{origin}: {reason}."


def inexact_state(nest: Nest) -> str:
    """Which state keeps the cuts from being exact, and the remedy. Empty if none does."""
    ranges = implied_ranges(nest.graph, nest.outcomes, nest.initial)
    for stage, (lower, upper, whole) in zip(nest.stages, ranges, strict=True):
        for member in np.flatnonzero(stage.entering.inexact & stage.integer):
            before = nest.outcomes[nest.graph.sources[stage.position][0]][0]
            name = before.name(before.outgoing[member])
            size = max(-lower[member], upper[member])
            if not whole[member]:
                fault = "is continuous. Make it a bounded integer"
            elif size > WIDEST:
                fault = "lacks a bound" if size == math.inf else f"can reach {size:.3g} in size"
                fault += f". Give it bounds as tight as you can, within {WIDEST:.0e} of zero"
            else:
                fault = "leaves a stage with a quadratic cost. Linearise that"
            return (
                f"Cuts cannot be exact for the integers of stage {stage.number}, as the state "
                f"'{name}' that it receives {fault}."
            )
    return ""


def falling_cost(stage: Stage, k: int, clock: Clock) -> str:
    """Describe an outcome whose cost has no lower bound, naming the variables that run away."""
    outcome = stage.outcomes[k]
    rays, place = directions(as_meant(outcome.program)), _place(stage, k, capital=False)
    lower, upper = rays.lower.copy(), rays.upper.copy()
    loose = [j for j in outcome.outgoing if lower[j] < upper[j]]
    for own in outcome.incoming, outcome.outgoing:
        lower[own] = upper[own] = 0.0
    ray = solve_convex(replace(rays, lower=lower, upper=upper), clock).values
    if ray is not None and rays.cost @ ray < -ZERO * rays.terms(ray):  # no state needs to move
        loose = np.flatnonzero(rays.cost * ray < 0).tolist()
    names = listing([f"'{outcome.name(j)}'" for j in loose]) or "its variables"
    return f"in {place}, the objective improves without limit along {names}"


def _conflict(outcome: Outcome, state: Floats | None, clock: Clock) -> str:
    """What rules out the outcome's relaxation at `state`, or at any state, if anything does."""
    program, own = as_meant(outcome.program), outcome.incoming
    lower, upper = program.lower.copy(), program.upper.copy()
    for j in np.flatnonzero(lower > upper):
        return f"no value fits the bounds and domain of '{outcome.name(j)}'"
    if state is not None:
        for j in own[~holds(state, lower[own], upper[own])]:
            return f"the bounds of '{outcome.name(j)}' are {lower[j]:.10g} and {upper[j]:.10g}"
        for j in own[program.integer[own] & (state != np.round(state))]:
            return f"'{outcome.name(j)}' is an integer variable"
        program = with_given_state(program, own, state)
        lower[own] = upper[own] = state
    rows = broken_rows(program, np.where(lower == upper, lower, np.nan))
    rows = np.union1d(rows, np.flatnonzero(program.row_lower > program.row_upper))
    if len(rows := rows[rows < len(outcome.rows)]):
        return f"it breaks {_constraints(outcome, rows.tolist())}"
    relaxed = replace(program.without_costs(), lower=lower, upper=upper)
    verdict = solve_convex(relaxed, clock)
    if verdict.status is not Status.INFEASIBLE or verdict.duals is None:
        return ""
    sizes = np.abs(verdict.duals[: len(outcome.rows)])
    if not len(rows := np.flatnonzero(sizes > ZERO * sizes.max(initial=0.0))):
        return "a convex term is undefined"
    return f"{_constraints(outcome, rows.tolist())} cannot be met within the variables' bounds"


def _least_infeasible(nest: Nest, stage: Stage, k: int, point: Floats) -> Floats | None:
    """The links that an outcome can pass on which miss its feasibility cuts by the least.

    None if it is infeasible even without them.
    """
    _, constants, slopes, own, _ = stage.held()[stage.regimes[k]]
    given = stage.listing.only(np.array([k])), [stage.outcomes[k].costless()]
    elastic, links = nest.other_stage(stage.position, *given, stage.entering.state(point)[None])
    elastic.futures[stage.regimes[k]] = CostToGo.of(0.0, constants[own], slopes[own], ~own[own])
    step = take_steps(elastic, links, np.zeros(1, np.int64), Wish(BLUR))
    return stage.leaving.box.rounded(step.states[0]) if step.feasible[0] else None


def _place(stage: Stage, k: int, capital: bool = True) -> str:
    own, regime = stage.listing, stage.regimes[k]
    words = f"outcome {own.places[k]} of " * bool((own.regimes == regime).sum() > 1)
    words += f"regime {regime} of " * (own.num_regimes > 1) + f"stage {stage.number}"
    words += " (of probability 0, but its constraints count)" * bool(own.chances[k] == 0)
    return words.capitalize() if capital else words


def _constraints(outcome: Outcome, rows: Sequence[int]) -> str:
    names = listing([f"'{outcome.labels.constraints.members[outcome.rows[i]]}'" for i in rows])
    return f"constraint {names}" if len(rows) == 1 else f"constraints {names}"

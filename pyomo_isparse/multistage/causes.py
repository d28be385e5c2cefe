"""The messages that say why stages are infeasible or unbounded, or why their gap stays open.

Outcomes are numbered from 0, in the order of their stage's list.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.pyomo_probes import directions
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.holding import broken_rows, holds
from pyomo_isparse.core.problem import Floats, Status
from pyomo_isparse.core.tolerances import BLUR, ZERO
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.implied import implied_ranges
from pyomo_isparse.multistage.reading import Outcome
from pyomo_isparse.multistage.rounding import with_given_state
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import WIDEST
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reporting.display import listing

if TYPE_CHECKING:
    from pyomo_isparse.multistage.nest import Nest


def infeasibility(nest: Nest) -> str:
    """Why there is no solution: an outcome that no state suits, or else the dead end that the
    stages meet when each does all that it can to keep the later ones feasible."""
    for stage in nest.stages[1:]:
        for k, outcome in enumerate(stage.outcomes):
            if reason := _conflict(outcome, None, nest.clock):
                return f"{_place(stage, k)} is infeasible from every state: {reason}."
    point = nest.start
    for t, stage in enumerate(nest.stages):
        failing = (k for k in range(len(stage.outcomes)) if nest.step(t, k, point) is None)
        if (k := next(failing, -1)) < 0:
            break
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
        if stage.future.pool.feasibility.any():
            reasons.append("it leads only to states from which a later stage is infeasible")
        reason = ", or ".join(reasons) or "its constraints are missed by a solver's tolerance"
    values = [
        f"{outcome.name(j)} = {v + 0.0:.10g}" for j, v in zip(outcome.incoming, state, strict=True)
    ]
    origin = f" from {listing(values)}" if values else ""
    return f"{_place(stage, k)} is infeasible{origin}: {reason}."


def inexact_state(nest: Nest) -> str:
    """Which state keeps the cuts from being exact, and the remedy. Empty if none does."""
    ranges = implied_ranges(nest.outcomes, nest.initial)
    for stage, (lower, upper, whole) in zip(nest.stages, ranges, strict=True):
        for member in np.flatnonzero(stage.entering.inexact & stage.integer):
            name = nest.outcomes[stage.number - 1][0].outgoing_names[member]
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
    ray = solve_carefully(replace(rays, lower=lower, upper=upper), clock).values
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
    if len(rows):
        return f"it breaks {_constraints(outcome, rows.tolist())}"
    relaxed = replace(program.without_costs(), lower=lower, upper=upper)
    verdict = solve_carefully(relaxed, clock)
    if verdict.status is not Status.INFEASIBLE or verdict.duals is None:
        return ""
    rows = np.flatnonzero(np.abs(verdict.duals) > ZERO * np.abs(verdict.duals).max())
    return f"{_constraints(outcome, rows.tolist())} cannot be met within the variables' bounds"


def _least_infeasible(nest: Nest, stage: Stage, k: int, point: Floats) -> Floats | None:
    """The links that an outcome can pass on which miss its feasibility cuts by the least.

    None if it is infeasible even without them.
    """
    constants, slopes, feasibility = stage.future.cuts(feasibility_only=True)
    misses = CostToGo.of(0.0, constants, slopes, ~feasibility)
    outcome, state = stage.outcomes[k].costless(), stage.entering.state(point)
    elastic = nest.single_stage(stage.number, outcome, state, misses, unit=1.0)
    step = elastic.step(0, elastic.entering.box.lower, BLUR)
    return None if step is None else stage.leaving.box.rounded(step.state)


def _place(stage: Stage, k: int, capital: bool = True) -> str:
    words = f"outcome {k} of " * (len(stage.outcomes) > 1) + f"stage {stage.number}"
    words += " (of probability 0, but its constraints count)" * bool(stage.chances[k] == 0)
    return words.capitalize() if capital else words


def _constraints(outcome: Outcome, rows: Sequence[int]) -> str:
    names = listing([f"'{outcome.rows[i]}'" for i in rows])
    return f"constraint {names}" if len(rows) == 1 else f"constraints {names}"

"""Given states and fixed values of a stage, which may carry an earlier solve's rounding.

`core/holding.py` has the rule for when a given value satisfies a bound or a row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_isparse.core.holding import allowance, broken_rows, snapped
from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.tolerances import LOOSEST
from pyomo_isparse.multistage.outcome import Outcome


def snapped_state(state: Floats, before: Sequence[Outcome], entered: Sequence[Outcome]) -> Floats:
    """A given state on the bounds and integers that it all but meets, of the outgoing variables of
    the outcomes `before` and then of the incoming ones of those `entered`."""
    own = [(one.program, one.outgoing) for one in before if len(one.outgoing) == len(state)]
    return _snapped(state, own + [(one.program, one.incoming) for one in entered])


def with_snapped_outgoing(outcome: Outcome, later: Sequence[Outcome]) -> Outcome:
    """The outcome with each fixed outgoing state on the bound or the integer that it all but meets
    in `later`, the next stage's outcomes."""
    program, own = outcome.program, outcome.outgoing
    if not (fixed := program.lower[own] == program.upper[own]).any():
        return outcome
    state = _snapped(program.lower[own], [(one.program, one.incoming) for one in later])
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[own[fixed]] = upper[own[fixed]] = state[fixed]
    return outcome._replace(program=replace(program, lower=lower, upper=upper))


def with_given_state(
    program: Program, incoming: Ints, state: Floats, units: Floats | None = None
) -> Program:
    """`program` without the rows that hold by the given state alone.

    With the state's scaling `units`, the other rows in which it appears may be missed by a solver's
    rounding. That never amounts to a real share of a unit, however small those are.
    """
    values = np.where(program.lower == program.upper, program.lower, np.nan)
    values[incoming] = state
    sizes = abs(program.matrix[:, incoming])
    free = (sizes.sum(axis=1) > 0) & ~np.isnan(program.matrix @ values)
    free[broken_rows(program, values)] = False
    terms = sizes @ np.abs(state)
    most = 0.0 if units is None else LOOSEST * (sizes @ units + terms)
    lower, upper = (
        np.where(free, sign * np.inf, side + sign * np.minimum(allowance(side, terms), most))
        for sign, side in ((-1, program.row_lower), (1, program.row_upper))
    )
    return replace(program, row_lower=lower, row_upper=upper)


def _snapped(values: Floats, domains: Iterable[tuple[Program, Ints]]) -> Floats:
    for program, own in domains:
        values = snapped(values, program.lower[own], program.upper[own], program.integer[own])
    return values

"""Given states and fixed values of a stage, which may carry an earlier solve's rounding.

`holding.py` has the rule for when a given value satisfies a bound or a row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_isparse.holding import allowance, broken_rows, snapped
from pyomo_isparse.multistage.reading import Outcome
from pyomo_isparse.problem import Floats, Ints, Program


def snapped_state(state: Floats, before: Sequence[Outcome], entered: Sequence[Outcome]) -> Floats:
    """A given state on the bounds and integers that it all but meets, of the outgoing variables of
    the outcomes `before` and then of the incoming ones of those `entered`."""
    own = [(one.program, one.outgoing) for one in before if len(one.outgoing) == len(state)]
    return _snapped(state, own + [(one.program, one.incoming) for one in entered])


def without_rounding(outcome: Outcome, later: Sequence[Outcome]) -> Outcome:
    """The outcome with its fixed values on the bounds and integers that they all but meet.

    `later` are the next stage's outcomes, whose bounds a fixed outgoing state must meet.
    """
    program, own = outcome.program, outcome.outgoing
    lower, upper = program.lower.copy(), program.upper.copy()
    if (fixed := lower[own] == upper[own]).any():
        state = _snapped(lower[own], [(one.program, one.incoming) for one in later])
        lower[own[fixed]] = upper[own[fixed]] = state[fixed]
    # A copy of a fixed variable has become a row in one column.
    matrix, row_lower, row_upper = program.matrix, *np.array([program.row_lower, program.row_upper])
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (row_lower == row_upper))
    columns, entries = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    rows, columns, entries = (part[np.abs(entries) == 1] for part in (rows, columns, entries))
    values = _snapped(row_lower[rows] * entries, [(program, columns)])
    row_lower[rows] = row_upper[rows] = values * entries
    meant = replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
    same = np.array_equal(lower, program.lower) and np.array_equal(row_lower, program.row_lower)
    return outcome if same else outcome._replace(program=meant)


def with_given_state(program: Program, incoming: Ints, state: Floats, eased: bool) -> Program:
    """`program` without the rows that hold by the given state alone.

    If `eased`, every other row in which the state appears may be missed by a solver's rounding.
    """
    values = np.where(program.lower == program.upper, program.lower, np.nan)
    values[incoming] = state
    given = np.zeros(len(values))
    given[incoming] = 1.0
    sizes = abs(program.matrix)
    touched, settled = sizes @ given > 0, ~np.isnan(sizes @ values)
    terms = sizes @ (given * np.abs(np.nan_to_num(values)))
    free = touched & settled
    free[broken_rows(program, values)] = False
    lower, upper = (
        np.where(free, sign * np.inf, side + sign * (touched & eased) * allowance(side, terms))
        for sign, side in ((-1, program.row_lower), (1, program.row_upper))
    )
    return replace(program, row_lower=lower, row_upper=upper)


def _snapped(values: Floats, domains: Iterable[tuple[Program, Ints]]) -> Floats:
    for program, own in domains:
        values = snapped(values, program.lower[own], program.upper[own], program.integer[own])
    return values

"""The one rule for when numbers that the user gives satisfy a bound or a row.

Fixed variables, decisions, states and starting points are often an earlier solve's result, and
carry its rounding. Everything here is in the user's units.
"""

from __future__ import annotations

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import (
    CANCELLATION,
    HOLDS,
    HOLDS_SHARE,
    LOOSEST_INTEGRALITY,
    SMALL_LIMIT,
    SOLVER_PRIMAL,
    ZERO,
)


def allowance(limit: Floats | float, terms: Floats | float = 0.0) -> Floats:
    """By how much a value may pass `limit`, if the sizes of its terms add up to `terms`."""
    size = np.abs(limit)
    share = np.where(size > ZERO, np.minimum(np.maximum(size, terms) / SMALL_LIMIT, 1.0), 1.0)
    return np.maximum(HOLDS * share, SOLVER_PRIMAL) + HOLDS_SHARE * terms


def holds(values: Floats, lower: Floats, upper: Floats) -> Flags:
    """Which values lie within their bounds, or outside by a solver's rounding. NaN does not."""
    return ~np.isnan(values) & _in_order(lower, values) & _in_order(values, upper)


def touching(lower: Floats, upper: Floats) -> Flags:
    """The bounds that cross, but by no more than a solver's rounding."""
    return (lower > upper) & _in_order(lower, upper)


def snapped(values: Floats, lower: Floats, upper: Floats, integer: Flags) -> Floats:
    """`values` without a solver's rounding: on the integer, or the bound, that they all but meet.

    NaN stays, and so does a value that is really fractional or really outside its bounds.
    """
    whole = np.round(values)
    values = np.where(integer & (np.abs(values - whole) <= LOOSEST_INTEGRALITY), whole, values)
    return np.where(~integer & holds(values, lower, upper), values.clip(lower, upper), values) + 0.0


def broken_rows(program: Program, values: Floats, shift: Floats | float = 0.0) -> Ints:
    """The rows that `values` really break, with `shift` added. A row with a NaN is not judged.

    Integer columns are exact, so a big-M gives a row next to no room.
    """
    activity, sizes = program.matrix @ values + shift, abs(program.matrix)
    terms = sizes @ np.where(program.integer, 0.0, np.abs(values))
    rounding = CANCELLATION * (sizes @ np.abs(values) + np.abs(shift))
    return np.flatnonzero(
        (activity < program.row_lower - allowance(program.row_lower, terms) - rounding)
        | (activity > program.row_upper + allowance(program.row_upper, terms) + rounding)
    )


def _in_order(low: Floats, high: Floats) -> Flags:
    """Where `low <= high` holds, but for a solver's rounding."""
    size = np.minimum(np.abs(low), np.abs(high))
    return low <= high + allowance(size, np.where(size < np.inf, size, 0.0))

"""Reconciles first-stage values that scenarios and decisions give, each with its own rounding."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.core.holding import holds, snapped, touching
from pyomo_isparse.core.problem import Flags, Floats, Program
from pyomo_isparse.core.reach import implied_bounds


def agree(one: Floats, other: Floats) -> Flags:
    """Which pairs of values differ only by a solver's rounding, or are both a rounded zero."""
    zero = np.zeros(np.shape(one))
    return holds(one, other, other) | (holds(one, zero, zero) & holds(other, zero, zero))


def fitted(values: Floats, first: Program) -> Floats:
    """`values`, moved onto each bound, or row in one column, that they miss only by rounding."""
    values = snapped(values, first.lower, first.upper, first.integer)
    nearest = values.clip(*_limits(first))
    return np.where(agree(values, nearest) & ~first.integer, nearest, values)


def with_fixed(first: Program, highest: Floats, lowest: Floats) -> Program:
    """`first`, held to the highest and the lowest value at which any scenario fixes each column.

    They are NaN for a free one. Where these, the bounds and the rows in one column contradict each
    other by no more than rounding, the column gets one value.
    """
    highest, lowest = fitted(highest, first), fitted(lowest, first)
    held = replace(first, lower=np.fmax(first.lower, highest), upper=np.fmin(first.upper, lowest))
    least, most = _limits(held)
    close = (least >= most) & agree(least, most)
    values = np.where(close, first.rounded(most.clip(first.lower, first.upper)), np.nan)
    close &= agree(values, least) & agree(values, most)
    close &= (first.lower <= first.upper) | touching(first.lower, first.upper)
    lower, upper = np.where(close, values, held.lower), np.where(close, values, held.upper)
    # A row in such columns alone is judged now: a solver would not know its sides for rounded.
    activity = first.matrix @ np.where(close, values, np.nan)
    met = agree(activity, activity.clip(first.row_lower, first.row_upper))
    met &= first.row_lower <= first.row_upper
    return replace(
        first,
        lower=lower,
        upper=upper,
        row_lower=np.where(met, np.minimum(first.row_lower, activity), first.row_lower),
        row_upper=np.where(met, np.maximum(first.row_upper, activity), first.row_upper),
    )


def _limits(program: Program) -> tuple[Floats, Floats]:
    """The columns' bounds, tightened by the rows in one column."""
    return implied_bounds(program, np.diff(program.matrix.indptr) == 1)

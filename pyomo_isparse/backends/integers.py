"""Repairs, or branches on, a solver's values that are only nearly integral."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import FEASIBILITY, ZERO


def repaired(program: Program, values: Floats, clock: Clock) -> Floats | None:
    """A solution with the integers of `values` rounded, if there is one.

    Solvers accept 1e-6 as zero, which a big-M turns into real capacity. So the continuous part is
    solved again, unless the rounded values satisfy the rows as they are.
    """
    values = program.tidied(values)
    miss = program.violation(values)
    if miss <= ZERO or not program.is_linear:
        return values if miss <= FEASIBILITY else None
    from pyomo_isparse.backends.careful import solve_carefully

    lower, upper = (np.where(program.integer, values, b) for b in (program.lower, program.upper))
    found = solve_carefully(replace(program, lower=lower, upper=upper), clock).values
    return values if found is None and miss <= FEASIBILITY else found


def halves(program: Program, values: Floats, box: Box, anyway: bool = False) -> list[Box]:
    """Branch on the variable whose rounding moves the rows most. The nearer side comes last.

    If all are integral there are no sides; or, `anyway`, those of the heaviest that is not fixed.
    """
    lower, upper = box
    weight = np.bincount(program.matrix.indices, np.abs(program.matrix.data), len(values))
    weight = (1 + weight + np.abs(program.cost)) * (program.integer & (upper > lower))
    leak = np.abs(values - program.rounded(values)) * weight
    scores = weight if anyway and not leak.any() else leak
    if not scores.any():
        return []
    column = int(scores.argmax())
    below = min(max(math.floor(values[column]), lower[column]), upper[column] - 1)
    down, up = box.halves(column, below, below + 1)
    return [down, up] if values[column] > below + 0.5 else [up, down]

"""Moves a solution a hair inside its convex rows.

Tangents approach a curve from outside, so a solution misses its rows by a solver's tolerance in
scaled units. In the user's units that can be more than is promised.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.tangents import Tangents, tangent_rows
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import SCALE, VALUE
from pyomo_isparse.core.problem import Problem, Solution
from pyomo_isparse.core.tolerances import AGREEMENT, MARGIN, STEEPNESS, ZERO
from pyomo_isparse.methods.duals import with_integers_fixed
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.steps import presolve


def polished(problem: Problem, solution: Solution, clock: Clock) -> Solution | None:
    """The best solution near `solution` that keeps a margin from each curve, if there is one."""
    whole = absorb(presolve(problem, clock))
    values = whole.carry(solution) / whole.problem.units.columns
    program, curves = with_integers_fixed(whole.problem.first, values), whole.problem.first.curves
    if curves is None:
        return None
    points = curves.tamed(curves.points(values), STEEPNESS[-1])
    rows, sides, factors = tangent_rows(curves, Tangents.at(points), len(values))
    is_on = np.append(values, 1.0)[curves.columns[:, SCALE]] > ZERO
    sides += factors * is_on * AGREEMENT * (1 + np.abs(values[curves.columns[:, VALUE]]))
    room = MARGIN * (1 + np.abs(values))
    room[curves.columns[:, VALUE]] = np.inf
    nearby = replace(
        program.linear_part().with_rows(rows, sides, np.full(len(sides), np.inf)),
        cost=program.cost + (0.0 if program.hessian is None else program.hessian @ values),
        lower=np.maximum(program.lower, values - room),
        upper=np.minimum(program.upper, values + room),
    )
    found = solve_carefully(nearby, clock).values
    return None if found is None else whole.restore_scaled(curves.lifted(found))

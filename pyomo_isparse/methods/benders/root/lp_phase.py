"""Benders cuts until the LP relaxation is solved: the first line of the paper's Algorithm 4."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import bmat, csr_array, identity

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.problem import Floats, Status
from pyomo_isparse.core.tolerances import FAR, PRECISION
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders.heuristics import rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.root.stabilizers import choose_stabilizer
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.reductions.widening import with_columns

#: The phase gives way to the rest when this many rounds close less than a hundredth of its gap.
_PATIENCE = 100
#: After this much work the best point is rounded, and the last digits are left to the search.
_LONG = 3.0


def solve_relaxation(state: State) -> MasterOptimum:
    """Prove the LP relaxation's bound, and return the master's last optimum."""
    master, progress = state.master, state.progress
    stabilizer = choose_stabilizer(state)
    start = None if state.first.integer.any() else state.incumbent
    best = point = _core_point(state) if start is None else start
    value = math.inf  # of `best`, with the blocks relaxed
    relaxed: MasterOptimum | None = None
    gaps = []
    # A best point that is a solution is offered as one in this round, and then ever more seldom.
    next_offer, offered = 3, math.inf
    # A phase that may outlast the time limit must not leave the user without a solution.
    hurry = min(_LONG, 0.05 * state.monitor.clock.limit)
    while True:
        predicted = state.estimated_objective(point)
        values, cuts = state.passes.relax(point)
        found = state.total(point, values)
        stabilizer.observe(predicted, found)
        if found < value:
            best, value = point, found
            # A point from the box around an unbounded master says nothing about the optimum's size.
            if relaxed is None or relaxed.bound > -math.inf:
                state.rescale(point, values)
            state.set_tolerance(value, share=0.002)
        stuck = relaxed is not None and (not cuts or _same(relaxed, point))
        previous, relaxed = relaxed, state.solve_root_lp(value if cuts else math.inf)
        gaps.append(value - relaxed.bound)
        due = gaps[-1] <= 0.9 * progress.allowed(value) or len(gaps) >= next_offer
        if due and value < offered and _is_solution(state, best):
            next_offer, offered = 4 * len(gaps), value
            state.relaxed_objective(best)
        rough = state.work > _LONG and state.first.integer.any() and not state.options.root_only
        if gaps[-1] <= (100 if rough else 5) * master.tolerance or progress.closed:
            return relaxed
        if state.work > hurry and state.first.integer.any():
            hurry = 2.5 * state.work
            attempt(state, best, partial(rounding.propose, near=True))
        # The master has given the same point twice, and no cut moves it.
        if stuck and _same(previous, point) and _same(relaxed, point):
            if relaxed.bound > -math.inf:
                return relaxed
            master.widen()
            relaxed = state.solve_root_lp()
        if len(gaps) > _PATIENCE and math.inf > gaps[-1] > 0.99 * gaps[-_PATIENCE]:
            return relaxed
        point = stabilizer.next_point(relaxed, best, value) if cuts else relaxed.point


def _is_solution(state: State, point: Floats) -> bool:
    return not state.integer_recourse and np.array_equal(point, state.first.rounded(point))


def _core_point(state: State) -> Floats:
    """A point of the first stage's relaxation that is as far inside its bounds as can be."""
    first = state.first
    width = len(first.cost)
    spread = first.upper - first.lower
    boxed = np.flatnonzero((spread > 0) & (spread < FAR))
    picks = csr_array(identity(width, format="csr"))[boxed]
    depth, free = csr_array(spread[boxed][:, None]), np.full(len(boxed), np.inf)
    program = with_columns(first.without_costs(), [-1.0], 0.0, 0.5, False).with_rows(
        bmat([[picks, -depth], [picks, depth]]),
        np.append(first.lower[boxed], -free),
        np.append(free, first.upper[boxed]),
    )
    program = replace(program, integer=np.zeros(width + 1, bool))
    backend = HighsBackend(program, state.monitor.clock)
    if backend.solve_lp(afresh=True) is Status.OPTIMAL:
        return np.clip(backend.values()[:width], first.lower, first.upper)
    return state.solve_root_lp().point


def _same(relaxed: MasterOptimum | None, point: Floats) -> bool:
    return relaxed is not None and np.allclose(relaxed.point, point, rtol=PRECISION, atol=PRECISION)

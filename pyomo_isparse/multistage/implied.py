"""The states that must be whole, and their ranges, as the rows of all stages imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_isparse.core.model import round_inward
from pyomo_isparse.core.problem import Flags, Floats, Program, entry_rows
from pyomo_isparse.core.reach import propagated
from pyomo_isparse.core.tolerances import PRECISION
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.reductions.limits import as_meant

#: Bounds are passed along the rows of an outcome at most so many times.
_ROUNDS = 10

#: For each member of a state: its least and its greatest value, and whether it is whole.
Ranges = tuple[Floats, Floats, Flags]


def implied_ranges(
    graph: Graph, stages: Sequence[Sequence[Outcome]], initial: Floats
) -> list[Ranges]:
    """The ranges of the state that enters each position, in every solution from `initial`."""
    found = [given_ranges(initial)]
    for position, listing in list(enumerate(graph.listings))[1:]:
        # Nothing is known yet of a state that comes round the cycle.
        passed = [
            passed_on(one, found[t] if t < position and (t or not graph.revisits_first) else None)
            for t in graph.sources[position]
            for one in stages[t]
        ]
        lowers, uppers, wholes = zip(*passed, strict=True)
        lower, upper, whole = np.min(lowers, 0), np.max(uppers, 0), np.all(wholes, 0)
        allowed = np.concatenate([arc.allowed for arc in graph.into(position)])
        for k in np.flatnonzero(allowed[allowed.any(axis=1)].all(axis=0)).tolist():
            one = stages[listing.number][k]  # it follows every regime, so it must take the state
            program, own = _tightened(as_meant(one.program)), one.incoming
            lower = np.maximum(lower, program.lower[own])
            upper = np.minimum(upper, program.upper[own])
            whole = whole | program.integer[own]
        lower, upper = round_inward(lower, upper, whole)
        # Where the ends cross there is no solution, so any range will do.
        found.append((np.minimum(lower, upper), upper, whole))
    return found


def given_ranges(state: Floats) -> Ranges:
    return state, state, state == np.round(state)


def passed_on(outcome: Outcome, entering: Ranges | None) -> Ranges:
    """The ranges of the outgoing state, for an incoming one within `entering` or for any."""
    program, own = as_meant(outcome.program), outcome.incoming
    lower, upper, whole = program.lower.copy(), program.upper.copy(), program.integer.copy()
    if entering is not None:
        lower[own] = np.maximum(lower[own], entering[0])
        upper[own] = np.minimum(upper[own], entering[1])
        whole[own] |= entering[2]
    whole |= (lower == upper) & (lower == np.round(lower))
    program = _tightened(replace(program, lower=lower, upper=upper, integer=whole))
    own = outcome.outgoing
    return program.lower[own], program.upper[own], program.integer[own]


def _tightened(program: Program) -> Program:
    """`program` with the bounds and the integrality that its rows imply, one row at a time."""
    matrix, count = program.matrix, len(program.row_lower)
    rows, columns, entries = entry_rows(matrix), matrix.indices, matrix.data
    lower, upper, whole = program.lower, program.upper, program.integer.copy()
    equation = (program.row_lower == program.row_upper)[rows]
    equation &= np.round(program.row_lower[rows]) == program.row_lower[rows]
    for _ in range(_ROUNDS):
        before = np.concatenate([lower, upper, whole])
        # An equation whose other terms are whole makes a term with the entry 1 or -1 whole.
        loose = ~whole[columns] | (entries != np.round(entries))
        alone = loose & (np.bincount(rows, loose, count)[rows] == 1)
        whole[columns[equation & alone & (np.abs(entries) == 1)]] = True
        lower, upper = propagated(matrix, program.row_upper, lower, upper, PRECISION)
        lower, upper = propagated(-matrix, -program.row_lower, lower, upper, PRECISION)
        lower, upper = round_inward(lower, upper, whole)
        if np.array_equal(before, np.concatenate([lower, upper, whole])):
            break
    return replace(program, lower=lower, upper=upper, integer=whole)

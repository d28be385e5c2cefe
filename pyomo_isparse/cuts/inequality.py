"""Tilting of any valid inequality of a mixed-integer set, as in the paper's section 5."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.select import choose
from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import (
    Block,
    Floats,
    Ints,
    Minorant,
    Program,
    Units,
    origin_of,
    program_blocks,
)
from pyomo_isparse.core.reach import propagated
from pyomo_isparse.core.tolerances import ROUNDING
from pyomo_isparse.reductions.implied import unchanged
from pyomo_isparse.reductions.steps import presolve_blocks
from pyomo_isparse.reductions.widening import with_rows

#: Passes of bound propagation, and rounds of tangents, at one vertex.
_PASSES = 5
_TANGENT_ROUNDS = 40


class NonlinearTerm(Protocol):
    """A nonlinear term: the column `column` equals a function of the columns `arguments`."""

    column: int
    arguments: Ints

    def interval(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        """Bounds on the function, given bounds on all columns."""

    def tangent(self, columns: Floats) -> tuple[Floats, float] | None:
        """A valid row `entries @ x[[column, *arguments]] >= side` that `columns` violate."""


def tilt_row(
    program: Program,
    terms: Sequence[NonlinearTerm],
    row: Floats,
    side: float,
    support: Ints,
    point: Floats,
) -> Minorant:
    """Tilt `row @ x <= side` on `support`, whose values are `point`.

    The result says that `-row @ x`, summed outside the support, is at least the plane; or, as a
    feasibility cut, that 0 is.
    """
    cost = -row
    cost[support] = 0.0
    program = replace(program, cost=cost, integer=np.zeros(len(row), bool))
    table = VertexTable(Grid(program.lower[support], program.upper[support]))
    # The inequality itself bounds every vertex, whether or not it is valid for the relaxation.
    table.learn(Minorant(-side, row[support]))
    if terms:
        plane = table.cut(point, _NonlinearVertices(program, terms, support).evaluate)
    else:
        oracle, _ = _oracle(program, support)

        def evaluate(vertex: Floats) -> tuple[float, Minorant]:
            found = oracle.relaxed(vertex)[1]
            return math.inf if found.feasibility else found.at(vertex), found

        plane = table.cut(point, evaluate)
    assert plane is not None
    return plane


def _oracle(program: Program, support: Ints) -> tuple[LinearOracle, Floats]:
    """The oracle of the program as a block that is linked to `support`, and its columns' units.

    The block is presolved. Its own copies of the support's columns stay at zero.
    """
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[support] = upper[support] = 0.0
    own = replace(program, lower=lower, upper=upper)
    block = Block("relaxation", support, own, program.matrix[:, support])
    clock = Clock()
    units = Units(np.ones(len(lower)), 1.0)
    scaled = program_blocks(presolve_blocks([block], program, units, clock))[0]
    shared = SharedProgram(choose("highs", "block"), clock)
    return LinearOracle(block.name, unchanged(scaled), shared), origin_of(scaled).units.columns


class _NonlinearVertices:
    """Bounds the value at a vertex, where some columns stand for nonlinear terms.

    Such a column is held in the interval that its arguments' bounds give at the vertex, which is
    exact where the vertex fixes them. Convex and concave terms also get tangents.
    """

    def __init__(self, program: Program, terms: Sequence[NonlinearTerm], support: Ints) -> None:
        self._program = program
        self._terms = terms
        self._support = support

    def evaluate(self, vertex: Floats) -> tuple[float, None]:
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        lower[self._support] = upper[self._support] = vertex
        for _ in range(_PASSES):
            lower, upper = _propagate(self._program, lower, upper)
        for term in self._terms:
            lower[term.column], upper[term.column] = term.interval(lower, upper)
        bound = -math.inf
        for _ in range(_TANGENT_ROUNDS):
            oracle, units = _oracle(replace(self._program, lower=lower, upper=upper), self._support)
            try:
                plane = oracle.relaxed(vertex)[1]
            except Trouble:
                break
            if plane.feasibility:
                return math.inf, None
            bound, solution = max(bound, plane.at(vertex)), oracle.attained(vertex)
            if solution is None or solution.columns is None:
                break
            columns = solution.columns * units
            columns[self._support] = vertex
            if not self._add_tangents(columns):
                break
        return bound, None

    def _add_tangents(self, columns: Floats) -> bool:
        """Add the tangents that `columns` violate, which hold at all vertices. False if none."""
        rows = [
            (np.append(term.column, term.arguments), *tangent, math.inf)
            for term in self._terms
            if (tangent := term.tangent(columns)) is not None
        ]
        self._program = with_rows(self._program, rows)
        return bool(rows)


def _propagate(program: Program, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Tighten the bounds once: each row, as `a x <= b`, bounds each column by the others."""
    rows = csr_array(vstack([program.matrix, -program.matrix], format="csr"))
    sides = np.concatenate([program.row_upper, -program.row_lower])
    new_lower, new_upper = propagated(rows, sides, lower, upper, 10 * ROUNDING)
    # Whether crossed bounds mean infeasibility is for the LP to say.
    crossed = new_lower > new_upper
    return np.where(crossed, lower, new_lower), np.where(crossed, upper, new_upper)

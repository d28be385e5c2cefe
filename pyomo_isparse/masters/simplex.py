"""The master LP on the compiled dual simplex, whose every answer is proven before it is given."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.proofs import refutation
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Flags, Floats, Program
from pyomo_isparse.core.tolerances import FAR, FEASIBILITY, REACH, SOLVER_PRIMAL, ZERO
from pyomo_isparse.kernels import simplex
from pyomo_isparse.kernels.basis import Basis, Pieces
from pyomo_isparse.kernels.duality import arrays
from pyomo_isparse.kernels.pool import as_pieces
from pyomo_isparse.kernels.steepest import UNKNOWN
from pyomo_isparse.masters.proof import INFEASIBLE, Solved, dual_bound

#: With more fractional variables than this, a sparse factorisation is quicker.
_ROOM = 400
#: A pivot reads every column and every theta, so there may not be more of either.
_WIDEST = 3000
#: Pivots between factorisations.
_STRETCH = 200
#: It gives up once it has failed this many times, and in a tenth of its solves.
_FAILURES = 3
#: The constant of a piece that stands for an infinite bound.
_ABSENT = -1e100

#: Makes a context for each call of the kernel, which touches nothing that threads share.
Pivoting = Callable[[], AbstractContextManager[None]]


class Start(NamedTuple):
    """A basis, and the steepest-edge weights of the pieces. Neither is changed in place."""

    basis: Basis
    weights: Floats


class Simplex:
    """Solves a master's programs, which differ in cuts and bounds alone, each from the last basis.

    The kernel takes each theta as the greatest of some affine *pieces*: its floor and its cuts. The
    other rows' sides are pieces of one more group, which may not exceed zero.
    """

    def __init__(self, bare: Program, width: int, clock: Clock) -> None:
        self._clock = clock
        self._width = width
        self._count = len(bare.cost) - width
        self._capped = np.flatnonzero(bare.row_upper < math.inf)
        self._caps = arrays(bare.matrix[self._capped])
        self._lead = self._count + 1 + len(self._capped)
        # A box keeps every basis dual feasible.
        boxed = (bare.upper[:width] - bare.lower[:width] < FAR * REACH).all()
        self._suited = bool(boxed and 0 < width <= _WIDEST and self._count <= _WIDEST)
        self._matrix: csr_array | None = None
        #: Where the last solve has ended, and the next begins.
        self.start: Start | None = None
        self.solves = self.failures = 0
        #: An estimate of the seconds spent.
        self.work = 0.0

    @property
    def usable(self) -> bool:
        return self._suited and self.failures < max(_FAILURES, 0.1 * self.solves)

    def solve(
        self, program: Program, cutoff: float, pivoting: Pivoting = nullcontext
    ) -> Solved | None:
        """The optimum, or any point once the bound exceeds `cutoff`. None if nothing is proven."""
        if (basis := self._start(program)) is None:
            return None
        weights = self._starting_weights()
        stop = cutoff + FEASIBILITY + ZERO * abs(cutoff)  # the proof loses a little
        solved = self._run(program, basis, weights, 1000 + 10 * len(weights), stop, pivoting)
        self.solves += 1
        if solved is None or not (solved.bound > cutoff or _is_optimal(program, solved)):
            self.start = None
            self.failures += 1
            return None
        self.start = Start(basis, weights[: -self._width])
        return solved

    def probe(self, program: Program, pivots: int) -> float:
        """A bound from that many pivots. The next solve starts where it would have."""
        if (basis := self._start(program)) is None:
            return -math.inf
        solved = self._run(program, basis, self._starting_weights(), pivots, math.inf)
        return -math.inf if solved is None else solved.bound

    def basis_rows(self, count: int) -> Flags:
        """Those of the program's `count` rows that may not be removed."""
        used = np.zeros(self._lead + count, bool)
        if self.start is not None:
            basis = self.start.basis
            used[basis.keys] = used[basis.active[: basis.size[0]]] = True
        return used[self._lead :]

    def start_with(self, kept: Flags) -> Start | None:
        """`start` for a program with only these of the last one's rows, and perhaps new ones."""
        if self.start is None:
            return None
        basis, weights = self.start
        kept = np.concatenate([np.ones(self._lead, bool), kept])
        places, active = np.cumsum(kept) - 1, basis.active.copy()
        active[: basis.size[0]] = places[active[: basis.size[0]]]
        basis = basis._replace(keys=places[basis.keys], active=active)
        return Start(basis, weights[kept[: len(weights)]])

    def _start(self, program: Program) -> Basis | None:
        """A copy of the last basis, or a first one. None while a theta has no lower bound."""
        if program.matrix is not self._matrix:
            self._convert(program)
        pieces = self._pieces
        pieces.constants[: self._count] = np.maximum(program.lower[self._width :], _ABSENT)
        if self.start is not None:
            return Basis._make(map(np.copy, self.start.basis))
        present = np.flatnonzero(pieces.constants > _ABSENT)
        groups, firsts = np.unique(pieces.groups[present], return_index=True)
        if len(groups) <= self._count:
            return None
        active, basic = np.zeros((2, min(_ROOM, self._width + 1)), np.int64)
        return Basis(present[firsts], active, basic, np.zeros(1, np.int64), np.zeros(self._width))

    def _starting_weights(self) -> Floats:
        weights = np.full(len(self._pieces.groups) + self._width, UNKNOWN)
        if self.start is not None:
            weights[: len(self.start.weights)] = self.start.weights
        return weights

    def _run(
        self,
        program: Program,
        basis: Basis,
        weights: Floats,
        most: int,
        stop: float,
        pivoting: Pivoting = nullcontext,
    ) -> Solved | None:
        """Where up to `most` pivots end, and what the multipliers there prove."""
        pieces, width, lead = self._pieces, self._width, self._lead
        box = program.cost[:width], program.lower[:width], program.upper[:width]
        multipliers, outcome = np.empty(len(pieces.groups)), simplex.UNFINISHED
        while outcome == simplex.UNFINISHED and most > 0:
            self._clock.check()
            with pivoting():
                outcome, pivots = simplex.iterate(
                    pieces, basis, *box, weights, multipliers, min(most, _STRETCH), stop
                )
            size, most = int(basis.size[0]), most - pivots
            self.work += effort.master_compiled(size, len(weights), pivots)
        if outcome == simplex.BROKEN:
            return None
        if outcome == simplex.INFEASIBLE:
            multipliers[pieces.groups < self._count] = 0.0  # a theta can always rise
        by_row = multipliers[lead:] * self._scales
        by_row[self._capped] -= multipliers[self._count + 1 : lead]
        if not (np.isfinite(by_row).all() and np.isfinite(basis.x).all()):
            return None
        if outcome == simplex.INFEASIBLE:
            # A point that misses the rows by no more than the tolerance counts as a solution.
            return INFEASIBLE if refutation(_loosened(program), by_row) is not None else None
        thetas = (pieces.constants + self._slopes @ basis.x)[basis.keys[:-1]]
        return dual_bound(program, np.concatenate([basis.x, thetas]), by_row, width)

    def _convert(self, program: Program) -> None:
        width, count = self._width, self._count
        rows, columns, groups, self._scales = as_pieces(
            arrays(program.matrix), self._caps, width, count
        )
        sides = -program.row_upper[self._capped], program.row_lower * self._scales
        constants = np.maximum(np.concatenate([np.zeros(count + 1), *sides]), _ABSENT)
        self._pieces, self._matrix = Pieces(rows, columns, constants, groups), program.matrix
        self._slopes = csr_array(rows[::-1], (len(groups), width))


def _loosened(program: Program) -> Program:
    lower, upper = program.row_lower - FEASIBILITY, program.row_upper + FEASIBILITY
    return replace(program, row_lower=lower, row_upper=upper)


def _is_optimal(program: Program, solved: Solved) -> bool:
    if solved is INFEASIBLE:
        return True
    slack = ZERO * (1 + np.abs(program.cost) @ np.abs(solved.columns))
    tight = program.value(solved.columns) - solved.bound <= slack
    return bool(tight and program.violation(solved.columns) <= SOLVER_PRIMAL)

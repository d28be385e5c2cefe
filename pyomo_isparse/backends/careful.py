"""Solves an LP that a plain solve did not settle, by trying one variant after another.

No solver's answer is believed. A solution counts if it satisfies the rows, a bound as far as its
multipliers prove it, and the work ends when the two meet.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, identity

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.backends.proofs import proven_bound, refutation
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Status, entry_rows
from pyomo_isparse.core.tolerances import (
    AGREEMENT,
    BLOCK_DUAL,
    CANCELLATION,
    FEASIBILITY,
    NO_LIMIT,
    PRECISION,
    ROUNDING,
    TAME,
    ZERO,
)
from pyomo_isparse.reductions.scaling import Scaler, Scaling, cost_unit, fit

#: The errors of an answer are magnified by each of these in turn, and solved for.
_ZOOMS = 2.0**14, 2.0**24
#: A magnified cost needs only its sign beyond this.
_DEAREST = 2.0**30

#: A solver's values and duals.
Answer = tuple[Floats, Floats]


class Verdict(NamedTuple):
    """The result. OPTIMAL has values and a finite bound, perhaps with a gap; FAILED may not.

    `duals` prove the bound; or, with INFEASIBLE, that there is no solution.
    """

    status: Status
    values: Floats | None
    duals: Floats | None
    bound: float


def solve_carefully(
    program: Program,
    clock: Clock,
    solver: Solver | None = None,
    guess: Answer | Status | None = None,
) -> Verdict:
    """Solve without integrality. `guess` is what a plain solve gave. HiGHS has the last word."""
    solvers: list[Solver] = [HighsSolver(dual_feasibility_tolerance=BLOCK_DUAL)]
    if solver is not None and not isinstance(solver, HighsSolver):
        solvers.insert(0, solver)
    fixed = np.where(program.lower == program.upper, program.lower, 0.0)
    reduced, rows = _without_fixed(program, fixed)
    if isinstance(guess, tuple):
        guess = guess[0] - fixed, guess[1] * rows
    status, values, duals, bound = _solved(reduced, solvers, clock, guess)
    constant = float(program.cost @ fixed) - ROUNDING * program.terms(fixed)
    return Verdict(
        status,
        None if values is None else values + fixed,
        None if duals is None else duals / rows,
        bound + constant,
    )


def shifted(program: Program, matrix: csr_array, point: Floats) -> tuple[Floats, Floats]:
    """The rows' sides less `matrix @ point`, computed in twice the digits of a float.

    NumPy's long double would not do: on Windows and Apple's processors it is a plain double.
    """
    owners, factors, count = entry_rows(matrix), point[matrix.indices], matrix.shape[0]
    products = matrix.data * factors
    (a, a_rest), (b, b_rest) = _split(matrix.data), _split(factors)
    errors = ((a * b - products) + a * b_rest + a_rest * b) + a_rest * b_rest  # Dekker's product
    # Rounded to a common grid, a row's products add up without error.
    grid = np.ldexp(2.0, np.frexp(np.bincount(owners, np.abs(products), count))[1])[owners]
    leading = (grid + products) - grid
    exact = np.bincount(owners, leading, count)
    rest = np.bincount(owners, (products - leading) + errors, count)
    return program.row_lower - exact - rest, program.row_upper - exact - rest


def _split(numbers: Floats) -> tuple[Floats, Floats]:
    """Split each number into two summands of 26 bits, whose products are exact."""
    spread = (2.0**27 + 1) * numbers
    high = spread - (spread - numbers)
    return high, numbers - high


def _without_fixed(program: Program, fixed: Floats) -> tuple[Program, Floats]:
    """`program` without its fixed columns, which a solver lets stray, and the units of its rows.

    A row that a big-M had made small is enlarged again.
    """
    free, matrix = program.lower != program.upper, program.matrix
    entries = matrix.data * free[matrix.indices]
    owners = entry_rows(matrix)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, owners, np.abs(entries))
    rows = np.exp2(np.ceil(np.log2(np.where(largest > 0, largest, 1.0))).clip(max=0))
    kept = csr_array(
        (entries / rows[owners], matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    kept.eliminate_zeros()
    lower, upper = shifted(program, matrix, fixed)
    bounds = program.lower - fixed, program.upper - fixed
    plain = np.zeros(len(free), bool)
    return Program(program.cost * free, *bounds, plain, kept, lower / rows, upper / rows), rows


def _solved(
    program: Program, solvers: list[Solver], clock: Clock, guess: Answer | Status | None
) -> Verdict:
    """Seek an optimum. Without a solution, minimise the violation for a proof or a near miss."""
    best = _Best(program)
    if guess is not Status.INFEASIBLE:
        best.improve(program, solvers, clock, guess if isinstance(guess, tuple) else None)
    if best.values is None:
        nearest = _Best(elastic(program))
        nearest.feasible = True
        nearest.improve(nearest.program, solvers, clock, None)
        if (ray := refutation(program, nearest.duals, FEASIBILITY / 2)) is not None:
            return Verdict(Status.INFEASIBLE, None, ray, math.inf)
        if nearest.values is not None:
            # The rows can be met within the tolerance, which the solver may not see.
            best.feasible = True
            activity = program.matrix @ nearest.values[: len(program.cost)]
            sides = np.minimum(program.row_lower, activity), np.maximum(program.row_upper, activity)
            eased = replace(program, row_lower=sides[0], row_upper=sides[1])
            best.improve(eased, solvers, clock, None)
    status = Status.FAILED
    if best.bound > -math.inf:
        status = Status.FAILED if best.values is None else Status.OPTIMAL
    elif best.unbounded and (best.feasible or best.values is not None):
        status = Status.UNBOUNDED
    return Verdict(status, best.values, best.duals, best.bound)


class _Best:
    """The best solution and the best bound of `program` so far."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.values: Floats | None = None
        self.duals: Floats | None = None
        self.bound = -math.inf
        #: Whether a solution is known to exist, and whether a solver has seen no bound.
        self.feasible = self.unbounded = False
        self._unit = cost_unit(program)
        #: The solution's miss of the rows, if that is worth mentioning, and its value.
        self._rank = math.inf, math.inf

    def improve(
        self, target: Program, solvers: list[Solver], clock: Clock, guess: Answer | None
    ) -> None:
        """Solve variants of `target`, which is nearly the program, until the gap is closed."""
        if guess is not None and self._settles(guess):
            return
        for solver in solvers:
            for variant, scaling, unit, afresh in _variants(target, self._unit, clock):
                answer: Answer | Status
                if guess is None:
                    answer = _plain_solve(variant, solver, clock, afresh)
                else:
                    answer, guess = (guess[0], guess[1] / unit), None
                if answer is Status.INFEASIBLE and self.values is None and not self.feasible:
                    return  # a proof is sought before more is tried
                self.unbounded |= answer is Status.UNBOUNDED
                for values, duals in _refinements(variant, answer, solver, clock):
                    if self._settles((values * scaling.columns, duals * unit / scaling.rows)):
                        return

    def _settles(self, answer: Answer) -> bool:
        """Keep what `answer` improves, and return whether solution and bound now meet."""
        program = self.program
        values = program.tidied(answer[0])
        if (miss := program.violation(values)) <= FEASIBILITY:
            rank = max(miss, ZERO), program.value(values)
            if rank < self._rank:
                self.values, self._rank = values, rank
        scaled = replace(program, cost=program.cost / self._unit)
        if (bound := self._unit * proven_bound(scaled, answer[1] / self._unit)) > self.bound:
            self.duals, self.bound = answer[1], bound
        if self.values is None:
            return False
        allowed = 0.1 * AGREEMENT * program.terms(self.values) + PRECISION * self._unit
        return self._rank[0] <= ZERO and self._rank[1] - self.bound <= allowed


def _variants(
    program: Program, unit: float, clock: Clock
) -> Iterator[tuple[Program, Scaling, float, bool]]:
    """Programs to try, each with its units, that of its costs, and whether to presolve it."""
    same = Scaling(np.ones(len(program.row_lower)), np.ones(len(program.cost)))
    plain = replace(program, cost=program.cost / unit)
    yield plain, same, unit, False
    # Where a penalty is about to be paid, it may be a row's dual. With room in the rows it is not.
    yield _eased(plain, CANCELLATION), same, unit, False
    yield _eased(plain, FEASIBILITY), same, unit, True
    if np.abs(plain.cost).max(initial=0.0) > TAME:
        yield replace(plain, cost=plain.cost.clip(-TAME, TAME)), same, unit, False
    scaling = fit(program, clock)
    rescaled = Scaler().program(program, scaling)
    for unit in cost_unit(rescaled), float(np.abs(rescaled.cost).max(initial=0.0)) or 1.0:
        for afresh in False, True:
            yield replace(rescaled, cost=rescaled.cost / unit), scaling, unit, afresh


def _eased(program: Program, share: float) -> Program:
    """The program with each row's sides moved apart by this share of their size."""
    lower, upper = (
        side + sign * share * (1 + np.abs(side))
        for sign, side in ((-1, program.row_lower), (1, program.row_upper))
    )
    return replace(program, row_lower=lower, row_upper=upper)


def _plain_solve(program: Program, solver: Solver, clock: Clock, afresh: bool) -> Answer | Status:
    backend = solver.load(program, clock)
    status = backend.solve_lp(afresh)
    return (backend.values(), backend.duals()) if status is Status.OPTIMAL else status


def _refinements(
    program: Program, answer: Answer | Status, solver: Solver, clock: Clock
) -> Iterator[Answer]:
    """`answer`, and ever more accurate ones, by Gleixner, Steffy and Wolter's refinement.

    The origin moves to the solution, and the costs become the reduced ones. What is left is the
    error, and a solver that is given that magnified returns its own digits of it.
    """
    if isinstance(answer, Status):
        return
    yield answer
    count, width = program.matrix.shape
    matrix = csr_array(hstack([program.matrix, -identity(count)], format="csr"))
    for zoom in _ZOOMS:
        values, duals = answer
        lower, upper = shifted(program, program.matrix, values)
        lower = zoom * np.concatenate([program.lower - values, lower])
        upper = zoom * np.concatenate([program.upper - values, upper])
        reduced = np.concatenate([program.cost - duals @ program.matrix, duals])
        error = Program(
            (zoom * reduced).clip(-_DEAREST, _DEAREST),
            np.where(lower > -NO_LIMIT, lower, -np.inf),
            np.where(upper < NO_LIMIT, upper, np.inf),
            np.zeros(width + count, bool),
            matrix,
            np.zeros(count),
            np.zeros(count),
        )
        if not (error.lower.max() < NO_LIMIT and error.upper.min() > -NO_LIMIT):
            return
        step = _plain_solve(error, solver, clock, afresh=False)
        if isinstance(step, Status):
            return
        answer = values + step[0][:width] / zoom, duals + step[1] / zoom
        yield answer


def elastic(program: Program) -> Program:
    """The LP that minimises the rows' total violation. Its duals are a ray."""
    count, width = program.matrix.shape
    slacks = identity(count, format="csr")
    return Program(
        np.concatenate([np.zeros(width), np.ones(2 * count)]),
        np.concatenate([program.lower, np.zeros(2 * count)]),
        np.concatenate([program.upper, np.full(2 * count, np.inf)]),
        np.zeros(width + 2 * count, bool),
        csr_array(hstack([program.matrix, slacks, -slacks], format="csr")),
        program.row_lower,
        program.row_upper,
    )

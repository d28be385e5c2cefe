"""Solves a convex program without integers as an LP that gains the tangents which it violates.

The LP is a relaxation, so its multipliers prove a bound, or infeasibility. Its solution is raised
onto the curves, and counts if it still satisfies the rows.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.backends.careful import Answer, Verdict, solve_carefully
from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import Floats, Ints, Program, Status
from pyomo_isparse.core.tolerances import (
    BLOCK_DUAL,
    CANCELLATION,
    FAR,
    FEASIBILITY,
    FLATNESS,
    GOLDEN,
    LOOSEST,
    MARGIN,
    PRECISION,
    RAY_DOUBT,
    STEEPNESS,
    ZERO,
)
from pyomo_isparse.reductions.rays import directions
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.squares import with_squares_as_curves
from pyomo_isparse.reductions.widening import stacked

_ROUNDS = 300
#: A new grid's spacing is the distance between the binding tangents over this.
_FINER = 5.0
#: A tangent's row is multiplied by up to this, so that a solver's tolerance leaves less of it.
FIRM = 1024.0
#: A curve begins with so many tangents. Beyond the second number, those may go that have had no
#: multiplier for so many rounds.
_SEEDS, _MOST, _IDLE = 3, 30, 3
#: While the LP is unbounded, it gets the tangents of each steepness and flatness in turn.
_EXTREMES = tuple(zip(STEEPNESS, FLATNESS, strict=True))


class Tangents(NamedTuple):
    """Some tangents: the position of each one's curve, and its point."""

    curves: Ints = np.empty(0, np.int64)
    points: Floats = np.empty(0)

    @staticmethod
    def spread(curves: Curves, count: int) -> Tangents:
        """`count` tangents for one curve after another."""
        return Tangents(np.repeat(np.arange(len(curves)), count), curves.spread(count).ravel())

    @staticmethod
    def at(points: Floats) -> Tangents:
        """One tangent for each curve."""
        return Tangents(np.arange(len(points)), points)

    def joined(self, other: Tangents) -> Tangents:
        return Tangents(np.append(self.curves, other.curves), np.append(self.points, other.points))

    def only(self, chosen: np.ndarray) -> Tangents:
        return Tangents(self.curves[chosen], self.points[chosen])

    def distinct(self) -> Tangents:
        """Without those that all but repeat another."""
        keys = np.column_stack([self.curves, self.points.astype(np.float32)])
        return self.only(np.sort(np.unique(keys, axis=0, return_index=True)[1]))


class Approximation(NamedTuple):
    """The end of a solve. The verdict's duals are for the rows of `relaxation`."""

    verdict: Verdict
    #: The linear rows of the program, and then the tangents.
    relaxation: Program
    #: The tangents that the verdict rests on.
    binding: Tangents


def linearised(program: Program, tangents: Tangents, firm: float = FIRM) -> Program:
    """A program with a linear cost, with a row for each of `tangents` in place of its curves."""
    assert program.curves is not None and program.hessian is None
    rows, lower, _ = tangent_rows(program.curves, tangents, len(program.cost), firm)
    return replace(
        program,
        matrix=stacked(program.matrix, rows.data, rows.indices, np.diff(rows.indptr)),
        row_lower=np.append(program.row_lower, lower),
        row_upper=np.append(program.row_upper, np.full(len(lower), np.inf)),
        curves=None,
    )


def tangent_rows(
    curves: Curves, tangents: Tangents, width: int, firm: float = FIRM
) -> tuple[csr_array, Floats, Floats]:
    """The tangents' rows, lower sides and factors. A row stores each column of its curve."""
    own = curves[tangents.curves]
    lines = np.array(own.tangents(tangents.points))
    sound = np.isfinite(lines).all(axis=0)
    a, b, c = lines = np.where(sound, lines, 0.0)
    factors = np.minimum(firm, FAR / np.abs(lines).max(axis=0).clip(1.0)) * sound
    entries = np.column_stack([-a, np.ones(len(a)), -b]) * factors[:, None]
    stored = own.columns != layout.NO_SCALE
    parts = entries[stored], own.columns[stored], np.append(0, np.cumsum(stored.sum(axis=1)))
    rows = csr_array(parts, (len(a), width))
    rows.sum_duplicates()
    return rows, c * factors, factors


def solve_convex(
    program: Program, clock: Clock, solver: Solver | None = None, gap: float = 0.1 * PRECISION
) -> Verdict:
    """As `solve_carefully`, for any program. `gap` is a share of the objective's terms."""
    if program.is_linear:
        return solve_carefully(program, clock, solver)
    (height, width), whole = program.matrix.shape, with_squares_as_curves(program)
    if whole.curves is None:
        return solve_carefully(whole, clock, solver)
    status, values, duals, bound = approximate(whole, clock, solver, gap).verdict
    values = None if values is None else values[:width]
    return Verdict(status, values, None if duals is None else duals[:height], bound)


def approximate(
    program: Program,
    clock: Clock,
    solver: Solver | None,
    gap: float,
    known: Tangents = Tangents(),  # noqa: B008 (it is immutable)
) -> Approximation:
    """Solve a program with curves and a linear cost, beginning with the `known` tangents."""
    program = replace(program, integer=np.zeros(len(program.cost), bool))
    solver = solver or HighsSolver(
        dual_feasibility_tolerance=BLOCK_DUAL, primal_feasibility_tolerance=ZERO
    )
    search = _Search(program, clock, solver, known)
    found = search.run(gap)
    if found.verdict.status is Status.UNBOUNDED and program.cost.any():
        feasible = approximate(program.without_costs(), clock, solver, 0.0)
        if feasible.verdict.status is Status.INFEASIBLE:
            return feasible
        proven = feasible.verdict.values is not None and descent(program, clock) is not None
        status = Status.UNBOUNDED if proven else Status.FAILED
        return found._replace(verdict=Verdict(status, None, None, -math.inf))
    settled = found.verdict.values is not None or found.verdict.status is Status.INFEASIBLE
    if settled or not len(edge := search.at_edge()):
        return found
    # Where a function is infinite, no tangent removes the point. A solution must keep off it.
    assert program.curves is not None
    away = _Search(_with_margins(program, program.curves[edge]), clock, solver, found.binding)
    further = away.run(gap)
    if further.verdict.status is Status.INFEASIBLE:
        return further
    status = Status.FAILED if further.verdict.values is None else Status.OPTIMAL
    return found._replace(
        verdict=found.verdict._replace(status=status, values=further.verdict.values)
    )


def descent(program: Program, clock: Clock) -> Floats | None:
    """A ray of a program with curves along which the cost falls, if one is found."""
    rays = directions(program)
    if (ray := solve_convex(rays, clock).values) is None:
        return None
    # At a cone's apex, a tolerance on the rows allows its square root in the values.
    doubt = RAY_DOUBT * rays.terms(ray) if rays.is_linear else LOOSEST * np.abs(rays.cost).sum()
    activity, noise = rays.matrix @ ray, RAY_DOUBT * (abs(rays.matrix) @ np.abs(ray))
    noise += 0.0 if rays.is_linear else FEASIBILITY
    inside = (rays.row_lower - noise <= activity) & (activity <= rays.row_upper + noise)
    return ray if inside.all() and rays.cost @ ray < -doubt else None


def _with_margins(program: Program, curves: Curves) -> Program:
    """The program with each of these curves' arguments held away from zero."""
    _, _, slope, shift, offset, _, _, _ = curves.numbers.T
    size, scaled = np.abs(slope), curves.has_scale
    on_scale = shift / size - MARGIN
    stored = np.column_stack([np.ones(len(size), bool), scaled])
    entries = np.column_stack([np.sign(slope), on_scale])[stored]
    columns = curves.columns[:, [layout.ARGUMENT, layout.SCALE]][stored]
    return replace(
        program,
        matrix=stacked(program.matrix, entries, columns, stored.sum(axis=1)),
        row_lower=np.append(program.row_lower, offset / size - np.where(scaled, 0.0, on_scale)),
        row_upper=np.append(program.row_upper, np.full(len(size), np.inf)),
    )


class _Search:
    """Kelley's method on one back end."""

    def __init__(self, program: Program, clock: Clock, solver: Solver, known: Tangents) -> None:
        assert program.curves is not None
        self._unit = cost_unit(program)
        self._program, self._curves = program.in_cost_unit(self._unit), program.curves
        self._clock, self._solver, self._height = clock, solver, len(program.row_lower)
        self._backend = solver.load(self._program.linear_part(), clock)
        #: For each tangent: its row's factor, and the rounds since it had a multiplier.
        self._tangents, self._factors, self._idle = Tangents(), np.empty(0), np.empty(0)
        self._add(Tangents.spread(self._curves, _SEEDS).joined(known))
        self._extremes, self._share = iter(_EXTREMES), 0.5
        #: The LP's last solution, and the last answer of a careful solve.
        self._last, self._verdict = np.empty(0), Verdict(Status.FAILED, None, None, -math.inf)
        #: The best solution, with its miss of the rows if that is worth mentioning, and its value.
        self._best: Floats | None = None
        self._rank = math.inf, math.inf

    def run(self, gap: float) -> Approximation:
        program, before = self._program, -math.inf
        for turn in range(_ROUNDS, -1, -1):
            answer = self._solve()
            if answer is Status.UNBOUNDED and self._widen():
                continue
            if isinstance(answer, Status):
                break
            values, duals = answer
            repeated, self._last = np.array_equal(values, self._last), values
            if self._is_close(values, gap) or repeated or not turn:
                break
            if not len((new := self._violated(values, duals[self._height :], gap)).points):
                break
            self._idle = np.where(duals[self._height :] > 0, 0, self._idle + 1)
            if (bound := program.value(values)) > before + PRECISION * abs(bound):
                self._drop_idle()
            elif not duals[self._height :].any():
                new = new.joined(self._nearer_the_bottom())
            before = bound
            self._add(new)
        return self._proven(answer)

    def at_edge(self) -> Ints:
        """The curves that are infinite at the LP's last solution, or all but."""
        if not len(self._last):
            return np.empty(0, np.int64)
        curves, own = self._curves, self._last[self._curves.columns[:, layout.VALUE]]
        near = curves.points(self._last) < MARGIN * np.abs(curves.numbers[:, layout.SLOPE])
        missed = curves.heights(self._last) > own + FEASIBILITY
        return np.flatnonzero((curves.numbers[:, layout.EXPONENT] <= 0) & near & missed)

    def _solve(self) -> Answer | Status:
        if (status := self._backend.solve_lp()) is Status.OPTIMAL:
            return self._backend.values(), self._backend.duals()
        if status is Status.UNBOUNDED:
            return status
        relaxation = linearised(self._program, self._tangents)
        self._verdict = verdict = solve_carefully(relaxation, self._clock, self._solver, status)
        if verdict.status is Status.OPTIMAL and verdict.values is not None:
            assert verdict.duals is not None
            return verdict.values, verdict.duals
        return verdict.status

    def _widen(self) -> bool:
        """Add tangents far out on the curves that have no end. False if there are no more."""
        if (limits := next(self._extremes, None)) is None:
            return False
        for end in self._curves.numbers[:, [layout.LOW, layout.HIGH]].T:
            self._add(Tangents.at(self._curves.tamed(end, *limits)))
        return True

    def _is_close(self, values: Floats, gap: float) -> bool:
        """Keep the solution that `values` give, and return whether it is within the gap."""
        program, lifted = self._program, self._program.tidied(values)
        miss, value = program.violation(lifted), program.value(lifted)
        if miss <= FEASIBILITY and (rank := (max(miss, 10 * ZERO), value)) < self._rank:
            self._best, self._rank = lifted, rank
        allowed = max(ZERO, 2 * program.linear_part().violation(values), gap / 100)
        room = gap * program.terms(lifted) + CANCELLATION
        return miss <= allowed and value - program.value(values) <= room

    def _violated(self, values: Floats, duals: Floats, gap: float) -> Tangents:
        """The tangents at `values`, and those with the slopes that the multipliers ask for."""
        curves, (owners, old) = self._curves, self._tangents
        points, excess = curves.separating(values)
        own = np.abs(values[curves.columns[:, layout.VALUE]])
        missed = excess > max(min(gap, ZERO), CANCELLATION) * (0.01 + own)
        if not missed.any():  # a large value may still miss a row by more than its tolerance
            missed = excess > CANCELLATION * (0.01 + own)
        exponents = curves.numbers[:, layout.EXPONENT]
        weights = duals.clip(0.0) * self._factors
        total = np.bincount(owners, weights, len(curves))
        with np.errstate(all="ignore"):
            pulls = np.where(weights > 0, weights * layout.derivative(exponents[owners], old), 0.0)
            asked = layout.with_derivative(
                exponents, np.bincount(owners, pulls, len(curves)) / total
            )
        mixed = missed & (np.bincount(owners, weights > 0, len(curves)) > 1) & np.isfinite(asked)
        new = Tangents.at(points).only(missed)
        # Around the asked point goes a finer grid. Grids that are out of step cancel their errors.
        apart = np.bincount(
            owners, np.where(weights > 0, np.abs(old - asked[owners]), 0.0), len(curves)
        )
        phase = (np.arange(len(curves)) + len(old)) * GOLDEN % 1.0 - 0.5
        for step in -1, 0, 1:
            grid = curves.tamed(
                np.where(mixed, asked + (phase + step) * apart / _FINER, points), STEEPNESS[-1]
            )
            new = new.joined(Tangents.at(grid).only(mixed))
        return new

    def _nearer_the_bottom(self) -> Tangents:
        """Tangents for all powers, closer each time to where they are least.

        An LP in which no tangent has a price has room under them, and would
        show that for one curve after another.
        """
        exponent, low, high = self._curves.numbers[:, [layout.EXPONENT, layout.LOW, layout.HIGH]].T
        self._share /= 4
        chosen = (exponent > 1) & (exponent < layout.EXP) & (low <= 0) & (high >= 0)
        ends = Tangents.spread(self._curves, 2)
        wanted = chosen[ends.curves] & (ends.points != 0) & (self._share > LOOSEST)
        return Tangents(ends.curves, self._share * ends.points).only(
            wanted & self._program.cost.any()
        )

    def _add(self, new: Tangents) -> None:
        rows, lower, factors = tangent_rows(self._curves, new, len(self._program.cost), FIRM)
        self._backend.add_rows(rows, lower, np.full(len(lower), np.inf))
        self._tangents = self._tangents.joined(new)
        self._idle = np.append(self._idle, np.zeros(len(lower)))
        self._factors = np.append(self._factors, factors)

    def _drop_idle(self) -> None:
        """Once the tangents are many, drop every other one of those far from the solution."""
        if len(self._idle) > _MOST * len(self._curves):
            owners, points = self._tangents
            order = np.lexsort((np.abs(points - self._curves.points(self._last)[owners]), owners))
            ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
            idle = np.zeros(len(order), bool)
            idle[order] = (ranks > _MOST // 2) & (ranks % 2 == 1)
            idle &= self._idle > _IDLE
            idle[: _SEEDS * len(self._curves)] = False
            self._backend.delete_rows(self._height + np.flatnonzero(idle))
            self._tangents = self._tangents.only(~idle)
            self._factors, self._idle = self._factors[~idle], self._idle[~idle]

    def _proven(self, answer: Answer | Status) -> Approximation:
        relaxation = linearised(self._program, self._tangents)
        if answer is Status.UNBOUNDED:
            verdict = Verdict(Status.UNBOUNDED, None, None, -math.inf)
        elif isinstance(answer, Status):
            verdict = self._verdict._replace(values=None)
        else:
            verdict = solve_carefully(relaxation, self._clock, self._solver, answer)
            if verdict.status is not Status.INFEASIBLE:
                solved = self._best is not None and verdict.bound > -math.inf
                status = Status.OPTIMAL if solved else Status.FAILED
                verdict = verdict._replace(status=status, values=self._best)
        status, values, duals, bound = verdict
        binding = (
            self._tangents if duals is None else self._tangents.only(duals[self._height :] > 0)
        )
        if duals is not None and status is not Status.INFEASIBLE:
            duals = duals * self._unit
        relaxation = replace(relaxation, cost=relaxation.cost * self._unit)
        return Approximation(
            Verdict(status, values, duals, bound * self._unit), relaxation, binding
        )

"""A MIP solve whose answer can be relied on.

A solver's bound is believed on a tame program, once its solution has survived rounding. Everything
else goes to a search with proofs. Where that is too slow, the solver is asked in two ways.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Backend, MipAnswer
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.integers import Box, halves, repaired
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL, TAME

_MOST_BRANCHES = 500
#: Nodes for the search with proofs on a small program. This many nonzeros halve them.
_NODES, _HALVING = 4000, 500
#: With more nonzeros it would get too few nodes to be worth its first LP.
_LARGEST = 50_000
#: A second opinion may always take this many seconds.
_BRIEF = 1.0
_STOPS = Status.TIME_LIMIT, Status.INTERRUPTED


@dataclass
class Patience:
    """The share of its nodes that the search with proofs gets. It falls when they are wasted."""

    share: float = 1.0


def is_tame(program: Program) -> bool:
    """Whether the numbers of a scaled program are close enough for solvers' tolerances."""
    costs = np.abs(program.cost[(program.cost != 0) & (program.lower < program.upper)])
    if costs.max(initial=0.0) > TAME * costs.min(initial=np.inf):
        return False
    ends = np.abs(np.concatenate([program.lower, program.upper]))
    return has_tame_rows(program.matrix) and not (ends[ends < np.inf] > TAME**2).any()


def has_tame_rows(matrix: csr_array) -> bool:
    sizes = np.abs(matrix.data)
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not len(starts):
        return True
    least = np.minimum.reduceat(np.where(sizes > 0, sizes, np.inf), starts)
    return bool((np.maximum.reduceat(sizes, starts) <= TAME * least).all())


def solve_integral(
    backend: Backend,
    program: Program,
    clock: Clock,
    closed: Callable[[float, float], bool],
    gaps: tuple[float, float],
    start: Floats | None = None,
    progress: Callable[[Floats | None, float], None] | None = None,
    patience: Patience | None = None,
) -> MipAnswer:
    """Solve `program`, which `backend` holds, to the relative and absolute `gaps`.

    `closed(value, bound)` says whether a solution is good enough. The values that come back are
    integral and satisfy the rows.
    """

    def ask(solver: Backend, time: Clock, start: Floats | None, first: bool) -> MipAnswer:
        return _by_solver(solver, program, time, closed, gaps, start, progress if first else None)

    def settled(answer: MipAnswer) -> bool:
        return answer.status is Status.OPTIMAL and closed(_value(program, answer), answer.bound)

    began, tame = clock.elapsed(), is_tame(program) or program.hessian is not None
    if tame:
        answer = ask(backend, clock, start, first=True)
        if answer.status in _STOPS or settled(answer):
            return answer
        if program.hessian is not None and answer.status is not Status.INFEASIBLE:
            return answer
    proven = _with_proof(program, clock, closed, patience or Patience())
    if proven.status is not Status.FAILED:
        return proven
    if not tame:
        answer = ask(backend, clock, start if proven.values is None else proven.values, first=True)
    answer = _combined(program, answer, proven)
    if answer.status in _STOPS or (not isinstance(backend, HighsBackend) and settled(answer)):
        return answer

    def again(time: Clock, start: Floats | None) -> MipAnswer:
        other = HighsBackend(program, time, mip_feasibility_tolerance=SOLVER_PRIMAL)
        other.mip_presolve = "off"
        return ask(other, time, start, first=False)

    if settled(answer) or (tame and answer.status is Status.INFEASIBLE):
        # It stands unless a run as long finds a solution under its bound.
        second = again(clock.within(max(_BRIEF, clock.elapsed() - began)), answer.values)
        if second.values is None or closed(answer.bound, _value(program, second)):
            return _combined(program, answer, second._replace(bound=proven.bound))
        answer = second
    return _combined(program, again(clock, answer.values), answer._replace(bound=proven.bound))


def _value(program: Program, answer: MipAnswer) -> float:
    return math.inf if answer.values is None else program.value(answer.values)


def _with_proof(
    program: Program, clock: Clock, closed: Callable[[float, float], bool], patience: Patience
) -> MipAnswer:
    from pyomo_isparse.backends.proven_tree import solve_with_proof

    most = int(patience.share * _NODES * _HALVING / (_HALVING + program.matrix.nnz))
    if program.matrix.nnz > _LARGEST and program.integer.any():
        return MipAnswer(Status.FAILED, None, -math.inf)
    if program.hessian is None:
        answer = solve_with_proof(program, clock, closed, max(most, 1))
    else:  # only its rows are in question
        costless = replace(program, cost=np.zeros_like(program.cost), hessian=None)
        answer = solve_with_proof(costless, clock, lambda value, _: value < math.inf, 1)
        if answer.status is not Status.INFEASIBLE:
            status = answer.status if answer.status in _STOPS else Status.FAILED
            answer = answer._replace(status=status, bound=-math.inf)
    patience.share = patience.share / 4 if answer.status is Status.FAILED else 1.0
    return answer


def _combined(program: Program, claim: MipAnswer, known: MipAnswer) -> MipAnswer:
    """A solver's `claim`, with the solution and the proven bound that are `known`."""
    nodes, value = claim.nodes + known.nodes, _value(program, known)
    if claim.status is Status.INFEASIBLE and known.values is not None:
        return known._replace(status=Status.FAILED, nodes=nodes)
    best = known.values if value < _value(program, claim) else claim.values
    return MipAnswer(claim.status, best, min(max(claim.bound, known.bound), value), nodes)


def _by_solver(
    backend: Backend,
    program: Program,
    clock: Clock,
    closed: Callable[[float, float], bool],
    gaps: tuple[float, float],
    start: Floats | None,
    progress: Callable[[Floats | None, float], None] | None,
) -> MipAnswer:
    """Where repairing a solution costs more than the gap allows, the leak is branched on."""
    best, value = None, math.inf
    bounds: list[float] = []
    boxes: list[tuple[float, Box]] = [(-math.inf, (program.lower, program.upper))]
    status, nodes = Status.OPTIMAL, 0
    while boxes and status is Status.OPTIMAL:
        inherited, box = boxes.pop()
        if closed(value, inherited):
            bounds.append(inherited)
            continue
        backend.set_bounds(*box)
        answer = backend.solve_mip(*gaps, start, progress)
        start = progress = None
        nodes += answer.nodes
        bound = max(inherited, answer.bound)
        if answer.status is not Status.INFEASIBLE:
            status = answer.status
        if answer.values is not None:
            with clock.overtime():
                values = repaired(program, answer.values, clock)
            if values is not None and program.value(values) < value:
                best, value = values, program.value(values)
            if status is Status.OPTIMAL and not closed(value, bound):
                sides = halves(program, answer.values, box)
                if sides and len(bounds) + len(boxes) < _MOST_BRANCHES:
                    boxes += [(bound, side) for side in sides]
                    continue
                if sides or values is None:
                    status = Status.FAILED
        bounds.append(bound)
    backend.set_bounds(program.lower, program.upper)
    if status is Status.OPTIMAL and best is None:
        status = Status.INFEASIBLE
    return MipAnswer(status, best, min(value, *bounds, *(bound for bound, _ in boxes)), nodes)

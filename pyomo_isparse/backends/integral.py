"""A MIP solve whose answer can be relied on.

A solver's bound is believed on a well-scaled program, once its solution has survived rounding. All
else goes to a search with proofs. Where that is too slow, the solver is asked in two ways.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_isparse.backends.base import STOPS, Backend, MipAnswer
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.integers import halves, repaired
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.nodes import Box, Node, NodeQueue
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import FEASIBILITY, SOLVER_PRIMAL, ZERO
from pyomo_isparse.reductions.advice import has_well_scaled_rows, is_well_scaled

_MOST_BRANCHES = 500
#: Nodes for the search with proofs on a small program. This many nonzeros halve them.
_NODES, _HALVING = 4000, 500
#: With more nonzeros it would get too few nodes to be worth its first LP.
_LARGEST = 50_000
#: A second opinion may always take this many seconds. Beyond that it takes as long as the first,
#: or this share of that where the rows are well scaled: many plans break ties by tiny costs.
_BRIEF, _COSTS_ALONE = 1.0, 0.25


@dataclass
class Patience:
    """The share of its nodes that the search with proofs gets. It falls when they are wasted."""

    share: float = 1.0


def solve_integral(
    backend: Backend,
    program: Program,
    clock: Clock,
    closed: Callable[[float, float], bool],
    gaps: tuple[float, float],
    start: Floats | None = None,
    progress: Callable[[Floats | None, float], None] | None = None,
    patience: Patience | None = None,
    believed: bool | None = None,
) -> MipAnswer:
    """Solve the linear `program`, which `backend` holds, to the relative and absolute `gaps`.

    `closed(value, bound)` says whether a solution is good enough. The values that come back are
    integral and satisfy the rows. By default the solver is `believed` on a well-scaled program.
    """

    def settled(answer: MipAnswer) -> bool:
        return answer.status is Status.OPTIMAL and closed(_value(program, answer), answer.bound)

    began, answer = clock.elapsed(), None
    believed = is_well_scaled(program) if believed is None else believed
    if isinstance(backend, HighsBackend) and not program.integer.any():
        answer = backend.solve_mip(*gaps)
        if checked := checked_with_duals(program, answer, closed, believed):
            return checked
    if believed:
        answer = _by_solver(backend, program, clock, closed, gaps, start, progress, answer)
        if answer.status in STOPS or settled(answer):
            return answer
    proven = _with_proof(program, clock, closed, patience or Patience())
    if proven.status is not Status.FAILED:
        return proven
    if answer is None or not believed:
        start = start if proven.values is None else proven.values
        answer = _by_solver(backend, program, clock, closed, gaps, start, progress, answer)
    answer = _combined(program, answer, proven)
    if answer.status in STOPS or (not isinstance(backend, HighsBackend) and settled(answer)):
        return answer

    def again(time: Clock, start: Floats | None) -> MipAnswer:
        other = HighsBackend(program, time, mip_feasibility_tolerance=SOLVER_PRIMAL)
        other.mip_presolve = "off"
        return _by_solver(other, program, time, closed, gaps, start)

    if settled(answer) or (believed and answer.status is Status.INFEASIBLE):
        # It stands unless a second run finds a solution under its bound.
        share = _COSTS_ALONE if not believed and has_well_scaled_rows(program.matrix) else 1.0
        second = again(clock.within(max(_BRIEF, share * (clock.elapsed() - began))), answer.values)
        if second.values is None or closed(answer.bound, _value(program, second)):
            return _combined(program, answer, second._replace(bound=proven.bound))
        answer = second
    return _combined(program, again(clock, answer.values), answer._replace(bound=proven.bound))


def checked_with_duals(
    program: Program, answer: MipAnswer, closed: Callable[[float, float], bool], believed: bool
) -> MipAnswer | None:
    """Return a solver's answer on a program without integers, if it needs no second solve.

    What its values miss of the rows is priced at the duals. Unless it is `believed`, its bound
    counts only as far as they prove it.
    """
    if answer.values is None or answer.duals is None:
        return None
    values, bound = program.tidied(answer.values), answer.bound
    if (miss := program.violation(values)) > (FEASIBILITY if believed else ZERO):
        return None
    if not believed:
        from pyomo_isparse.backends.proofs import proven_bound  # it loads numba

        bound = proven_bound(program, answer.duals)
    value = program.value(values)
    doubt = miss * float(np.abs(answer.duals).sum()) if miss > ZERO else 0.0
    if not closed(value + doubt, bound):
        return None
    return answer._replace(values=values, bound=min(bound, value))


def _value(program: Program, answer: MipAnswer) -> float:
    return math.inf if answer.values is None else program.value(answer.values)


def _with_proof(
    program: Program, clock: Clock, closed: Callable[[float, float], bool], patience: Patience
) -> MipAnswer:
    from pyomo_isparse.backends.proven_tree import solve_with_proof

    most = int(patience.share * _NODES * _HALVING / (_HALVING + program.matrix.nnz))
    if program.matrix.nnz > _LARGEST and program.integer.any():
        return MipAnswer(Status.FAILED, None, -math.inf)
    answer = solve_with_proof(program, clock, closed, max(most, 1))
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
    progress: Callable[[Floats | None, float], None] | None = None,
    given: MipAnswer | None = None,
) -> MipAnswer:
    """Ask the solver, unless its answer is `given`, and round its solution.

    Where the rounded solution costs more than the gap allows, the leaking variable is branched on.
    """
    best, value = None, math.inf
    queue = NodeQueue(Node(-math.inf, Box(program.lower, program.upper)), depth_first=True)
    status, nodes, branches = Status.OPTIMAL, 0, 0
    while queue and status is Status.OPTIMAL:
        node = queue.pop()
        if closed(value, node.bound):
            queue.discard(node.bound)
            continue
        backend.set_bounds(*node.box)
        answer = given or backend.solve_mip(*gaps, start, progress)
        start = progress = given = None
        nodes += answer.nodes
        bound = max(node.bound, answer.bound)
        if answer.status is not Status.INFEASIBLE:
            status = answer.status
        if answer.values is not None:
            with clock.overtime():
                values = repaired(program, answer.values, clock)
            if values is not None and program.value(values) < value:
                best, value = values, program.value(values)
            if status is Status.OPTIMAL and not closed(value, bound):
                sides = halves(program, answer.values, node.box)
                if sides and (branches := branches + 1) <= _MOST_BRANCHES:
                    queue.push(*(Node(bound, Box(*side)) for side in sides))
                    continue
                if sides or values is None:
                    status = Status.FAILED
        queue.discard(bound)
    backend.set_bounds(program.lower, program.upper)
    if status is Status.OPTIMAL and best is None:
        status = Status.INFEASIBLE
    return MipAnswer(status, best, min(value, queue.bound), nodes)

"""Why a model is infeasible or unbounded. Each search takes about as long as the solve, at most."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.proofs import refutation
from pyomo_isparse.backends.pyomo_probes import directions
from pyomo_isparse.clock import Clock, Stopped
from pyomo_isparse.presolve.absorbing import absorb
from pyomo_isparse.problem import Block, FunctionBlock, Ints, Problem, Program, Status
from pyomo_isparse.tolerances import SOLVER_PRIMAL

#: A message names at most this many variables or rows.
_NAMED = 5
#: A search for the cause may always take this many seconds.
_BRIEF = 2.0


class Components(Protocol):
    """The user's variable behind each column of a problem, and the constraint behind each row."""

    first_variables: list[Any]

    def first_constraints(self) -> list[Any]: ...

    def block_variables(self, k: int) -> list[Any]: ...

    def block_constraints(self, k: int) -> list[Any]: ...


def blame(problem: Problem, clock: Clock) -> str:
    """A sentence on an infeasible problem, which names a part that is infeasible on its own."""
    allowance, unknown = _allowance(clock), "No values satisfy all the constraints and bounds."
    if not problem.blocks:
        return unknown
    if _infeasible(problem.first, allowance):
        return "The first-stage constraints and bounds have no solution."
    for block in problem.blocks:
        alone = replace(problem, blocks=[block])
        if isinstance(block, Block) and _infeasible(absorb(alone, [0]).problem.first, allowance):
            return f"Block {block.name} is infeasible, whatever the first stage chooses."
        if not allowance.remaining():
            return unknown
    return "Each block is feasible alone, but no first-stage choice suits them all."


def conflict(problem: Problem, components: Components, clock: Clock) -> str:
    """A sentence on the rows or bounds that make `problem` infeasible, or "" if none is found."""
    whole = _costless(_whole(problem))
    if len(crossed := np.flatnonzero(whole.lower > whole.upper)):
        return f"The bounds cross on {_columns(problem, components, crossed)}."
    if len(crossed := np.flatnonzero(whole.row_lower > whole.row_upper)):
        return f"The limits cross on {_rows(problem, components, crossed)}."
    with suppress(Stopped, Trouble):
        backend = HighsBackend(whole, _allowance(clock))
        if backend.solve_lp() is Status.OPTIMAL and whole.integer.any():
            if whole.violation(backend.values()) <= SOLVER_PRIMAL:
                return "Only fractional values of the integer variables would do."
        elif (proof := refutation(whole, backend.ray())) is not None:
            rows = _rows(problem, components, np.flatnonzero(proof))
            return f"Within the variables' bounds, there is a conflict in {rows}."
    return ""


def escape(problem: Problem, components: Components | None, clock: Clock) -> str:
    """A message on an unbounded problem, which names the variables that improve it without end."""
    known = all(isinstance(block, Block | FunctionBlock) for block in problem.blocks)
    with suppress(Stopped, Trouble):
        rays = directions(_whole(problem))
        backend = HighsBackend(rays, _allowance(clock))
        if known and backend.solve_lp(afresh=True) is Status.OPTIMAL and backend.objective() < 0:
            ray = backend.values()
            moving = np.flatnonzero(np.abs(ray) > SOLVER_PRIMAL)
            moving = moving[np.argsort((rays.cost * ray)[moving], kind="stable")]
            if len(moving):
                along = _columns(problem, components, moving)
                return f"The objective improves without limit along {along}. Bound or limit them."
    return "The objective improves without limit. Look for a missing bound or constraint."


def _allowance(clock: Clock) -> Clock:
    return clock.within(max(_BRIEF, clock.elapsed()))


def _whole(problem: Problem) -> Program:
    return absorb(problem, range(len(problem.blocks))).problem.first


def _costless(program: Program) -> Program:
    return replace(program, cost=np.zeros_like(program.cost), hessian=None)


def _infeasible(program: Program, clock: Clock) -> bool:
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return True
    return HighsBackend(_costless(program), clock).solve_mip(1.0, 1.0).status is Status.INFEASIBLE


def _columns(problem: Problem, components: Components | None, chosen: Ints) -> str:
    """The names of the `chosen` columns of the extensive form, or else of their blocks."""
    owners: list[Any] = ["variables of the first stage"] * len(problem.first.cost)
    if components is not None:
        owners = list(components.first_variables)
    for k, block in enumerate(problem.blocks):
        if isinstance(block, Block):
            unnamed = [f"variables of block {block.name}"] * len(block.program.cost)
            owners += unnamed if components is None else components.block_variables(k)
    return _listed(owners, chosen)


def _rows(problem: Problem, components: Components, chosen: Ints) -> str:
    """The names of the `chosen` rows of the extensive form."""
    owners = list(components.first_constraints())
    for k, block in enumerate(problem.blocks):
        if isinstance(block, Block):
            own = components.block_constraints(k)
            ties = len(block.program.row_lower) - len(own)
            owners += [*own, *[f"the links of block {block.name}"] * ties]
    return _listed(owners, chosen)


def _listed(owners: list[Any], chosen: Ints) -> str:
    distinct = list({id(owners[index]): owners[index] for index in chosen}.values())
    names = [str(owner) for owner in distinct[:_NAMED]]
    if len(distinct) > _NAMED:
        names.append(f"{len(distinct) - _NAMED:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

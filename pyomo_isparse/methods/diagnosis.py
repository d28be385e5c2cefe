"""Why a model is infeasible or unbounded. Each search takes about as long as the solve, at most."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import HighsBackend, HighsSolver
from pyomo_isparse.backends.outer import solve_outer
from pyomo_isparse.backends.tangents import descent, solve_convex
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import (
    AnyBlock,
    Floats,
    Ints,
    Problem,
    Program,
    Status,
    program_blocks,
)
from pyomo_isparse.core.tolerances import NO_LIMIT, PRECISION, RAY_DOUBT, SOLVER_PRIMAL
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.advice import has_well_scaled_rows
from pyomo_isparse.reductions.rays import directions
from pyomo_isparse.reductions.steps import presolve

#: A message names at most this many variables or rows.
_NAMED = 5
#: A search for the cause may always take this many seconds.
_BRIEF = 2.0
_CONFLICT = "Within the variables' bounds, there is a conflict in {}."


class Components(Protocol):
    """The user's variable behind each column of a problem, and the constraint behind each row."""

    @property
    def first_variables(self) -> list[Any]: ...

    def first_constraints(self) -> list[Any]: ...

    def block_variables(self, k: int) -> list[Any]: ...

    def block_constraints(self, k: int) -> list[Any]: ...


def name_infeasible_part(problem: Problem, clock: Clock) -> str:
    """A sentence on a scaled infeasible problem, which names a part that is infeasible alone."""
    allowance, unknown = _allowance(clock), "No values satisfy all the constraints and bounds."
    if not problem.blocks:
        return unknown
    verdicts = {_feasibility(problem.first, allowance)}
    if Status.INFEASIBLE in verdicts:
        return "The first-stage constraints and bounds have no solution."
    for block in program_blocks(problem.blocks).values():
        if not allowance.remaining():
            return unknown
        verdicts.add(_feasibility(_whole(replace(problem, blocks=[block])), allowance))
        if Status.INFEASIBLE in verdicts:
            return f"Block {block.name} is infeasible, whatever the first stage chooses."
    if verdicts != {Status.OPTIMAL}:
        return unknown
    return "Each block is feasible alone, but no first-stage choice suits them all."


def conflict(problem: Problem, components: Components, clock: Clock) -> str:
    """A sentence on the rows or bounds that make `problem` infeasible, or "" if none is found."""
    with suppress(Stopped, Trouble):
        allowance = _allowance(clock)
        whole = _whole(presolve(problem, allowance)).without_costs()
        lower, upper = whole.row_lower, whole.row_upper
        if len(crossed := np.flatnonzero(whole.lower > whole.upper)):
            names = _columns(problem, components, crossed)
            return f"No value fits the bounds, domain and equal variables of {names}."
        if len(crossed := np.flatnonzero(lower > upper)):
            return f"The limits cross on {_rows(problem, components, crossed)}."
        constant = np.diff(whole.matrix.indptr) == 0
        if len(broken := np.flatnonzero(constant & ((lower > 0) | (upper < 0)))):
            return (
                f"Constants and fixed variables alone break {_rows(problem, components, broken)}."
            )
        if not whole.is_linear:
            status, _, ray, _ = solve_convex(whole, allowance)
            if status is not Status.INFEASIBLE or ray is None or not ray.any():
                return ""
            used = np.flatnonzero(np.abs(ray) > PRECISION * np.abs(ray).max())
            return _CONFLICT.format(_rows(problem, components, used))
        backend = HighsBackend(whole, allowance)
        if backend.solve_lp() is Status.OPTIMAL:
            values = backend.values()
            if whole.violation(values) <= SOLVER_PRIMAL < whole.violation(whole.tidied(values)):
                return "Only fractional values of the integer variables would do."
        elif (ray := backend.ray()) is not None:
            used = np.abs(ray) > PRECISION * np.abs(ray).max()
            backend.set_row_bounds(np.where(used, lower, -np.inf), np.where(used, upper, np.inf))
            if backend.solve_lp() is Status.INFEASIBLE:
                return _CONFLICT.format(_rows(problem, components, np.flatnonzero(used)))
    return ""


def explain_unbounded(problem: Problem, components: Components | None, clock: Clock) -> str:
    """A message on an unbounded problem, which names the variables that improve it without end."""
    known = all(isinstance(block, AnyBlock) for block in problem.blocks)  # none is a stand-in
    with suppress(Stopped, Trouble):
        allowance = _allowance(clock)
        if known and (ray := _descent(scaled := presolve(problem, allowance), allowance)).any():
            whole = _whole(scaled)
            moving = np.flatnonzero(np.abs(ray) > SOLVER_PRIMAL)
            moving = moving[np.argsort((whole.cost * ray)[moving], kind="stable")]
            along = _columns(problem, components, moving)
            advice = "Bound or limit them."
            if _count_limits(whole) < _count_limits(_whole(problem)):
                advice += f" A limit of {NO_LIMIT:g} or more counts as none."
            return f"The objective improves without limit along {along}. {advice}"
    return "The objective improves without limit. Look for a missing bound or constraint."


def status_after_failure(problem: Problem, feasible: bool, clock: Clock) -> Status:
    """FAILED, unless a ray of descent shows that the scaled `problem` has no optimum.

    It is `feasible` if a solution is known. Formulas are bounded, so the rest decides.
    """
    if not _descent(problem, clock).any():
        return Status.FAILED
    if feasible:
        return Status.UNBOUNDED
    whole = _whole(problem)
    status = _feasibility(whole, clock) if has_well_scaled_rows(whole.matrix) else Status.FAILED
    if status is Status.OPTIMAL:
        return Status.UNBOUNDED
    if status is not Status.INFEASIBLE:
        clock.check()
    return status


def _allowance(clock: Clock) -> Clock:
    return clock.within(max(_BRIEF, clock.elapsed()))


def _whole(problem: Problem) -> Program:
    return absorb(problem).problem.first


def _feasibility(program: Program, clock: Clock) -> Status:
    """OPTIMAL if `program` has a solution, INFEASIBLE if it has none, and else it is unknown."""
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return Status.INFEASIBLE
    with suppress(Trouble):
        if program.curves is not None:
            free, gaps = program.without_costs(), (1.0, 1.0)
            return solve_outer(HighsSolver(), free, clock, lambda v, _: v < np.inf, gaps).status
        return HighsBackend(program.without_costs(), clock).solve_mip(1.0, 1.0).status
    return Status.FAILED


def _descent(problem: Problem, clock: Clock) -> Floats:
    """A ray of the extensive form along which the cost falls, or zeros if none is found."""
    rays = directions(whole := _whole(problem))
    with suppress(Trouble):
        if whole.curves is not None:
            found = descent(whole, clock)
            return np.zeros(len(rays.cost)) if found is None else found
        backend = HighsBackend(rays, clock)
        if backend.solve_lp(afresh=True) is Status.OPTIMAL:
            ray = backend.values().clip(rays.lower, rays.upper)
            ray[np.abs(ray) < PRECISION] = 0.0
            # Each row is judged by its own terms, since a solver's tolerance would pass for a ray.
            activity, noise = rays.matrix @ ray, RAY_DOUBT * (abs(rays.matrix) @ np.abs(ray))
            inside = (rays.row_lower - noise <= activity) & (activity <= rays.row_upper + noise)
            if inside.all() and rays.cost @ ray < -RAY_DOUBT * (np.abs(rays.cost) @ np.abs(ray)):
                return ray
    return np.zeros(len(rays.cost))


def _count_limits(program: Program) -> int:
    """The finite bounds, and the finite sides of the rows that have variables."""
    sides = np.array([program.row_lower, program.row_upper])[:, np.diff(program.matrix.indptr) > 0]
    return int(np.isfinite(sides).sum() + np.isfinite([program.lower, program.upper]).sum())


def _columns(problem: Problem, components: Components | None, chosen: Ints) -> str:
    """The names of the `chosen` columns of the extensive form, or else of their blocks."""
    owners: list[Any] = ["variables of the first stage"] * len(problem.first.cost)
    if components is not None:
        owners = list(components.first_variables)
    for k, block in program_blocks(problem.blocks).items():
        unnamed = [f"variables of block {block.name}"] * block.width
        owners += unnamed if components is None else components.block_variables(k)
    return _listed(owners, chosen)


def _rows(problem: Problem, components: Components, chosen: Ints) -> str:
    """The names of the `chosen` rows of the extensive form."""
    owners = list(components.first_constraints())
    for k, block in program_blocks(problem.blocks).items():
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

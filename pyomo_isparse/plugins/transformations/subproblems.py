"""Subproblems that the user builds as models of their own, as for `pyomo.contrib.benders`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.var import Var, VarData
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array, eye, hstack, vstack

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import round_inward
from pyomo_isparse.core.problem import Block, Floats, Ints, Problem, Program, inexact_blocks
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.solver.interfaces import Isparse
from pyomo_isparse.plugins.suffixes import PRICES, asks_for, import_suffixes
from pyomo_isparse.plugins.transformations.pyomo_master import CostEstimate, PyomoMaster
from pyomo_isparse.plugins.transformations.separation import CutFinder
from pyomo_isparse.plugins.transformations.snapshot import Snapshot, live_members, ranges
from pyomo_isparse.reductions.plain import row_bounds
from pyomo_isparse.reductions.widening import box_program, only_rows
from pyomo_isparse.sources.pyomo.flattening import flatten
from pyomo_isparse.structure.exactness import Expressions
from pyomo_isparse.structure.extensive import extensive_of
from pyomo_isparse.structure.nonlinear import sort_terms
from pyomo_isparse.structure.rounding import blocks_without_rounding

_AFRESH = "Call set_input() and add_subproblem() again, or undo that change."


class Subproblems:
    """The source of a CutGenerator's cuts for a master that is the user's own.

    That master may change freely between calls, so the cuts rest on none of its rows and bounds.
    They rest only on which of its variables are integer, and on which are binary.
    """

    def __init__(self, variables: Iterable[Any], tol: float, rows: Any, settings: Settings) -> None:
        if not (isinstance(tol, int | float) and tol >= 0):
            raise OptionError(f"'tol' is {tol!r}; it must be a number that is zero or more.")
        self._variables = list({id(v): v for v in _members(variables)}.values())
        self._tolerance, self._rows, self._settings = float(tol), rows, settings
        binary = np.array([v.is_integer() and _within_unit(v) for v in self._variables], bool)
        integer = np.array([v.is_integer() for v in self._variables], bool)
        lower, upper = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        self._first = box_program(lower, upper, integer)
        self.parts: list[_Subproblem] = []
        self._estimates: list[CostEstimate] = []
        self._master: PyomoMaster | None = None

    def add(self, model: Any, copies: Mapping[Any, Any], eta: Any) -> None:
        if not isinstance(eta, VarData):
            raise OptionError(f"'root_eta' is {eta}; it must be one variable of the master.")
        name = f"subproblem of '{eta.name}'"
        pairs = [(j, copies[v]) for j, v in enumerate(self._variables) if v in copies]
        part = _Subproblem(name, model, pairs, self._variables, self._first)
        if inexact_blocks(Problem(self._first, [part.block])):
            raise ModelError(
                f"The {name} has integer variables and depends on root variables that are not "
                "binary, so no cuts can describe it. Write it into the master instead."
            )
        self.parts.append(part)
        self._estimates.append(CostEstimate(eta, offset=part.offset))

    def separate(self) -> list[Any]:
        master = self._checked_master()
        rows = master.separate(self._tolerance)
        if self.parts and not rows and master.fractional() is None:
            self._load(master)  # users of Pyomo's class read the subproblems after their loop
        return rows

    def load_recourse(self) -> None:
        self._load(self._checked_master())

    def _load(self, master: PyomoMaster) -> None:
        solution = master.solution()
        for part, values in zip(self.parts, solution.recourse, strict=True):
            part.load(solution.first, values)

    def _checked_master(self) -> PyomoMaster:
        """The master for the current subproblems. Raises `ModelError` if its cuts are stale."""
        for part in self.parts:
            if change := part.staleness():
                raise ModelError(
                    f"In the {part.block.name}, {change} since it was added. {_AFRESH}"
                )
        for j in np.flatnonzero(self._first.binary):
            if not _within_unit(variable := self._variables[j]):
                raise ModelError(
                    f"The root variable '{variable.name}' is no longer binary. {_AFRESH}"
                )
        blocks = blocks_without_rounding(self._within_master(), [p.block for p in self.parts])
        if self._master is None or _sides(blocks) != _sides(self._master.blocks):
            written = [] if self._master is None else self._master.written
            finder = CutFinder(Problem(self._first, blocks), self._settings)
            self._master = PyomoMaster(finder, self._variables, list(self._estimates), self._rows)
            self._master.written = written
        return self._master

    def _within_master(self) -> Program:
        """The first stage with the master's current bounds, fixings and rows in one variable.

        They only show which of the subproblems' sides are off by rounding. Moving those relaxes
        the subproblems, so the cuts stay valid whatever becomes of the master.
        """
        lower, upper = ranges(self._variables)[:, :2].T
        places = {id(variable): j for j, variable in enumerate(self._variables)}
        for row in live_members(self._rows.model(), Constraint, self._rows.parent_block()):
            body = generate_standard_repn(row.body, quadratic=False)
            single = body.is_linear() and len(body.linear_vars) == 1
            if single and (j := places.get(id(body.linear_vars[0]))) is not None:
                sides = np.array([row.lb, row.ub], float)
                sides = np.where(np.isnan(sides), [-np.inf, np.inf], sides)
                least, most = np.sort((sides - body.constant) / body.linear_coefs[0])
                lower[j], upper[j] = max(lower[j], least), min(upper[j], most)
        lower, upper = round_inward(lower, upper, self._first.integer)
        return replace(self._first, lower=lower, upper=upper)


def _sides(blocks: Iterable[Any]) -> list[bytes]:
    return [b.program.row_lower.tobytes() + b.program.row_upper.tobytes() for b in blocks]


def _members(given: Any) -> Iterator[Any]:
    for item in [given] if isinstance(given, Var | VarData) else given:
        if not isinstance(item, Var | VarData):
            raise OptionError(f"'root_vars' holds {item!r}; it must list variables of the master.")
        yield from item.values() if item.is_indexed() else [item]


def _within_unit(variable: Any) -> bool:
    lower, upper = variable.bounds
    return lower is not None and upper is not None and lower >= 0 and upper <= 1


@contextmanager
def _marked(variables: Iterable[Any], fixed: bool) -> Iterator[None]:
    """Fix or free `variables` for a while."""
    changed = [variable for variable in variables if variable.fixed != fixed]
    for variable in changed:
        variable.fixed = fixed
    try:
        yield
    finally:
        for variable in changed:
            variable.fixed = not fixed


class _Subproblem:
    """A model as one block. `pairs` holds first-stage positions, each with its copy."""

    def __init__(
        self, name: str, model: Any, pairs: list[tuple[int, Any]], roots: list[Any], first: Program
    ) -> None:
        self.model, self._pairs, self._roots = model, pairs, roots
        self._copies = copies = [copy for _, copy in pairs]
        positions = {id(v): j for j, v in enumerate(roots)} | {id(copy): j for j, copy in pairs}
        with _marked([*roots, *copies], fixed=False):
            whole, self.offset, variables, self._expressions = _read(name, model, copies)
            self._snapshot = Snapshot(model, exempt=positions)
        for item in self._snapshot.outside:
            if item.is_variable_type() and not item.fixed:
                raise ModelError(
                    f"The {name} uses the variable '{item.name}' of another model. "
                    "List it in root_vars, or fix it."
                )
        stage = np.array([positions.get(id(v), -1) for v in variables], dtype=np.int64)
        # An integer with one possible value leaves the subproblem an LP.
        least, most = row_bounds(whole, np.diff(whole.matrix.indptr) == 1)
        constant = whole.integer & (least == most) & (stage < 0)
        lower, upper = np.where(constant, least, whole.lower), np.where(constant, most, whole.upper)
        whole = replace(whole, lower=lower, upper=upper, integer=whole.integer & ~constant)
        self.block = _as_block(name, whole, stage, first)
        self._stage = stage
        self._variables = [
            v for v, j in zip(variables, stage, strict=True) if j < 0 and v is not None
        ]

    def __deepcopy__(self, memo: Any) -> _Subproblem:
        return self  # a clone of the master leaves models outside it shared

    def staleness(self) -> str | None:
        """A change to the model since it was read, in words; or None."""
        with _marked(self._copies, fixed=False):
            snapshot = self._snapshot
            return snapshot.loosening() or snapshot.block_change(self._variables + self._copies)

    def load(self, point: Floats, values: Floats) -> None:
        """Set the model's variables to the block's `values`, and its copies to the `point`."""
        values = self.block.program.rounded(values)[: len(self._variables)]
        if self._expressions is not None:
            stage = self._stage[: self._expressions.width]
            every = point[stage]
            every[stage < 0] = values
            values = self._expressions.defined(every)[stage < 0]
        own = zip(self._variables, values.tolist(), strict=True)
        for variable, value in [*own, *((copy, float(point[j])) for j, copy in self._pairs)]:
            variable.set_value(value, skip_validation=True)
        if asks_for(import_suffixes(self.model), *PRICES, "slack"):
            with _marked([*self._roots, *self._copies], fixed=True):  # a solve fills the Suffixes
                Isparse().solve(self.model, method="extensive", rel_gap=0)


def _read(
    name: str, model: Any, copies: list[Any]
) -> tuple[Program, float, list[Any], Expressions | None]:
    """The model as one program with a column for each copy, its constant, each column's variable
    or None, and its nonlinear expressions."""
    clock = Clock()
    flat, objective, listed = flatten(model, clock, copies)
    subject = f"The objective '{objective.name}' of the {name}"
    if flat.sense < 0:
        raise ModelError(f"{subject} is maximised. Minimise its negative.")
    # The bounds of a root variable that is used without a copy are the master's business.
    own = np.array([v.model() is model.model() for v in flat.columns], dtype=bool)
    lower, upper = (
        np.where(own, b, end)
        for b, end in ((flat.program.lower, -np.inf), (flat.program.upper, np.inf))
    )
    read = extensive_of(
        replace(flat, program=replace(flat.program, lower=lower, upper=upper)), clock
    )
    relaxed = replace(read.program, integer=np.zeros(len(read.kept), bool))  # so no term is a table
    try:
        nonlinear = sort_terms(
            replace(read, program=relaxed), clock, [*listed, *np.flatnonzero(~own)]
        )
    except ModelError as error:
        raise ModelError(f"In the {name}: {error}") from error
    whole, convex = nonlinear.as_one(read.program), nonlinear.convex
    needed = np.append(read.needed_rows(), np.ones(len(convex.row_owners) if convex else 0, bool))
    variables = [*read.variables, *[None] * (len(whole.cost) - len(read.kept))]
    expressions = None if convex is None else Expressions(convex, read.program)
    return (
        only_rows(whole, np.flatnonzero(needed)),
        read.offset + nonlinear.constant,
        variables,
        expressions,
    )


def _as_block(name: str, whole: Program, stage: Ints, first: Program) -> Block:
    """`whole`, with its columns that have a position in `stage` moved to the first stage.

    Such a column also stays, tied by a row, if it has a cost or tighter bounds than that stage.
    """
    own, copies = stage < 0, np.flatnonzero(stage >= 0)
    copies = copies[np.argsort(stage[copies])]
    linking, slots = np.unique(stage[copies], return_inverse=True)
    stays = (whole.lower[copies] > first.lower[stage[copies]]) | (whole.cost[copies] != 0)
    stays |= whole.upper[copies] < first.upper[stage[copies]]
    stays |= whole.curved[copies]
    columns, zeros = np.append(np.flatnonzero(own), copies[stays]), np.zeros(stays.sum())
    places = np.zeros(len(stage), np.int64)
    places[columns] = np.arange(len(columns))
    placed = csr_array(eye(len(linking), format="csr")[slots])
    rows = hstack([whole.matrix[:, own], csr_array((whole.matrix.shape[0], len(zeros)))])
    ties = eye(len(zeros), len(columns), own.sum())
    program = replace(
        whole.part(columns, slice(None), rows).with_rows(ties, zeros, zeros),
        integer=(whole.integer & own)[columns],
        hessian=None if whole.hessian is None else whole.hessian[columns][:, columns],
        curves=None if whole.curves is None else whole.curves.moved(places),
    )
    technology = vstack([whole.matrix[:, copies] @ placed, -placed[np.flatnonzero(stays)]])
    return Block(name, linking, program, csr_array(technology).sorted_indices())

"""Subproblems that the user builds as models of their own, as for `pyomo.contrib.benders`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, minimize
from pyomo.core.base.var import Var, VarData
from pyomo.repn import generate_standard_repn
from scipy.sparse import coo_array, csr_array, eye, hstack, vstack

from pyomo_isparse.core.model import round_inward
from pyomo_isparse.core.problem import Block, Floats, Ints, Problem, Program
from pyomo_isparse.core.tolerances import CONVEXITY
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.methods.plan import inexact_blocks
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.solver.interfaces import Isparse
from pyomo_isparse.plugins.suffixes import PRICES, asks_for, import_suffixes
from pyomo_isparse.plugins.transformations.pyomo_master import CostEstimate, PyomoMaster
from pyomo_isparse.plugins.transformations.separation import CutFinder
from pyomo_isparse.plugins.transformations.snapshot import Snapshot, live_members, ranges
from pyomo_isparse.reductions.plain import row_bounds
from pyomo_isparse.sources.pyomo.outline import Outline
from pyomo_isparse.sources.pyomo.reading import read_constraints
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
        self._first = Program(
            cost=np.zeros(len(binary)),
            lower=np.where(binary, 0.0, -np.inf),
            upper=np.where(binary, 1.0, np.inf),
            integer=np.array([v.is_integer() for v in self._variables], bool),
            matrix=csr_array((0, len(binary))),
            row_lower=np.zeros(0),
            row_upper=np.zeros(0),
        )
        self._parts: list[_Subproblem] = []
        self._estimates: list[CostEstimate] = []
        self._master: PyomoMaster | None = None

    def models(self) -> list[Any]:
        return [part.model for part in self._parts]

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
        self._parts.append(part)
        self._estimates.append(CostEstimate(eta, offset=part.offset))

    def separate(self) -> list[Any]:
        master = self._checked_master()
        rows = master.separate(self._tolerance)
        if self._parts and not rows and master.fractional() is None:
            self._load(master)  # users of Pyomo's class read the subproblems after their loop
        return rows

    def load_recourse(self) -> None:
        self._load(self._checked_master())

    def _load(self, master: PyomoMaster) -> None:
        solution = master.solution()
        for part, values in zip(self._parts, solution.recourse, strict=True):
            part.load(solution.first, values)

    def _checked_master(self) -> PyomoMaster:
        for part in self._parts:
            if change := part.staleness():
                raise ModelError(
                    f"In the {part.block.name}, {change} since it was added. {_AFRESH}"
                )
        for j in np.flatnonzero(self._first.binary):
            if not _within_unit(variable := self._variables[j]):
                raise ModelError(
                    f"The root variable '{variable.name}' is no longer binary. {_AFRESH}"
                )
        blocks = blocks_without_rounding(self._within_master(), [p.block for p in self._parts])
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
        objective = Outline(model).objective()
        if objective.sense != minimize:
            raise ModelError(
                f"The {name} is maximised. Minimise the negative of '{objective.name}'."
            )
        positions = {id(v): j for j, v in enumerate(roots)} | {id(copy): j for j, copy in pairs}
        with _marked([*roots, *(copy for _, copy in pairs)], fixed=False):
            terms = generate_standard_repn(objective.expr, quadratic=True)
            if terms.nonlinear_expr is not None:
                raise ModelError(
                    f"The objective '{objective.name}' of the {name} is neither linear nor "
                    "quadratic. Linearise it."
                )
            costly = [*terms.linear_vars, *(v for pair in terms.quadratic_vars for v in pair)]
            whole, variables = read_constraints(model, [*costly, *(copy for _, copy in pairs)])
            self._snapshot = Snapshot(model, exempt=positions)
        for item in self._snapshot.outside:
            if item.is_variable_type() and not item.fixed:
                raise ModelError(
                    f"The {name} uses the variable '{item.name}' of another model. "
                    "List it in root_vars, or fix it."
                )
        self.offset = float(terms.constant)
        cost, hessian = _costs(name, terms, variables)
        stage = np.array([positions.get(id(v), -1) for v in variables], dtype=np.int64)
        # The bounds of a root variable that is used without a copy are the master's business.
        own = np.array([v.model() is model.model() for v in variables], dtype=bool)
        lower, upper = np.where(own, whole.lower, -np.inf), np.where(own, whole.upper, np.inf)
        # An integer with one possible value leaves the subproblem an LP.
        least, most = row_bounds(whole, np.diff(whole.matrix.indptr) == 1)
        constant = whole.integer & (least == most) & (stage < 0)
        lower, upper = np.where(constant, least, lower), np.where(constant, most, upper)
        whole = Program(
            cost,
            lower,
            upper,
            whole.integer & ~constant,
            whole.matrix,
            whole.row_lower,
            whole.row_upper,
            hessian,
        )
        self.block = _as_block(name, whole, stage, first)
        self._variables = [v for v, j in zip(variables, stage, strict=True) if j < 0]

    def __deepcopy__(self, memo: Any) -> _Subproblem:
        return self  # a clone of the master leaves models outside it shared

    def staleness(self) -> str | None:
        copies = [copy for _, copy in self._pairs]
        with _marked(copies, fixed=False):
            return self._snapshot.loosening() or self._snapshot.block_change(
                self._variables + copies
            )

    def load(self, point: Floats, values: Floats) -> None:
        own = zip(self._variables, self.block.program.rounded(values).tolist(), strict=False)
        for variable, value in [*own, *((copy, float(point[j])) for j, copy in self._pairs)]:
            variable.set_value(value, skip_validation=True)
        if asks_for(import_suffixes(self.model), *PRICES, "slack"):
            self._load_suffixes()

    def _load_suffixes(self) -> None:
        """Solve the model once more by itself, with the master's values held."""
        given = [*self._roots, *(copy for _, copy in self._pairs)]
        with _marked(given, fixed=True):
            Isparse().solve(self.model, method="extensive", rel_gap=0)


def _costs(name: str, terms: Any, variables: list[Any]) -> tuple[Floats, csr_array | None]:
    columns = {id(variable): j for j, variable in enumerate(variables)}
    cost = np.zeros(len(variables))
    cost[[columns[id(v)] for v in terms.linear_vars]] = terms.linear_coefs
    if not np.isfinite([terms.constant, *terms.linear_coefs, *terms.quadratic_coefs]).all():
        raise ModelError(f"The objective of the {name} has a cost that is not a finite number.")
    if not terms.quadratic_vars:
        return cost, None
    left, right = np.array([[columns[id(v)] for v in pair] for pair in terms.quadratic_vars]).T
    half = coo_array((np.array(terms.quadratic_coefs, float), (left, right)), (len(cost),) * 2)
    hessian, involved = csr_array(half + half.T), np.union1d(left, right)
    curvatures = np.linalg.eigvalsh(hessian[involved][:, involved].toarray())
    if curvatures[0] < -CONVEXITY * abs(curvatures[-1]):
        raise ModelError(f"The objective of the {name} is not convex. Linearise it.")
    return cost, hessian


def _as_block(name: str, whole: Program, stage: Ints, first: Program) -> Block:
    """`whole`, with its columns that have a position in `stage` moved to the first stage.

    Such a column also stays, tied by a row, if it has a cost or tighter bounds than that stage.
    """
    own, copies = np.flatnonzero(stage < 0), np.flatnonzero(stage >= 0)
    copies = copies[np.argsort(stage[copies])]
    linking, slots = np.unique(stage[copies], return_inverse=True)
    stays = (whole.lower[copies] > first.lower[stage[copies]]) | (whole.cost[copies] != 0)
    stays |= whole.upper[copies] < first.upper[stage[copies]]
    if whole.hessian is not None:
        if whole.integer[own].any():
            raise ModelError(
                f"The {name} has integer variables and a quadratic cost. Linearise it."
            )
        stays |= np.diff(whole.hessian.indptr)[copies] > 0
    columns, ties = np.concatenate([own, copies[stays]]), np.zeros(np.count_nonzero(stays))
    placed = csr_array(eye(len(linking), format="csr")[slots])
    rows = hstack([whole.matrix[:, own], csr_array((whole.matrix.shape[0], len(ties)))])
    matrix = vstack([rows, eye(len(ties), len(columns), len(own))], format="csr")
    technology = vstack([whole.matrix[:, copies] @ placed, -placed[np.flatnonzero(stays)]])
    program = Program(
        cost=whole.cost[columns],
        lower=whole.lower[columns],
        upper=whole.upper[columns],
        integer=whole.integer[columns] & (stage[columns] < 0),
        matrix=csr_array(matrix),
        row_lower=np.append(whole.row_lower, ties),
        row_upper=np.append(whole.row_upper, ties),
        hessian=None if whole.hessian is None else whole.hessian[columns][:, columns],
    )
    return Block(name, linking, program, csr_array(technology).sorted_indices())

"""A convex quadratic cost as a sum of squares of linear forms, and so as curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags, hstack, identity, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_isparse.core.curves import ARGUMENT, NO_SCALE, VALUE, Curves
from pyomo_isparse.core.problem import Floats, Ints, Problem, Program, Solution
from pyomo_isparse.core.reach import activity_range
from pyomo_isparse.core.tolerances import CANCELLATION, PRECISION
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.scaling import cost_unit
from pyomo_isparse.reductions.widening import with_columns

#: A connected part of a Hessian is not made dense if it has more columns than this, or if under
#: this share of its entries are there.
_DENSE, _SPARSE = 300, 0.125


@dataclass(frozen=True, eq=False)
class Squared(Reduction):
    """A problem without blocks whose cost is linear. The new columns and rows come last."""

    #: The given rows and columns.
    shape: tuple[int, int]

    @staticmethod
    def of(problem: Problem) -> Squared:
        program = with_squares_as_curves(problem.first)
        reduced = Problem(program, [], problem.offset, problem.sense)
        return Squared(reduced, problem.first.matrix.shape)

    def origins(self) -> Ints:
        """For each column a given one: itself, or the first in its square."""
        program, (height, width) = self.problem.first, self.shape
        origins, forms = np.arange(len(program.cost)), program.matrix[height:].sorted_indices()
        origins[width : width + forms.shape[0]] = forms.indices[forms.indptr[:-1]]
        if program.curves is not None:
            own = program.curves.columns[program.curves.columns[:, VALUE] >= width]
            origins[own[:, VALUE]] = origins[own[:, ARGUMENT]]
        return origins

    def restore(self, solution: Solution) -> Solution:
        duals = solution.duals and Solution(solution.duals.first[: self.shape[0]], [])
        return Solution(solution.first[: self.shape[1]], [], duals)

    def carry(self, start: Solution) -> Floats:
        return np.append(start.first, [np.nan] * (len(self.problem.first.cost) - self.shape[1]))


def with_squares_as_curves(program: Program, upper: Floats | None = None) -> Program:
    """`program` with a linear cost, and more columns and rows after its own.

    `upper` may give tighter bounds that every feasible point obeys.
    """
    if program.hessian is None:
        return program
    unit, width, roots = cost_unit(program), len(program.cost), square_roots(program.hessian)
    count, lengths = roots.shape[0], np.diff(roots.indptr)
    sizes = np.maximum.reduceat(np.abs(roots.data), roots.indptr[:-1]) if count else np.empty(0)
    forms = csr_array(diags(1 / sizes) @ roots) if count else roots
    low, high = activity_range(forms, program.lower, program.upper if upper is None else upper)
    # A form in one column needs no column of its own.
    wide, firsts = np.flatnonzero(lengths > 1), forms.indptr[:-1]
    arguments, slopes = forms.indices[firsts].astype(np.int64), forms.data[firsts]
    arguments[wide], slopes[wide] = width + np.arange(len(wide)), 1.0
    zeros = np.zeros(len(wide))
    program = with_columns(replace(program, hessian=None), zeros, -np.inf, np.inf, False)
    if len(wide):
        program = program.with_rows(hstack([forms[wide], -identity(len(wide))]), zeros, zeros)
    columns = arguments, len(program.cost) + np.arange(count), np.full(count, NO_SCALE)
    numbers = np.broadcast_arrays(2.0, sizes**2 / (2 * unit), slopes, 0.0, 0.0, 0.0, low, high)
    curves = Curves.joined([program.curves, Curves(*map(np.column_stack, (columns, numbers)))])
    return replace(with_columns(program, np.full(count, unit), 0.0, np.inf, False), curves=curves)


def square_roots(hessian: csr_array) -> csr_array:
    """A matrix F without empty rows, such that F' F is the positive semidefinite `hessian`."""
    diagonal, lengths = hessian.diagonal(), np.diff(hessian.indptr)
    alone = np.flatnonzero((lengths == 1) & (diagonal > 0))
    shape = len(alone), len(diagonal)
    parts = [csr_array((np.sqrt(diagonal[alone]), alone, np.arange(len(alone) + 1)), shape)]
    if len(coupled := np.flatnonzero((lengths > 1) & (diagonal > 0))):
        labels = connected_components(hessian[coupled][:, coupled], directed=False)[1]
        order = np.argsort(labels, kind="stable")
        for own in np.split(coupled[order], np.cumsum(np.bincount(labels))[:-1]):
            roots = _roots_of_part(hessian[own][:, own])
            entries = roots.data * np.sqrt(diagonal[own])[roots.indices], own[roots.indices]
            parts.append(csr_array((*entries, roots.indptr), (roots.shape[0], len(diagonal))))
    roots = parts[0] if len(parts) == 1 else csr_array(vstack(parts, format="csr"))
    return roots[np.flatnonzero(np.diff(roots.indptr))]


def cholesky(matrix: csr_array, shift: float) -> Any:
    """SuperLU's factors of `matrix` with a diagonal of 1 + `shift`, or None if it is singular.

    The pivots are taken from the diagonal, so they are all positive just if it is definite.
    """
    scaled = _with_unit_diagonal(matrix) + shift * identity(matrix.shape[0])
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    try:
        return splu(csc_array(scaled), diag_pivot_thresh=0.0, **settings)
    except RuntimeError:
        return None


def _with_unit_diagonal(matrix: csr_array) -> csr_array:
    scale = diags(matrix.diagonal() ** -0.5)
    return csr_array(scale @ matrix @ scale)


def _roots_of_part(matrix: csr_array) -> csr_array:
    """`square_roots` of a connected matrix that is scaled to a diagonal of 1."""
    is_sparse = matrix.shape[0] > _DENSE or matrix.nnz < _SPARSE * matrix.shape[0] ** 2
    factors = cholesky(matrix, CANCELLATION) if is_sparse else None
    if factors and (factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all():
        roots = csr_array(diags(factors.U.diagonal() ** -0.5) @ factors.U)[:, factors.perm_c]
        return roots[np.flatnonzero(roots.multiply(roots).sum(axis=1) > PRECISION)]
    values, vectors = np.linalg.eigh(_with_unit_diagonal(matrix).toarray())
    kept = values > CANCELLATION * values.max()
    vectors[np.abs(vectors) < CANCELLATION] = 0.0
    return csr_array((vectors[:, kept] * np.sqrt(values[kept])).T)

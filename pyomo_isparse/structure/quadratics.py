"""Expands products of affine forms, and checks that their sum is convex."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Formula, Term
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import CONVEXITY
from pyomo_isparse.structure.graphs import connect


class Quadratic(NamedTuple):
    """constant + cost x + the sum of values * x[left] * x[right].

    `groups` splits the products into sets. Where the whole is convex, so is each set, which
    may therefore go to a block of its own.
    """

    constant: float
    cost: Floats
    left: Ints
    right: Ints
    values: Floats
    groups: Ints

    def hessian(self) -> csr_array:
        return symmetric(self.left, self.right, self.values, len(self.cost))


def symmetric(left: Ints, right: Ints, values: Floats, size: int) -> csr_array:
    """The Hessian of the sum of values * x[left] * x[right]."""
    where = np.concatenate([left, right]), np.concatenate([right, left])
    hessian = csr_array((np.tile(values, 2), np.array(where, dtype=np.int32)), shape=(size, size))
    hessian.eliminate_zeros()
    return hessian


def affine_factors(term: Term) -> tuple[Formula, Formula] | None:
    """The two affine forms whose product the term's call is, if it is quadratic."""
    function, arguments = term.call
    if any(argument.calls for argument in arguments):
        return None
    if function is np.multiply:
        return arguments[0], arguments[1]
    if function is np.power and arguments[1] == Formula(2.0):
        return arguments[0], arguments[0]
    return None


def expand(terms: Sequence[Term], column_of: Ints, size: int, clock: Clock) -> Quadratic:
    """The sum of quadratic terms, over the `size` columns that `column_of` leads to."""
    affine = Formula()
    left, right, values, owners = array("q"), array("q"), array("d"), array("q")
    convex = np.zeros(len(terms), dtype=bool)
    for position, term in enumerate(terms):
        factors = affine_factors(term)
        assert factors is not None
        one, other = factors
        affine.add_affine(term.factor * one.constant, other)
        affine.add_affine(term.factor * other.constant, Formula(0.0, one.linear))
        for column, coefficient in one.linear.items():
            clock.check()
            left.extend([column] * len(other.linear))
            right.extend(other.linear)
            values.extend([term.factor * coefficient * a for a in other.linear.values()])
        owners.extend([position] * (len(values) - len(owners)))
        convex[position] = _is_square(term.factor, one.linear, other.linear)
    cost = np.zeros(size)
    np.add.at(cost, column_of[list(affine.linear)], list(affine.linear.values()))
    rows, columns = column_of[np.asarray(left)], column_of[np.asarray(right)]
    groups = _convex_groups(rows, columns, np.asarray(owners), convex, size)
    return Quadratic(affine.constant, cost, rows, columns, np.asarray(values), groups)


def _is_square(factor: float, one: dict[int, float], other: dict[int, float]) -> bool:
    """Whether factor * one * other is plainly a square with a positive weight."""
    if one.keys() != other.keys():
        return False
    ratios = {other[column] / coefficient for column, coefficient in one.items()}
    return len(ratios) == 1 and factor * ratios.pop() > 0


def _convex_groups(left: Ints, right: Ints, owners: Ints, convex: np.ndarray, size: int) -> Ints:
    """A square stands alone. Any other term stays with all that it is connected to."""
    if convex.all():
        return owners
    components = connect(left, right, size)[left]
    mixed = np.isin(components, components[~convex[owners]])
    return np.unique(np.where(mixed, len(convex) + components, owners), return_inverse=True)[1]


def concave_column(hessian: csr_array) -> int | None:
    """A column along with which the quadratic curves down, or None if it is convex."""
    diagonal = hessian.diagonal()
    entries = np.diff(hessian.indptr)
    for column in np.flatnonzero((entries > 0) & (diagonal <= 0))[:1]:
        return int(column)
    coupled = np.flatnonzero(entries > 1)
    if not len(coupled):
        return None
    part = hessian[coupled][:, coupled].tocoo()
    scale = diagonal[coupled] ** -0.5
    scaled = part.data * scale[part.row] * scale[part.col]
    scaled[part.row == part.col] += CONVEXITY
    # With pivots taken from the diagonal this is a Cholesky factorisation, which succeeds with
    # positive pivots exactly when the matrix is positive definite.
    try:
        factors = splu(
            csc_array((scaled, (part.row, part.col)), shape=part.shape),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return int(coupled[0])
    bad = (factors.U.diagonal()[factors.perm_c] <= 0) | (factors.perm_r != factors.perm_c)
    return int(coupled[bad.argmax()]) if bad.any() else None

"""Expands products of affine forms, checks that their sum is convex, and finds its squares."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.formulas import Call, Formula
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import CANCELLATION, CONVEXITY, PRECISION
from pyomo_isparse.reductions.squares import cholesky, square_roots
from pyomo_isparse.structure.algebra import combined, proportion, simplified
from pyomo_isparse.structure.graphs import connect

#: Quadratic calls, each with its factor.
Products = Sequence[tuple[float, Call]]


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


def affine_factors(call: Call) -> tuple[Formula, Formula] | None:
    """The two affine forms whose product the call is, if it is quadratic."""
    function, arguments = call
    if any(argument.calls for argument in arguments):
        return None
    if function is np.multiply:
        return arguments[0], arguments[1]
    if function is np.power and arguments[1] == Formula(2.0):
        return arguments[0], arguments[0]
    return None


def expand(terms: Products, column_of: Ints, size: int, clock: Clock) -> Quadratic:
    """The sum of quadratic terms, over the `size` columns that `column_of` leads to."""
    affine = Formula()
    left, right, values, owners = array("q"), array("q"), array("d"), array("q")
    convex = np.zeros(len(terms), dtype=bool)
    for position, (factor, call) in enumerate(terms):
        factors = affine_factors(call)
        assert factors is not None
        one, other = factors
        affine.add_affine(factor * one.constant, other)
        affine.add_affine(factor * other.constant, Formula(0.0, one.linear))
        for column, coefficient in one.linear.items():
            clock.check()
            left.extend([column] * len(other.linear))
            right.extend(other.linear)
            values.extend([factor * coefficient * a for a in other.linear.values()])
        owners.extend([position] * (len(values) - len(owners)))
        convex[position] = _is_square(factor, one.linear, other.linear)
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


def concave_column(hessian: csr_array, tolerance: float = CONVEXITY) -> int | None:
    """A column along with which the quadratic curves down, or None if it is convex."""
    diagonal = hessian.diagonal()
    entries = np.diff(hessian.indptr)
    for column in np.flatnonzero((entries > 0) & (diagonal <= 0))[:1]:
        return int(column)
    coupled = np.flatnonzero(entries > 1)
    if not len(coupled):
        return None
    if (factors := cholesky(hessian[coupled][:, coupled], tolerance)) is None:
        return int(coupled[0])
    bad = (factors.U.diagonal()[factors.perm_c] <= 0) | (factors.perm_r != factors.perm_c)
    return int(coupled[bad.argmax()]) if bad.any() else None


def as_squares(terms: Products, clock: Clock) -> tuple[list[tuple[float, Formula]], Formula] | None:
    """The terms as positive multiples of squares, and an affine rest. None unless convex."""
    pairs: list[Any] = [(factor, *(affine_factors(call) or ())) for factor, call in terms]
    squares, rest = [], Formula()
    for factor, one, other in pairs:
        if (found := proportion(other, one)) is None or not factor * found[0] > 0:
            break
        squares.append((factor * found[0], one))
        rest.add_affine(factor * found[1], one)
    else:
        return squares, rest
    columns = sorted(Formula(calls=list(terms)).columns())
    places = {column: place for place, column in enumerate(columns)}

    def local(form: Formula) -> Formula:
        return Formula(form.constant, {places[j]: a for j, a in form.linear.items()})

    def spread(indices: Ints, entries: Floats) -> dict[int, float]:
        return {columns[j]: a for j, a in zip(indices.tolist(), entries.tolist(), strict=True) if a}

    products = [(factor, Call(np.multiply, (local(a), local(b)))) for factor, a, b in pairs]
    total = expand(products, every := np.arange(len(columns)), len(columns), clock)
    if concave_column(hessian := total.hessian(), PRECISION) is not None:
        return None
    roots = square_roots(hessian)
    runs = map(slice, roots.indptr[:-1], roots.indptr[1:])
    squares = [(0.5, Formula(0.0, spread(roots.indices[run], roots.data[run]))) for run in runs]
    return squares, Formula(total.constant, spread(every, total.cost))


def as_sum_of_squares(formula: Formula, clock: Clock) -> list[Formula] | None:
    """Affine forms whose squares add up to `formula`, if there are any."""
    formula = simplified(formula)
    if not all(affine_factors(call) for _, call in formula.calls):
        return None
    if (found := as_squares(formula.calls, clock)) is None:
        return None
    bases = [combined((weight**0.5, base)) for weight, base in found[0]]
    rest = combined((1.0, found[1]), (1.0, Formula(formula.constant, formula.linear)))
    size = abs(found[1].constant) + abs(formula.constant)
    if rest.linear:  # complete the squares
        columns = sorted(rest.columns().union(*(base.linear for base in bases)))
        matrix = np.array([[base.linear.get(j, 0.0) for base in bases] for j in columns])
        wanted = np.array([rest.linear.get(j, 0.0) / 2 for j in columns])
        moves = np.linalg.lstsq(matrix, wanted, rcond=None)[0] if bases else np.empty(0)
        errors = np.abs(matrix @ moves - wanted)
        if (errors > PRECISION * np.abs(matrix).sum(axis=1) * np.abs(moves).max(initial=0)).any():
            return None
        for base, move in zip(bases, moves.tolist(), strict=True):
            rest.constant -= move * (2 * base.constant + move)
            size += abs(move * (2 * base.constant + move))
            base.constant += move
    if abs(rest.constant) <= CANCELLATION * size:
        return bases
    return [*bases, Formula(rest.constant**0.5)] if rest.constant > 0 else None

"""The Newton systems of the interior-point method, in time that is linear in the periods.

With G the limits, D their weights and A the equations, a step solves

    G'DG dx - A'dy = pull,    A dx = miss.

No limit has two of the blocks' columns, so those are eliminated at once. The normal equations that
remain are banded in each block. The *border* is what ties the bands together: the first stage and
the long equations. Its Schur complement is small and dense.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, hstack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_isparse.backends.interior.form import StandardForm, scaled_rows
from pyomo_isparse.core.problem import Floats, Ints, entry_rows
from pyomo_isparse.core.tolerances import DROP, FAINT, SHAKE

#: The factors may have this many entries for each nonzero of the LP, beyond a few in any case.
_FILL, _FEW = 50, 1_000_000
#: Small blocks are eliminated together, in runs of at least this many equations.
_RUN = 500


class Lost(Exception):
    """The interior-point method cannot go on. It says nothing about the LP."""


class Newton:
    """Raises `Lost` if the blocks are not thin, or if a system cannot be factorised."""

    def __init__(self, form: StandardForm) -> None:
        shared = self._shared = form.shared
        self._limits = form.limits[:, :shared], form.limits[:, shared:]
        self._limits_by_column = csr_array(self._limits[1].T)
        own = form.equations[:, shared:]
        lengths = np.diff(own.indptr)
        labels = np.append(form.labels[own.indices], -1)[own.indptr[:-1]]
        widths = np.append(np.bincount(form.labels), 0)[labels]
        in_band = (lengths > 0) & (lengths**2 <= np.maximum(widths, _RUN))
        self._long, banded = np.flatnonzero(~in_band), np.flatnonzero(in_band)

        room = (
            _FEW + _FILL * (form.equations.nnz + form.limits.nnz) - (shared + len(self._long)) ** 2
        )
        pattern = abs(own[banded])
        if (np.bincount(pattern.indices).astype(float) ** 2).sum() > room:
            raise Lost("the blocks have dense columns")
        if len(banded):
            banded = banded[reverse_cuthill_mckee(csr_array(pattern @ pattern.T), True)]
        self._banded = banded = banded[np.argsort(labels[banded], kind="stable")]
        starts = np.flatnonzero(np.diff(labels[banded], prepend=-1))
        starts = starts[np.unique(starts // _RUN, return_index=True)[1]]
        self._runs = list(zip(starts, [*starts[1:], len(banded)], strict=False))
        self.take_equations(form)
        if self._width * len(banded) > room:
            raise Lost("the blocks are not long and thin")

    def take_equations(self, form: StandardForm) -> None:
        """Read the equations' entries. They may have changed, but have no new places."""
        first, own = form.equations[:, : self._shared], form.equations[:, self._shared :]
        self._band = first[self._banded], own[self._banded]
        self._border = first[self._long], own[self._long]
        self._border_by_column = csr_array(self._border[1].T)
        self._width, self._places, self._products = _band_entries(self._band[1])

    def factorise(self, weights: Floats, proximal: float, bends: Floats | None = None) -> None:
        """Take the limits' `weights`. Each column gains the `proximal` one, as it may be free.

        `bends` is a diagonal Hessian in the blocks' columns.
        """
        (first, own), count = self._limits, self._shared
        diagonal = np.bincount(
            own.indices, own.data**2 * weights[np.diff(own.indptr) > 0], own.shape[1]
        )
        extra = np.full(len(diagonal), proximal) + (0.0 if bends is None else bends)
        self._inverse = inverse = 1 / (diagonal + extra)
        # A move of the first stage drags each of the blocks' columns by minus this.
        self._drag = drag = scaled_rows(
            self._limits_by_column @ scaled_rows(first, weights), inverse
        )
        # As a sum of squares, the curvature that is left does not cancel.
        left = first - own @ drag
        curvature = (
            left.T @ scaled_rows(left, weights) + drag.T @ scaled_rows(drag, extra)
        ).toarray()
        spread = scaled_rows(self._border_by_column, inverse)
        links = (self._border[0] - self._border[1] @ drag).toarray()
        lengths = (self._border[1] @ spread).toarray()
        schur = np.block([[-curvature - proximal * np.eye(count), links.T], [links, lengths]])
        self._ties = csr_array(
            hstack([self._band[0] - self._band[1] @ drag, self._band[1] @ spread], "csr")
        )
        self._factorise_band()
        self._eliminate_band(schur)

        # Equations of the first stage may be redundant, and have nothing on the diagonal.
        self._units = units = np.sqrt(np.abs(np.diag(schur)))
        empty = units == 0
        units[empty] = (np.abs(schur[empty][:, ~empty]) / units[~empty]).max(axis=1, initial=DROP)
        schur /= np.outer(units, units)
        schur[np.diag_indices(len(units))] += np.where(np.arange(len(units)) < count, -DROP, DROP)
        if len(units):
            *self._schur, singular = lapack.dgetrf(schur.T, overwrite_a=True)
            if singular or not math.isfinite(self._schur[0].trace()):
                raise Lost("the first stage's Newton system is singular")

    def _factorise_band(self) -> None:
        entries, height = self._products @ self._inverse, len(self._banded)
        shift = DROP
        while shift < SHAKE:
            band = np.zeros((height, self._width))
            band.ravel()[self._places] = entries
            band[:, 0] *= 1 + shift  # the equations may be dependent
            self._cholesky, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
            if not failed:
                return
            shift *= 100
        raise Lost("a block's Newton system is singular")

    def _eliminate_band(self, schur: Floats) -> None:
        """Subtract each block's part, which is dense in the few columns of its own border."""
        ties, rows, places = self._ties, entry_rows(self._ties), np.zeros(len(schur), np.int64)
        for start, end in self._runs:
            run = slice(ties.indptr[start], ties.indptr[end])
            if len(used := np.flatnonzero(np.bincount(ties.indices[run]))):
                places[used] = np.arange(len(used))
                dense = np.full((end - start, len(used)), FAINT, order="F")
                dense[rows[run] - start, places[ties.indices[run]]] = ties.data[run]
                factor = self._cholesky[:, start:end]
                dense = lapack.dtbtrs(factor, dense, uplo="L", overwrite_b=True)[0]
                schur[np.ix_(used, used)] -= dense.T @ dense

    def solve(self, pull: Floats, miss: Floats) -> tuple[Floats, Floats]:
        """Return dx and dy."""
        count, band, border = self._shared, self._band[1], self._border[1]
        own = self._inverse * pull[count:]
        in_band = miss[self._banded] - band @ own
        outer = np.append(pull[count:] @ self._drag - pull[:count], miss[self._long] - border @ own)
        outer -= self._ties.T @ self._through_band(in_band)
        if len(outer):
            outer = lapack.dgetrs(*self._schur, outer / self._units)[0] / self._units
        duals = np.empty(len(miss))
        duals[self._long] = outer[count:]
        duals[self._banded] = in_band = self._through_band(in_band - self._ties @ outer)
        own += self._inverse * (band.T @ in_band + border.T @ outer[count:])
        own -= self._drag @ outer[:count]
        return np.append(outer[:count], own), duals

    def _through_band(self, sides: Floats) -> Floats:
        return lapack.dpbtrs(self._cholesky, sides, lower=True)[0] if len(sides) else sides


def _band_entries(matrix: csr_array) -> tuple[int, Ints, csr_array]:
    """The lower band of  matrix diag(d) matrix',  as LAPACK stores it.

    Returns its width, the places of its nonzeros, and the matrix that gives them from d.
    """
    by_column = csr_array(matrix.T).sorted_indices()
    columns, rows = entry_rows(by_column), by_column.indices.astype(np.int64)
    later = by_column.indptr[columns + 1] - np.arange(len(columns))
    one = np.repeat(np.arange(len(columns)), later)
    other = one + np.arange(len(one)) - np.repeat(np.cumsum(later) - later, later)
    width = int((rows[other] - rows[one]).max(initial=0)) + 1
    places, entries = np.unique(rows[one] * (width - 1) + rows[other], return_inverse=True)
    products = by_column.data[one] * by_column.data[other], (entries, columns[one])
    return width, places, csr_array(products, (len(places), matrix.shape[1]))

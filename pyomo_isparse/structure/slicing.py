"""Cuts the extensive form into a first stage and blocks, in time linear in its size."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import NO_SCALE, Curves
from pyomo_isparse.core.problem import Block, Floats, Ints, Program
from pyomo_isparse.reductions.widening import with_columns
from pyomo_isparse.structure.incidence import FIRST
from pyomo_isparse.structure.quadratics import Quadratic, symmetric

#: The label of a row that goes nowhere.
DROPPED = -2

_VECTORS = "cost", "lower", "upper", "integer", "row_lower", "row_upper"


class SlicedBlock(NamedTuple):
    """A block, with the extensive form's columns and rows that it was made of.

    The last `num_copies` columns are the block's private copies of first-stage columns.
    """

    block: Block
    columns: Ints
    rows: Ints
    num_copies: int = 0


class Grouped:
    """The positions that carry each label, in ascending order."""

    def __init__(self, labels: Ints, num_blocks: int) -> None:
        #: All positions, label by label.
        self.order = np.argsort(labels, kind="stable")
        self._starts = np.searchsorted(
            labels[self.order], np.arange(FIRST, num_blocks + 1)
        ).tolist()

    def span(self, label: int) -> slice:
        """Where the label's positions lie in `order`."""
        return slice(self._starts[label + 1], self._starts[label + 2])

    def __getitem__(self, label: int) -> Ints:
        return self.order[self.span(label)]

    def ranks(self) -> Ints:
        """For each position, how many before it carry its label. No label may be below FIRST."""
        ranks, firsts = (
            np.empty_like(self.order),
            np.repeat(self._starts[:-1], np.diff(self._starts)),
        )
        ranks[self.order] = np.arange(len(ranks)) - firsts
        return ranks


class Slicer:
    """Makes the programs for the given labels of columns and rows.

    The rows are sorted by label once, so that thousands of small blocks cost little each.
    """

    def __init__(self, whole: Program, labels: Ints, row_labels: Ints, num_blocks: int) -> None:
        self._whole = whole
        self._in_first = labels == FIRST
        self.columns = Grouped(labels, num_blocks)
        self.rows = Grouped(row_labels, num_blocks)
        #: Each column's position within its own stage or block.
        self.positions = self.columns.ranks()
        matrix = whole.matrix[self.rows.order]
        self._linked, self._own = matrix[:, self.columns[FIRST]], matrix
        matrix.data[self._in_first[matrix.indices]] = 0.0
        matrix.eliminate_zeros()
        matrix.indices = self.positions.astype(matrix.indices.dtype)[matrix.indices]
        columns = np.empty((0, 3), int) if whole.curves is None else whole.curves.columns
        self._curves = Grouped(np.append(labels, FIRST)[columns].max(axis=1, initial=0), num_blocks)
        self._matrices: dict[tuple[int, bytes, bytes, bytes], csr_array] = {}
        self._last: dict[str, tuple[bytes, np.ndarray]] = {}

    def first(self) -> Program:
        columns = self.columns[FIRST]
        matrix = self._matrix(*_entries(self._linked, self.rows.span(FIRST)), len(columns))
        return self._whole.part(columns, self.rows[FIRST], matrix)

    def piece(self, label: int, name: str) -> SlicedBlock:
        columns, rows, span = self.columns[label], self.rows[label], self.rows.span(label)
        values, indices, ends = _entries(self._linked, span)
        linking = np.array(sorted(set(indices.tolist())), np.int64)
        technology = self._matrix(values, linking.searchsorted(indices), ends, len(linking))
        vectors = {
            key: self._as_before(key, getattr(self._whole, key)[rows if "row" in key else columns])
            for key in _VECTORS
        }
        program = Program(matrix=self._matrix(*_entries(self._own, span), len(columns)), **vectors)
        block = Block(name, self._as_before("linking", linking), program, technology)
        return SlicedBlock(block, columns, rows)

    def curves(self, label: int) -> Curves | None:
        """The block's curves, on the whole program's columns. Block 0 has the first stage's."""
        own = self._curves[label]
        return self._whole.curves[own] if self._whole.curves is not None and len(own) else None

    def _as_before(self, key: str, array: np.ndarray) -> Any:
        """The last block's array if that is equal, so that presolve and the oracles share too."""
        content = array.tobytes()
        if key not in self._last or self._last[key][0] != content:
            self._last[key] = content, array
        return self._last[key][1]

    def with_nonlinear(
        self,
        piece: SlicedBlock,
        left: Ints,
        right: Ints,
        values: Floats,
        curves: Curves | None = None,
    ) -> SlicedBlock:
        """`piece` with products in its cost, curves, and copies of their first-stage columns."""
        involved = np.union1d(left, right)
        involved = involved if curves is None else np.union1d(involved, curves.used_columns)
        copied = involved[self._in_first[involved]]
        if len(copied):
            piece = self._with_copies(piece, copied)
        own = len(piece.columns) - len(copied)

        def placed(columns: Ints) -> Ints:
            copies = own + np.searchsorted(copied, columns)
            return np.where(self._in_first[columns], copies, self.positions[columns])

        hessian = symmetric(placed(left), placed(right), values, len(piece.columns))
        if curves is not None:
            columns = np.where(curves.columns == NO_SCALE, NO_SCALE, placed(curves.columns))
            curves = Curves(columns, curves.numbers)
        program = replace(
            piece.block.program, hessian=hessian if hessian.nnz else None, curves=curves
        )
        return piece._replace(block=replace(piece.block, program=program))

    def _with_copies(self, piece: SlicedBlock, copied: Ints) -> SlicedBlock:
        """Add a free column and a row `copy - x = 0` for each of the first-stage columns."""
        block, count = piece.block, len(copied)
        old, zeros = block.program, np.zeros(count)
        linking = np.union1d(block.linking, self.positions[copied])

        def extended(matrix: csr_array, sign: float, indices: Ints, width: int) -> csr_array:
            ends = np.append(matrix.indptr, matrix.nnz + np.arange(1, count + 1))
            return self._matrix(np.append(matrix.data, zeros + sign), indices, ends, width)

        width = len(piece.columns) + count
        indices = np.append(old.matrix.indices, np.arange(width - count, width))
        linked = np.append(block.linking[block.technology.indices], self.positions[copied])
        program = replace(
            with_columns(old, zeros, -np.inf, np.inf, False),
            matrix=extended(old.matrix, 1.0, indices, width),
            row_lower=np.append(old.row_lower, zeros),
            row_upper=np.append(old.row_upper, zeros),
        )
        technology = extended(
            block.technology, -1.0, np.searchsorted(linking, linked), len(linking)
        )
        block = Block(block.name, linking, program, technology)
        return SlicedBlock(block, np.append(piece.columns, copied), piece.rows, count)

    def _matrix(self, values: Floats, indices: Ints, ends: Ints, width: int) -> csr_array:
        """A matrix, which is the same object as any equal one made before."""
        pattern = indices.astype(np.int32), ends.astype(np.int32)
        key = width, values.tobytes(), pattern[0].tobytes(), pattern[1].tobytes()
        if key not in self._matrices:
            self._matrices[key] = csr_array((values.copy(), *pattern), shape=(len(ends) - 1, width))
        return self._matrices[key]


def _entries(matrix: csr_array, rows: slice) -> tuple[Floats, Ints, Ints]:
    """The values, the columns and the row ends of a run of rows."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    start, stop = int(ends[0]), int(ends[-1])
    return matrix.data[start:stop], matrix.indices[start:stop], ends - start


def cut_pieces(
    slicer: Slicer, names: list[str], quadratic: Quadratic, product_labels: Ints, clock: Clock
) -> list[SlicedBlock]:
    """One piece for each name. `product_labels` gives the block of each quadratic product."""
    products, pieces = Grouped(product_labels, len(names)), []
    for label, name in enumerate(names):
        clock.check()
        piece, own, curves = slicer.piece(label, name), products[label], slicer.curves(label)
        if len(own) or curves is not None:
            parts = quadratic.left[own], quadratic.right[own], quadratic.values[own]
            piece = slicer.with_nonlinear(piece, *parts, curves)
        pieces.append(piece)
    return pieces


def repeated_rows(whole: Program, rows: Ints) -> list[int]:
    """Those of `rows` that equal an earlier one."""
    matrix = whole.matrix
    firsts: dict[tuple[float, float, bytes, bytes], int] = {}
    repeated = []
    for row in rows.tolist():
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        bounds = whole.row_lower[row], whole.row_upper[row]
        key = *bounds, matrix.indices[entries].tobytes(), matrix.data[entries].tobytes()
        if firsts.setdefault(key, row) != row:
            repeated.append(row)
    return repeated

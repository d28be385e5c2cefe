"""Programs made from their columns and rows, or from another with more or fewer of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Problem, Program

Row = tuple[Ints, Floats, float, float]


def box_program(lower: Floats, upper: Floats, integer: Flags) -> Program:
    """The program that has these columns, and neither costs nor rows."""
    width, none = len(lower), np.empty(0)
    return Program(np.zeros(width), lower, upper, integer, csr_array((0, width)), none, none)


def only_rows(program: Program, rows: Ints) -> Program:
    """`program` without its other rows."""
    lower, upper = program.row_lower[rows], program.row_upper[rows]
    return replace(program, matrix=program.matrix[rows], row_lower=lower, row_upper=upper)


def stacked(matrix: csr_array, entries: Floats, columns: Ints, lengths: Any) -> csr_array:
    """`matrix` with more rows, which are given end to end, with the length of each."""
    ends = np.append(matrix.indptr, matrix.nnz + np.cumsum(lengths, dtype=np.int64))
    parts = np.append(matrix.data, entries), np.append(matrix.indices, columns), ends
    return csr_array(parts, (len(ends) - 1, matrix.shape[1]))


def with_columns(program: Program, cost: Any, lower: Any, upper: Any, integer: Any) -> Program:
    """Append columns that are in no row. `cost` has an entry for each; the rest may be scalars."""
    count, matrix, hessian = len(cost), program.matrix, program.hessian
    width = len(program.cost) + count
    if hessian is not None:
        hessian = hessian.copy()
        hessian.resize((width, width))
    return replace(
        program,
        cost=np.append(program.cost, cost),
        lower=np.append(program.lower, np.full(count, lower)),
        upper=np.append(program.upper, np.full(count, upper)),
        integer=np.append(program.integer, np.full(count, integer)),
        matrix=csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width)),
        hessian=hessian,
    )


def with_rows(program: Program, rows: Sequence[Row]) -> Program:
    """Append rows, each given as its columns, its entries and its two sides."""
    columns = np.concatenate([np.empty(0, np.int32), *(row[0] for row in rows)])
    entries = np.concatenate([[], *(row[1] for row in rows)])
    return replace(
        program,
        matrix=stacked(program.matrix, entries, columns, [len(row[0]) for row in rows]),
        row_lower=np.append(program.row_lower, [row[2] for row in rows]),
        row_upper=np.append(program.row_upper, [row[3] for row in rows]),
    )


def padded(matrix: csr_array, height: int) -> csr_array:
    """`matrix` with empty rows up to this height."""
    more = height - matrix.shape[0]
    return stacked(matrix, np.empty(0), np.empty(0, np.int32), [0] * more) if more else matrix


def with_program(block: Block, program: Program) -> Block:
    """`block` with a program that may have more columns, and more rows in which no link appears."""
    return replace(
        block, program=program, technology=padded(block.technology, len(program.row_lower))
    )


def with_binaries(problem: Problem, count: int, rows: Sequence[Row]) -> Problem:
    """More binaries for the first stage, and the rows that tie them to it."""
    first = with_rows(with_columns(problem.first, np.zeros(count), 0.0, 1.0, True), rows)
    units = problem.units._replace(columns=np.append(problem.units.columns, np.ones(count)))
    row_units = np.append(np.full(len(problem.first.row_lower), problem.row_units), [1] * len(rows))
    return replace(problem, first=first, scaled=units, row_units=row_units)

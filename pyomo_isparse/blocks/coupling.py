"""Finds the coupling rows of a block, without which it falls into pieces of few binaries."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Ints, entry_rows
from pyomo_isparse.reductions.implied import Recourse


class Piece(NamedTuple):
    """Some columns of a block and the rows among them, as a block on the positions `links`."""

    columns: Ints
    links: Ints
    recourse: Recourse


class Coupled(NamedTuple):
    """A block as its coupling `rows` and its pieces. Each column is in one piece."""

    rows: Ints
    pieces: list[Piece]


def coupled(recourse: Recourse, binary: Flags, widest: int, turn: float = 0.0) -> Coupled | None:
    """Split a block into pieces of at most `widest` links, all `binary`.

    Rows join their columns into pieces, equations and short rows first. A row that would make a
    piece too wide is a coupling row. Among equals the order begins at the share `turn`, which moves
    the seams of a long chain. None if over half of the rows that join columns are coupling rows.
    """
    program, technology = recourse.program, recourse.technology
    lengths = np.diff(program.matrix.indptr)
    used = (lengths > 0) & ((program.row_lower > -np.inf) | (program.row_upper < np.inf))
    coupling = np.zeros(len(used), bool)
    coupling[entry_rows(technology)[~binary[technology.indices]]] = True
    coupling &= used
    rows = np.flatnonzero(used & ~coupling)
    rank = np.where(lengths == 1, 0, np.where(program.row_lower == program.row_upper, 1, 2))[rows]
    place = np.empty(len(rows))
    for kind in range(3):
        place[rank == kind] = (np.linspace(0, 1, (rank == kind).sum(), False) - turn) % 1
    rows = rows[np.lexsort((place, np.where(rank == 2, lengths[rows], 0), rank))]
    labels, refused = _joined(recourse, rows, widest)
    coupling[refused] = True
    if 2 * np.count_nonzero(coupling & (lengths > 1)) > np.count_nonzero(used & (lengths > 1)):
        return None
    kept = np.flatnonzero(used & ~coupling)
    homes = labels[program.matrix.indices[program.matrix.indptr[kept]]]
    pieces = [
        _piece(recourse, np.flatnonzero(labels == label), kept[homes == label])
        for label in np.unique(labels)
    ]
    return Coupled(np.flatnonzero(coupling), pieces)


def _joined(recourse: Recourse, rows: Ints, widest: int) -> tuple[Ints, list[int]]:
    """Each column's piece, and the rows that did not fit. Columns without links share piece -1."""
    matrix, technology = recourse.program.matrix, recourse.technology
    starts, columns = matrix.indptr.tolist(), matrix.indices.tolist()
    link_starts, links = technology.indptr.tolist(), technology.indices.tolist()
    leaders = list(range(matrix.shape[1]))
    #: For each leader, the links of its piece as bits.
    masks = [0 if switch < 0 else 1 << switch for switch in recourse.switch.tolist()]

    def leader(column: int) -> int:
        while leaders[column] != column:
            leaders[column] = column = leaders[leaders[column]]
        return column

    refused = []
    for row in rows.tolist():
        members, mask = {leader(j) for j in columns[starts[row] : starts[row + 1]]}, 0
        for link in links[link_starts[row] : link_starts[row + 1]]:
            mask |= 1 << link
        for member in members:
            mask |= masks[member]
        if mask.bit_count() > widest:
            refused.append(row)
            continue
        masks[head := min(members)] = mask
        for member in members:
            leaders[member] = head
    heads = map(leader, range(len(leaders)))
    return np.array([head if masks[head] else -1 for head in heads], np.int64), refused


def _piece(recourse: Recourse, columns: Ints, rows: Ints) -> Piece:
    switch, technology = recourse.switch[columns], recourse.technology[rows]
    links = np.union1d(technology.indices, switch[switch >= 0])
    program = recourse.program.part(columns, rows, recourse.program.matrix[rows][:, columns])
    program = replace(program, integer=np.zeros(len(columns), bool))
    switch = np.where(switch >= 0, np.searchsorted(links, switch), -1)
    return Piece(
        columns, links, Recourse(program, technology[:, links], switch, recourse.step[columns])
    )

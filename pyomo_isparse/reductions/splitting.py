"""A block that falls apart once the first stage is fixed becomes several.

Proof. Columns that share no row and no product can be chosen apart, so the block's value is the sum
of its pieces' values. Narrow pieces get tables and exact hulls. Continuous pieces with the same
links would gain nothing, and stay together.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import (
    AnyBlock,
    Block,
    Floats,
    Ints,
    Problem,
    Solution,
    entry_rows,
    program_blocks,
)
from pyomo_isparse.reductions.base import Reduction

#: Each block costs some Python, so there are no more than this, nor a tenth of it from one.
_MOST = 20_000


class _Piece(NamedTuple):
    columns: Ints
    rows: Ints
    #: Positions among the block's linking variables.
    links: Ints
    matrix: csr_array
    #: The block's technology entries that it has, and their pattern.
    entries: Ints
    pattern: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Split(Reduction):
    #: For each given block, its pieces in order. One that stays whole has none.
    pieces: list[list[_Piece]]

    def restore(self, solution: Solution) -> Solution:
        duals = solution.duals
        if duals is not None:
            duals = Solution(duals.first, self._joined(duals.recourse, "rows"))
        return Solution(solution.first, self._joined(solution.recourse, "columns"), duals)

    def _joined(self, parts: Sequence[Floats], axis: str) -> list[Floats]:
        """Put the pieces' values of their "rows" or "columns" back in the order of each block."""
        remaining, joined = iter(parts), []
        for pieces in self.pieces:
            values = np.concatenate(list(itertools.islice(remaining, len(pieces) or 1)))
            if pieces:
                values[np.concatenate([getattr(piece, axis) for piece in pieces])] = values.copy()
            joined.append(values)
        return joined


def split(problem: Problem, clock: Clock) -> Split | None:
    """Split the linear blocks that fall apart. Returns None if there are none."""
    known: dict[tuple[int, bytes, bytes, bytes], list[_Piece]] = {}
    plans: list[list[_Piece]] = [[] for _ in problem.blocks]
    linear = {k: b for k, b in program_blocks(problem.blocks).items() if b.is_linear}
    for index, block in linear.items():
        clock.check()
        program, links = block.program, block.technology
        parts = links.indptr, links.indices, program.integer
        key = id(program.matrix), parts[0].tobytes(), parts[1].tobytes(), parts[2].tobytes()
        if key not in known:
            known[key] = _pieces(block)
        plans[index] = known[key]
    if not any(plans) or sum(len(plan) or 1 for plan in plans) > _MOST:
        return None
    blocks: list[AnyBlock] = []
    made: dict[tuple[int, int], csr_array] = {}
    for index, plan in enumerate(plans):
        clock.check()
        blocks += [_cut(linear[index], piece, made) for piece in plan] or [problem.blocks[index]]
    note = f"Presolve: {len(plans):,} blocks fall into {len(blocks):,} pieces."
    return Split(replace(problem, blocks=blocks), plans, note=note)


def _pieces(block: Block) -> list[_Piece]:
    """Return the pieces into which `block` falls, or none if it stays whole."""
    matrix, technology = block.program.matrix, block.technology
    (height, width), entries = matrix.shape, np.ones(matrix.nnz)
    ends = np.append(np.zeros(width, np.int32), matrix.indptr).astype(np.int32)
    graph = csr_array((entries, matrix.indices.astype(np.int32), ends), (width + height,) * 2)
    count, labels = connected_components(graph, directed=False)
    if count < 2 or not width:
        return []
    pairs = labels[width + entry_rows(technology)], technology.indices
    links = csr_array((np.ones(technology.nnz), pairs), (count, technology.shape[1]))
    links.sum_duplicates()
    integer = np.bincount(labels[:width], block.program.integer, count) > 0
    sizes = np.bincount(labels[:width], minlength=count)
    groups: dict[int | bytes, int] = {}
    group = np.zeros(count, np.int64)  # a row without columns stays with the first piece
    for label in np.flatnonzero(sizes).tolist():
        own = links.indices[links.indptr[label] : links.indptr[label + 1]].tobytes()
        if own:  # else it has one value, and any piece can carry it
            group[label] = groups.setdefault(label if integer[label] else own, len(groups))
    if not 1 < len(groups) <= _MOST // 10:
        return []
    places = csr_array(
        (np.arange(technology.nnz) + 1.0, technology.indices, technology.indptr), technology.shape
    )
    pieces = []
    for number in range(len(groups)):
        columns, rows = (
            np.flatnonzero(group[part] == number) for part in np.split(labels, [width])
        )
        kept = places[rows]
        used, slots = np.unique(kept.indices, return_inverse=True)
        pattern = slots.astype(np.int32), kept.indptr
        inner = matrix[rows][:, columns]
        pieces.append(_Piece(columns, rows, used, inner, kept.data.astype(np.int64) - 1, pattern))
    return pieces


def _cut(block: Block, piece: _Piece, made: dict[tuple[int, int], csr_array]) -> Block:
    """Make a block of one piece. Technology that blocks share stays shared, through `made`."""
    whole, columns, rows = block.program, piece.columns, piece.rows
    if (key := (id(block.technology), id(piece))) not in made:
        entries = block.technology.data[piece.entries]
        made[key] = csr_array((entries, *piece.pattern), (len(rows), len(piece.links)))
    program = whole.part(columns, rows, piece.matrix)
    return Block(block.name, block.linking[piece.links], program, made[key])

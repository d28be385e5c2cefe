"""CVaR as one more first-stage variable, and a row in each block."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Floats, Problem, Program
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.reductions.widening import with_columns


def with_threshold(outline: Problem, risk: Risk) -> Problem:
    """`outline` with a last column for the quantile, as in Rockafellar and Uryasev."""
    return replace(
        outline, first=with_columns(outline.first, [risk.weight], -np.inf, np.inf, False)
    )


def with_excess(block: Block, chance: float, extra: Floats, offset: float, risk: Risk) -> Block:
    """A scenario's block, at its full cost, with its weight and a last column for its excess.

    Its first stage costs `offset + extra @ x` more than the mean one. The threshold follows x.
    """
    program, height = block.program, block.technology.shape[0]
    linking = np.append(np.union1d(block.linking, np.flatnonzero(extra)), len(extra))

    def stacked(matrix: csr_array, columns: np.ndarray, row: Floats) -> csr_array:
        used = np.flatnonzero(row)
        ends = np.append(matrix.indptr, matrix.nnz + len(used))
        entries = np.append(matrix.data, row[used]), np.append(columns, used), ends
        return csr_array(entries, (height + 1, len(row)))

    widened = Program(
        chance * np.append((1 - risk.weight) * program.cost, risk.weight / (1 - risk.level)),
        np.append(program.lower, 0.0),
        np.append(program.upper, np.inf),
        np.append(program.integer, False),
        stacked(program.matrix, program.matrix.indices, np.append(-program.cost, 1.0)),
        np.append(program.row_lower, offset),
        np.append(program.row_upper, np.inf),
    )
    links = np.searchsorted(linking, block.linking)[block.technology.indices]
    technology = stacked(block.technology, links, np.append(-extra, 1.0)[linking])
    return Block(block.name, linking, widened, technology)

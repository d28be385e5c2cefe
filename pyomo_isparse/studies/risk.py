"""CVaR as one more first-stage variable, and a row in each block."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Floats, Problem
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.reductions.widening import stacked, with_columns, with_rows


def with_threshold(outline: Problem, risk: Risk) -> Problem:
    """`outline` with a last column for the quantile, as in Rockafellar and Uryasev."""
    return replace(
        outline, first=with_columns(outline.first, [risk.weight], -np.inf, np.inf, False)
    )


def with_excess(block: Block, chance: float, extra: Floats, offset: float, risk: Risk) -> Block:
    """A scenario's block, at its full cost, with its weight and a last column for its excess.

    Its first stage costs `offset + extra @ x` more than the mean one. The threshold follows x.
    """
    program, old = block.program, block.technology
    linking = np.append(np.union1d(block.linking, np.flatnonzero(extra)), len(extra))
    # The new row says that the excess is at least the cost less the threshold.
    own, linked = np.append(-program.cost, 1.0), np.append(-extra, 1.0)[linking]
    row = np.flatnonzero(own), own[own != 0], offset, np.inf
    widened = with_rows(with_columns(program, [0.0], 0.0, np.inf, False), [row])
    cost = chance * np.append((1 - risk.weight) * program.cost, risk.weight / (1 - risk.level))
    links, used = np.searchsorted(linking, block.linking)[old.indices], np.flatnonzero(linked)
    moved = csr_array((old.data, links, old.indptr), (old.shape[0], len(linking)))
    technology = stacked(moved, linked[used], used, [len(used)])
    return Block(block.name, linking, replace(widened, cost=cost), technology)

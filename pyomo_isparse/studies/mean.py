"""The mean scenario: each cost, entry, side and bound is the mean of the scenarios' own."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.algorithm.on_ranks import Session
from pyomo_isparse.model.columns import round_inward
from pyomo_isparse.model.joining import Seat, Store
from pyomo_isparse.problem import Block, Problem, Program
from pyomo_isparse.studies.pricing import solve_alone
from pyomo_isparse.studies.solving import Gathered
from pyomo_isparse.studies.sources import Sample, Source

#: A scenario's numbers, times its probability; or None where scenarios cannot be added up.
_Terms = list[Any] | None


def mean_decision(
    run: Session, source: Source, names: Sequence[Any], gathered: Gathered
) -> tuple[dict[str, float], str]:
    """The best decision for the mean scenario, or why there is none."""
    ranks, clock, seats = run.ranks, run.monitor.clock, gathered.joined.seats
    width, outer = len(gathered.lead.shared), gathered.joined.outline.first

    def share() -> list[_Terms]:
        total: list[_Terms] = []
        for place in range(ranks.rank, len(names), ranks.size):
            clock.check()
            if seats[place].weight:
                terms = _terms(source.read(names[place], Store(), clock), seats[place], width)
                total = [reduce(_added, total, terms)]
        return total

    def decide(shares: list[list[_Terms]]) -> tuple[dict[str, float], str]:
        if (terms := reduce(_added, (part for own in shares for part in own))) is None:
            return {}, "There is no mean scenario: the scenarios differ in their variables or rows."
        cost, lower, upper, integer, matrix, below, above, hessian, technology = terms
        bounds = round_inward(lower, upper, integer > 0)
        curved = hessian if hessian.nnz else None
        program = Program(cost, *bounds, integer > 0, matrix, below, above, curved)
        # The first stage's rows stand in the block, where each is the mean of the scenarios'.
        first = outer.part(np.arange(width), slice(0), csr_array((0, width)))
        problem = Problem(first, [Block("mean", np.arange(width), program, technology)])
        value, solution = solve_alone(problem, run.options, clock)
        if solution is None:
            return {}, f"The mean scenario is {'infeasible' if value == math.inf else 'unbounded'}."
        values = first.rounded(solution.first).clip(first.lower, first.upper)
        return gathered.decision(solution._replace(first=values)), ""

    shares = ranks.collect(share)
    return ranks.on_first(lambda: decide(shares))


def _terms(sample: Sample, seat: Seat, width: int) -> _Terms:
    first, blocks = sample.head.first, sample.blocks
    if (
        len(blocks) != 1
        or not isinstance(block := blocks[0], Block)
        or (seat.columns >= width).any()
    ):
        return None
    own, size = block.program, len(block.program.cost)

    def moved(matrix: csr_array, columns: np.ndarray) -> csr_array:
        return csr_array(
            (matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width)
        )

    links = [
        moved(block.technology, seat.columns[block.linking]),
        moved(first.matrix, seat.columns),
    ]
    parts = [
        *(own.cost, own.lower, own.upper, 1.0 * own.integer),
        csr_array(vstack([own.matrix, csr_array((len(first.row_lower), size))], format="csr")),
        np.append(own.row_lower, first.row_lower),
        np.append(own.row_upper, first.row_upper),
        csr_array((size, size)) if own.hessian is None else own.hessian,
        csr_array(vstack(links, format="csr")),
    ]
    return [part * seat.weight for part in parts]


def _added(one: _Terms, other: _Terms) -> _Terms:
    if one is None or other is None or [p.shape for p in one] != [p.shape for p in other]:
        return None
    return list(map(operator.add, one, other))

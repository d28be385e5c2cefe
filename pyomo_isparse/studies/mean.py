"""The mean scenario: each cost, entry, side and bound is the mean of the scenarios' own."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from pyomo_isparse.algorithm.on_ranks import Session
from pyomo_isparse.model.columns import round_inward
from pyomo_isparse.model.joining import Seat, Store
from pyomo_isparse.problem import Block, Problem, Program
from pyomo_isparse.studies.pricing import solve_alone
from pyomo_isparse.studies.solving import Gathered
from pyomo_isparse.studies.sources import Labels, Sample, Source


class _Terms(NamedTuple):
    """A scenario's numbers times its probability, in the order of the sorted labels."""

    name: str
    labels: Labels
    parts: list[Any]


def mean_decision(
    run: Session, source: Source, names: Sequence[Any], gathered: Gathered
) -> tuple[dict[str, float], str]:
    """The best decision for the mean scenario, or why there is none."""
    ranks, clock, seats = run.ranks, run.monitor.clock, gathered.joined.seats
    width, outer = len(gathered.lead.shared), gathered.joined.outline.first

    def share() -> list[_Terms | str]:
        total: list[_Terms | str] = []
        for place in range(ranks.rank, len(names), ranks.size):
            clock.check()
            if seats[place].weight:
                terms = _terms(source.read(names[place], Store(), clock), seats[place], width)
                total = [reduce(_added, total, terms)]
        return total

    def decide(shares: list[list[_Terms | str]]) -> tuple[dict[str, float], str]:
        terms = reduce(_added, (part for own in shares for part in own))
        if isinstance(terms, str):
            return {}, f"There is no mean scenario: {terms}."
        cost, lower, upper, integer, matrix, below, above, hessian, technology = terms.parts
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


def _terms(sample: Sample, seat: Seat, width: int) -> _Terms | str:
    """Or why it cannot be added to others."""
    first, name = sample.head.first, sample.head.name
    blocks = [block for block in sample.blocks if isinstance(block, Block)]
    if len(blocks) < len(sample.blocks):
        return f"'{name}' has a cost that is neither linear nor quadratic"
    if not blocks or (seat.columns >= width).any():
        return f"'{name}' has no second stage, or one with a quadratic cost on integers"

    def moved(matrix: csr_array, columns: np.ndarray) -> csr_array:
        return csr_array(
            (matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width)
        )

    def joined(field: str, *before: Program) -> np.ndarray:
        return 1.0 * np.concatenate([getattr(program, field) for program in (*before, *own)])

    own = [block.program for block in blocks]
    links = [moved(first.matrix, seat.columns)]
    links += [moved(block.technology, seat.columns[block.linking]) for block in blocks]
    matrices = [csr_array((len(first.row_lower), 0)), *(program.matrix for program in own)]
    curves = [csr_array(p.cost.shape * 2) if p.hessian is None else p.hessian for p in own]
    matrix, hessian = (csr_array(block_diag(parts, "csr")) for parts in (matrices, curves))
    labels = sample.labels or Labels(*(_numbered(size) for size in matrix.shape[::-1]))
    columns, rows = (np.argsort(names, kind="stable") for names in labels)
    parts = [
        *(joined(field)[columns] for field in ("cost", "lower", "upper", "integer")),
        matrix[rows][:, columns],
        *(joined(field, first)[rows] for field in ("row_lower", "row_upper")),
        hessian[columns][:, columns],
        csr_array(vstack(links, format="csr"))[rows],
    ]
    ordered = Labels(*(tuple(sorted(names)) for names in labels))
    return _Terms(name, ordered, [part * seat.weight for part in parts])


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"number {k + 1}" for k in range(count))


def _added(one: _Terms | str, other: _Terms | str) -> _Terms | str:
    if isinstance(one, str) or isinstance(other, str):
        return one if isinstance(one, str) else other
    for kind, ours, theirs in zip(("free variable", "row"), one.labels, other.labels, strict=True):
        if ours != theirs:
            odd = min((Counter(ours) - Counter(theirs)) | (Counter(theirs) - Counter(ours)))
            return f"only one of '{one.name}' and '{other.name}' uses the {kind} '{odd}'"
    return one._replace(parts=list(map(operator.add, one.parts, other.parts)))

"""Finds blocks in the constraint matrix, by trying likely first stages and scoring each."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Flags, Ints
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition, compact

#: A block of one column with at most this many rows costs the master more as cuts than as rows.
#: It is kept only when there are no others.
TRIVIAL_ROWS = 4
#: Blocks must hold this share of the nonzeros to count as structure.
LEAST_SHARE = 0.2
#: A first stage other than the integer columns is a guess. It must leave this share of the
#: columns to the blocks, and no block may have more than this share of all the blocks' nonzeros.
CONVINCING_SHARE = 2 / 3
#: How many first stages each heuristic proposes.
PROPOSALS = 6


def split(incidence: Incidence, first: Flags, *, complete: bool = False) -> Partition:
    """The connected components without `first`, less those that are better left in it.

    `complete` says that the user listed the first stage, so that only trivial pieces join it.
    """
    labels = incidence.components(first | (incidence.degrees == 0))
    inside = labels != FIRST

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels[inside], values[inside])

    weights = total(incidence.degrees)
    linear = total(incidence.curved) == 0
    folded = linear & (total(inside) == 1) & (weights <= TRIVIAL_ROWS)
    if folded.all():
        return Partition(labels)
    if not complete:
        # Pieces with integer columns that are small, or the exception, belong to the first stage.
        discrete = total(incidence.integer) > 0
        rare = 3 * weights[discrete].sum() < weights.sum()
        folded |= discrete & linear & (rare | (4 * weights < _typical(weights)))
    labels[inside] = np.where(folded[labels[inside]], FIRST, labels[inside])
    return Partition(compact(labels))


def best_split(incidence: Incidence, to_beat: float, clock: Clock) -> Partition | None:
    """The split with the highest score, if that is above `to_beat`."""
    best, tried = None, set()
    integers = incidence.integer | incidence.required
    for proposal in _first_stages(incidence):
        clock.check()
        first = proposal | incidence.required
        guess = not np.array_equal(first, integers)
        key = np.packbits(first).tobytes()
        if key in tried or not first.any() or (guess and 1 - first.mean() < CONVINCING_SHARE):
            continue
        tried.add(key)
        if incidence.promise(first, linking=first & guess) <= to_beat:
            continue
        partition = split(incidence, first)
        shares, _ = incidence.weigh(partition)
        if shares.sum() < LEAST_SHARE or (guess and shares.max() > CONVINCING_SHARE * shares.sum()):
            continue
        score = incidence.score(partition)
        if score > to_beat:
            best, to_beat = partition, score
    return best


def _typical(weights: np.ndarray) -> float:
    """The weight of the block that holds the median nonzero."""
    ordered = np.sort(weights)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def _first_stages(incidence: Incidence) -> Iterator[Flags]:
    integer = incidence.integer
    yield integer
    yield incidence.binary
    for proposal in chain(_by_family(incidence), _by_degree(incidence.degrees)):
        yield proposal
        yield proposal | integer
    yield integer | _in_longest_rows(incidence, integer)


def _by_degree(degrees: Ints) -> Iterator[Flags]:
    """The columns in most rows, cut off where the count of rows falls most steeply."""
    levels = np.unique(degrees[degrees > 0])
    steepest = np.argsort(levels[:-1] / levels[1:], kind="stable")[:PROPOSALS]
    for level in levels[steepest]:
        yield degrees > level


def _by_family(incidence: Incidence) -> Iterator[Flags]:
    """Whole Var components: the smallest and those in most rows, alone and accumulated."""
    _, families, sizes = np.unique(incidence.families, return_inverse=True, return_counts=True)
    mean_degrees = np.bincount(families, incidence.degrees) / sizes
    for rank in (-mean_degrees, sizes):
        accumulated = np.zeros(len(families), dtype=bool)
        for family in np.argsort(rank, kind="stable")[:PROPOSALS]:
            accumulated = accumulated | (alone := families == family)
            yield accumulated
            yield alone


def _in_longest_rows(incidence: Incidence, first: Flags) -> Flags:
    """The columns of the rows that are likeliest to tie all blocks together."""
    lengths = np.bincount(incidence.rows, ~first[incidence.columns])
    return incidence.marked(incidence.columns[(lengths == lengths.max(initial=0))[incidence.rows]])

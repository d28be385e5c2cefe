"""The policy graph: which outcomes follow which. One form serves chains, regimes and cycles.

A stage lists the outcomes of all its regimes. An arc leads from each regime of a stage to the
outcomes of the next. Without `transitions` every stage has one regime.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import FILE_PROBABILITY_MOST
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.reporting.display import counted

_PAIRS = "a list of (probability, data)"


class Listing(NamedTuple):
    """The outcomes of a stage, less those of the regimes that no path reaches."""

    number: int
    num_regimes: int
    #: For each outcome: its regime, its place in that regime's list, and its probability there.
    regimes: Ints
    places: Ints
    chances: Floats

    def only(self, kept: Flags | Ints) -> Listing:
        parts = self.regimes[kept], self.places[kept], self.chances[kept]
        return Listing(self.number, self.num_regimes, *parts)

    def data(self, outcomes: Any, has_regimes: bool) -> list[Any]:
        """The data of each outcome, from the user's `outcomes` of all stages."""
        own = outcomes[self.number] if has_regimes else [outcomes[self.number]]
        return [own[j][k][1] for j, k in zip(self.regimes, self.places, strict=True)]


class Arc(NamedTuple):
    """The way into the stage at position `target`. Arrays have a row for each regime it leaves."""

    target: int
    #: The probability of each outcome, and whether its regime can follow at all. The constraints
    #: of such an outcome count even at probability 0.
    chances: Floats
    allowed: Flags
    risk: Risk
    discount: float

    def measure(self, regimes: Ints, costs: Floats) -> Floats:
        """The discounted risk of each row of `costs`, which follows its entry of `regimes`.

        It is infinite if an allowed cost is, however unlikely. A cost of minus infinity has no
        weight: else the solve would have ended as unbounded.
        """
        allowed = self.allowed[regimes]
        weights = self.risk.weights(np.where(allowed, costs, 0.0), self.chances[regimes])
        total = (weights * np.where(allowed & np.isfinite(costs), costs, 0.0)).sum(axis=-1)
        return np.where((allowed & (costs == math.inf)).any(-1), math.inf, self.discount * total)

    def draw(self, regimes: Ints, random: np.random.Generator) -> Ints:
        """A random outcome after each of `regimes`."""
        shares, picks = random.random(len(regimes)), np.empty(len(regimes), np.int64)
        for regime in set(regimes.tolist()):
            ends, own = np.cumsum(self.chances[regime]), regimes == regime
            picks[own] = np.searchsorted(ends, shares[own] * ends[-1], "right")
        return picks


class Graph:
    """The checked arguments `outcomes`, `transitions`, `cycle` and `cvar` of `solve_stages`.

    Stages are found by *position*, which is their number. But stage 0 begins from a given state,
    so a cycle that returns to it meets a second copy, at the last position.
    """

    def __init__(
        self, outcomes: Any, transitions: Any = None, cycle: Any = None, cvar: Any = None
    ) -> None:
        if not _is_list(outcomes) or not len(outcomes):
            raise OptionError(f"outcomes must be a list that has, for each stage, {_PAIRS}.")
        #: The number of the user's stages.
        self.count = count = len(outcomes)
        self.has_regimes, self.cycle = transitions is not None, _checked_cycle(cycle, count)
        self.risks = _risks(cvar, count)
        listings = [_listing(t, own, self.has_regimes) for t, own in enumerate(outcomes)]
        ends = [*range(count), *([self.cycle[0]] if self.cycle else [])]
        matrices = _matrices(transitions, [listings[t] for t in ends], count)
        #: The matrices as they were given, so that a file gives the same graph to the last digit.
        self.transitions = [matrix.tolist() for matrix in matrices] if self.has_regimes else None
        reached = _reached(matrices, ends, count)
        self.listings = [own.only(reached[own.number][own.regimes]) for own in listings]
        sources = [np.ones(1, bool), *reached]
        arcs = []
        for place, (t, matrix, live) in enumerate(zip(ends, matrices, sources, strict=False)):
            own, closing = self.listings[t], place == count
            chances = (matrix / matrix.sum(axis=1, keepdims=True) * live[:, None])[:, own.regimes]
            target, discount = (t or count, cycle[1]) if closing else (t, 1.0)
            arcs.append(Arc(target, chances * own.chances, chances > 0, self.risks[t], discount))
        self.root = arcs[0]
        #: The arc that leaves each position. The last stage of a finite horizon has none.
        self.arcs: list[Arc | None] = [*arcs[1:], None][:count]
        self.revisits_first = self.cycle is not None and not self.cycle[0]
        if self.revisits_first:
            self.listings.append(self.listings[0])
            self.arcs.append(self.arcs[0])
        #: For each position, the stages that lead to it.
        self.sources: list[list[int]] = [[] for _ in self.listings]
        for t, arc in enumerate(self.arcs[:count]):
            if arc is not None:
                self.sources[arc.target].append(t)

    @property
    def nodes(self) -> float:
        """The number of nodes in the scenario tree."""
        if self.cycle:
            return math.inf
        total, reaching = 0.0, np.ones(1)
        for arc in self.walk():
            listing, counts = self.listings[arc.target], reaching @ arc.allowed
            total += float(counts.sum())
            reaching = np.bincount(listing.regimes, counts, listing.num_regimes).clip(max=1e100)
        return total

    @property
    def length(self) -> float:
        """The mean number of steps of a path, where the discount is the chance to go on."""
        start, discount = self.cycle or (0, 0.0)
        return start + (self.count - start) / (1 - discount)

    def walk(self) -> Iterator[Arc]:
        """The arcs that every path takes, in turn. With a cycle they never end."""
        arc: Arc | None = self.root
        while arc is not None:
            yield arc
            arc = self.arcs[arc.target]

    def earliest(self, position: int) -> int:
        """The lowest number of a stage that a path meets from `position` on."""
        return min(position, self.cycle[0]) if self.cycle else position

    def into(self, position: int) -> list[Arc]:
        """The arcs that lead to a position."""
        return [arc for t in self.sources[position] if (arc := self.arcs[t])] or [self.root]


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _listing(stage: int, given: Any, has_regimes: bool) -> Listing:
    if not has_regimes:
        chances = [_probabilities(given, f"stage {stage}")]
    elif not _is_list(given) or not len(given) or any(map(_is_outcome, given)):
        raise ModelError(
            f"The outcomes of stage {stage} are {given!r:.60}. With transitions, give it a list "
            f"that has {_PAIRS} for each regime."
        )
    else:
        chances = [_probabilities(o, f"regime {j} of stage {stage}") for j, o in enumerate(given)]
    regimes = np.repeat(np.arange(len(chances)), [len(own) for own in chances])
    places = np.concatenate([np.arange(len(own)) for own in chances])
    return Listing(stage, len(chances), regimes, places, np.concatenate(chances))


def _is_outcome(value: Any) -> bool:
    return _is_pair(value) and isinstance(value[0], numbers.Real)


def _probabilities(listed: Any, owner: str) -> Floats:
    if not _is_list(listed) or not len(listed):
        raise ModelError(
            f"There are no outcomes for {owner}. Give it {_PAIRS}; that of a certain stage is "
            "[(1, data)]."
        )
    for pair in listed:
        if not _is_outcome(pair) or not 0 <= float(pair[0]) < math.inf:
            nested = _is_list(pair) and len(pair) and all(map(_is_outcome, pair))
            raise ModelError(
                f"An outcome of {owner} is {pair!r:.60}. Make each a pair of a probability, which "
                "is zero or more, and the data." + " Regimes need transitions." * bool(nested)
            )
    own = np.array([pair[0] for pair in listed], float)
    if abs(own.sum() - 1) > FILE_PROBABILITY_MOST:
        raise ModelError(
            f"The probabilities of {owner} sum to {own.sum():.9g}. Make them sum to 1."
        )
    return own / own.sum()


def _checked_cycle(cycle: Any, count: int) -> tuple[int, float] | None:
    if cycle is None:
        return None
    whole = _is_pair(cycle) and isinstance(cycle[0], numbers.Integral)
    if not whole or isinstance(cycle[0], bool) or not isinstance(cycle[1], numbers.Real):
        raise OptionError(
            f"cycle is {cycle!r:.60}; it must be the stage that follows the last one and a "
            "discount, as (0, 0.9)."
        )
    if not 0 <= cycle[0] < count:
        raise OptionError(
            f"The cycle returns to stage {cycle[0]}, but the stages are 0 to {count - 1}. Name one "
            "of those."
        )
    if not 0 < float(cycle[1]) < 1:
        raise OptionError(
            f"The cycle from stage {count - 1} to stage {cycle[0]} has a discount of {cycle[1]}. "
            "Give a factor above 0 and below 1, such as 0.9: without a discount, the cost of an "
            "endless horizon has no value."
        )
    return int(cycle[0]), float(cycle[1])


def _risks(cvar: Any, count: int) -> list[Risk]:
    if not _is_list(cvar) or any(isinstance(part, numbers.Real | str) for part in cvar):
        return [Risk.of(cvar)] * count
    if len(cvar) != count:
        raise OptionError(
            f"cvar is a list of {len(cvar)}, for {counted(count, 'stage')}. Give one (level, "
            "weight) for all stages, or a list with such a pair or None for each."
        )
    risks = []
    for stage, own in enumerate(cvar):
        try:
            risks.append(Risk.of(own))
        except OptionError as error:
            raise OptionError(f"In stage {stage}: {error}") from None
    return risks


def _matrices(transitions: Any, entered: list[Listing], count: int) -> list[Floats]:
    """The matrix that leads to each of the stages `entered`, of which the last may close a loop."""
    if transitions is None:
        return [np.ones((1, 1))] * len(entered)
    listed = _is_list(transitions) or (isinstance(transitions, np.ndarray) and transitions.ndim)
    if not listed or len(transitions) != len(entered):
        found = len(transitions) if listed else repr(transitions)
        closing = f", and one more from stage {count - 1} back to stage {entered[-1].number}"
        raise ModelError(
            f"transitions must be a list of {len(entered)} matrices, not {found}. Give one that "
            f"leads to each stage{closing * (len(entered) > count)}."
        )
    matrices = []
    for place, (given, listing) in enumerate(zip(transitions, entered, strict=True)):
        owner = f"stage {listing.number}"
        owner = f"from stage {place - 1} to {owner}" if place else f"into {owner}"
        shape = entered[place - 1].num_regimes if place else 1, listing.num_regimes
        try:
            matrix = np.array(given, float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.shape != shape:
            rows = f"a row for each regime of stage {place - 1}" if place else "one row"
            raise ModelError(
                f"The transitions {owner} are {given!r:.60}. Make them a matrix of {shape[0]} by "
                f"{shape[1]}: {rows}, and a column for each regime in outcomes[{listing.number}]."
            )
        for regime, row in enumerate(matrix):
            if not (row >= 0).all() or abs(row.sum() - 1) > FILE_PROBABILITY_MOST:
                fault = f"sums to {row.sum():.9g}" if (row >= 0).all() else f"is {row.tolist()}"
                raise ModelError(
                    f"Row {regime} of the transitions {owner} {fault}. Make its entries zero or "
                    "more, with a sum of 1."
                )
        matrices.append(matrix)
    return matrices


def _reached(matrices: list[Floats], ends: list[int], count: int) -> list[Flags]:
    """The regimes of each stage that some path reaches."""
    reached = [np.zeros(matrix.shape[1], bool) for matrix in matrices[:count]]
    growing = True
    while growing:
        growing = False
        for place, (t, matrix) in enumerate(zip(ends, matrices, strict=True)):
            found = (matrix[reached[place - 1] if place else [0]] > 0).any(axis=0)
            growing |= bool((found & ~reached[t]).any())
            reached[t] |= found
    return reached

"""A STOCH file's distribution: independent factors, to be multiplied out or sampled."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.sources.cards import Card
from pyomo_isparse.sources.smps.places import Place


class Scenario(NamedTuple):
    """A scenario, or an outcome of one factor, whose `values` replace the core's.

    It branches from its `parent` at `stage`, if the file says so.
    """

    name: str
    probability: float
    values: dict[Place, float]
    stage: int | None = None
    parent: str | None = None


@dataclass
class Factor:
    """A discrete random variable. Its outcomes have names if they are a SCENARIOS section's."""

    label: str
    card: Card
    outcomes: list[Scenario] = field(default_factory=list)
    #: What the probabilities add up to in the file. Those of the outcomes are divided by it.
    total: float = 1.0

    def places(self) -> list[Place]:
        return list({place: None for outcome in self.outcomes for place in outcome.values})


class Distribution(NamedTuple):
    factors: list[Factor]

    @property
    def size(self) -> int:
        return math.prod(len(factor.outcomes) for factor in self.factors)

    def places(self) -> list[Place]:
        return [place for factor in self.factors for place in factor.places()]

    def combinations(
        self, remedy: str = "Draw a sample: read_smps(path, sample=1000), or --sample."
    ) -> Iterable[tuple[int, ...]]:
        """An outcome of each factor, for each scenario."""
        count = 1
        for factor in self.factors:
            if (count := count * len(factor.outcomes)) > MAX_SCENARIOS:
                raise factor.card.error(
                    f"there are more than {MAX_SCENARIOS:,} scenarios, which is the limit. {remedy}"
                )
        return itertools.product(*(range(len(factor.outcomes)) for factor in self.factors))

    def scenarios(self) -> list[Scenario]:
        return [self.scenario(number, picks) for number, picks in enumerate(self.combinations())]

    def scenario(
        self, number: int, picks: Iterable[int], probability: float | None = None
    ) -> Scenario:
        """The scenario of one outcome from each factor. A draw is given its `probability`."""
        outcomes = [factor.outcomes[k] for factor, k in zip(self.factors, picks, strict=True)]
        if probability is None and len(outcomes) == 1 and outcomes[0].name:
            return outcomes[0]
        return Scenario(
            f"S{number + 1}",
            math.prod(one.probability for one in outcomes) if probability is None else probability,
            {place: value for outcome in outcomes for place, value in outcome.values.items()},
        )

    def picks(self, count: int, random: np.random.Generator, stratified: bool) -> np.ndarray:
        """A row of outcomes for each draw. `stratified` makes it a Latin hypercube."""
        picks = np.empty((count, len(self.factors)), np.int32)
        for column, factor in enumerate(self.factors):
            draws = random.random(count)
            draws = (random.permutation(count) + draws) / count if stratified else draws
            ends = np.cumsum([outcome.probability for outcome in factor.outcomes])
            picks[:, column] = np.searchsorted(ends / ends[-1], draws, side="right")
        return picks

"""Finds the probabilities that one whole model states for its scenarios."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Param, value

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import BLUR, FILE_PROBABILITY_MOST
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.scenario import stated_probability

_NAME = re.compile(r"(^|_|scen|scenario)prob(s|abilit|scen|_|$)", re.IGNORECASE)
_EQUAL = "The blocks have no `probability`, so they count as equally likely scenarios."
_FACTORS = "The factors of the scenarios' costs in the objective count as their probabilities."


class Guess(NamedTuple):
    """Numbers that may be the probabilities, and a sentence that tells the user of their source."""

    weights: list[float]
    assumption: str
    #: Whether their name or their place in the objective speaks for them, and not just their sum.
    likely: bool


def weighted_blocks(model: Any) -> list[Any]:
    """The Blocks that state a probability: mpi-sppy's scenarios, or the outermost that have one."""
    blocks = [block for block in model.block_data_objects(active=True) if block is not model]
    # A bundle of scenarios has a probability too, and lists its members.
    found = [
        block
        for block in blocks
        if hasattr(block, "_mpisppy_probability") and not hasattr(block, "_ef_scenario_names")
    ]
    stating = {id(block) for block in blocks if _attribute(block) is not None}
    return found or [
        block
        for block in blocks
        if id(block) in stating and stating.isdisjoint(map(id, ancestors(block)))
    ]


def ancestors(component: Any) -> Iterator[Any]:
    """The Blocks around a component, from the inside out, without the model itself."""
    block = component.parent_block()
    while block is not None and (outer := block.parent_block()) is not None:
        yield block
        block = outer


def of_blocks(homes: Sequence[Any]) -> list[float] | None:
    """The Blocks' own probabilities, scaled to add up to 1, or None if none has one."""
    stated = [_attribute(home) for home in homes]
    if all(attribute is None for attribute in stated):
        return None
    chances = []
    for home, attribute in zip(homes, stated, strict=True):
        if attribute is None:
            raise ModelError(
                f"Block '{home.name}' has no probability, but other scenarios have. Give it one."
            )
        try:
            chance = stated_probability(home, attribute)
        except ModelError as error:
            raise ModelError(f"Block '{home.name}': {error}") from error
        chances.append(1 / len(homes) if chance is None else chance)
    total = math.fsum(chances) or 1.0
    return [chance / total for chance in chances]


def guessed(
    model: Any,
    blocks: Sequence[Any],
    keys: Sequence[Sequence[Any]],
    factors: Sequence[float | None],
    costs: Sequence[Floats],
) -> Guess:
    """The probabilities of scenarios whose `blocks` state none, or are None.

    The objective is the judge. Its coefficients on each scenario's variables, `costs`, are that
    scenario's probability times prices, of which some or all are the same in every scenario.
    """
    equal = Guess([1 / len(keys)] * len(keys), _EQUAL, True)
    guesses = [*of_parameters(model, keys), *_of_attributes(blocks)]
    # A profit may be written as minus the costs.
    if weights := _as_distribution([factor and abs(factor) for factor in factors]):
        guesses.insert(0, Guess(weights, _FACTORS, True) if len(set(weights)) > 1 else equal)
    least = _share_alike(costs, equal.weights)
    fits = [(guess, _share_alike(costs, guess.weights)) for guess in (*guesses, equal)]
    fits = [(guess, share) for guess, share in fits if share > least or guess.likely]
    return max(
        fits, key=lambda fit: (fit[1] == 1, fit[1] >= 0, fit[0] is not equal, fit[0].likely)
    )[0]


def of_parameters(model: Any, keys: Sequence[Sequence[Any]]) -> Iterator[Guess]:
    """The Params that add up to 1, and have an entry under one of each scenario's `keys`."""
    for parameter in model.component_objects(Param, active=True):
        if parameter.is_indexed() and len(parameter) == len(keys):
            indices = [[key for key in own if key in parameter] for own in keys]
            if len({own[0] for own in indices if len(own) == 1}) == len(keys):
                yield from _named(parameter.name, [parameter[own[0]] for own in indices])


def _of_attributes(blocks: Sequence[Any]) -> Iterator[Guess]:
    """The numbers that all Blocks have under one name, if they add up to 1."""
    for name in getattr(blocks[0], "__dict__", ()):
        if not name.startswith("_"):
            yield from _named(f"*.{name}", [getattr(block, name, None) for block in blocks])


def _named(name: str, entries: Sequence[Any]) -> Iterator[Guess]:
    numeric = [
        value(one, exception=False) if getattr(one, "is_parameter_type", bool)() else one
        for one in entries
    ]
    if weights := _as_distribution(numeric):
        likely = bool(_NAME.search(name.rpartition(".")[2]))
        yield Guess(weights, f"The values of '{name}' count as the probabilities.", likely)


def _share_alike(costs: Sequence[Floats], weights: Sequence[float]) -> float:
    """The share of the prices, each a cost over its scenario's weight, that all scenarios have.

    It is -1 if a scenario has costs but no weight.
    """
    own = [(c[c != 0], w) for c, w in zip(costs, weights, strict=True) if c.any()]
    if not all(weight for _, weight in own):
        return -1.0
    if len(own) < 2:
        return 0.0
    prices = [np.sort(cost / weight) for cost, weight in own]
    longest = max(prices, key=len)
    alike, error = np.ones(len(longest), bool), BLUR * np.abs(longest)
    for other in prices:
        alike &= np.searchsorted(other, longest - error) < np.searchsorted(other, longest + error)
    return float(alike.mean())


def _as_distribution(weights: Sequence[Any]) -> list[float] | None:
    """`weights`, if they can be probabilities."""
    if not all(isinstance(weight, numbers.Real) and float(weight) >= 0 for weight in weights):
        return None
    total = math.fsum(weights)
    return [w / total for w in weights] if abs(total - 1) <= FILE_PROBABILITY_MOST else None


def _attribute(block: Any) -> str | None:
    """The name under which a Block states its probability. A variable or a table is none."""
    for name in "_mpisppy_probability", "probability":
        found = getattr(block, name, None)
        if found is not None and not (
            getattr(found, "is_indexed", bool)() or getattr(found, "is_variable_type", bool)()
        ):
            return name
    return None

"""Finds the probabilities that one whole model states for its scenarios."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Param, value

from pyomo_isparse.errors import ModelError
from pyomo_isparse.model.scenario import stated_probability
from pyomo_isparse.tolerances import FILE_PROBABILITY_MOST

_NAME = re.compile(r"(^|_|scen|scenario)(prob|probs|probability|probabilities)($|_)", re.IGNORECASE)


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
    """The Blocks' own probabilities, over their sum as in mpi-sppy. None if none has one."""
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


def of_parameter(model: Any, keys: Sequence[Sequence[Any]]) -> list[float] | None:
    """Those of a Param with a name like `probability`. It has one of each scenario's `keys`."""
    for parameter in model.component_objects(Param, descend_into=False):
        if _NAME.search(parameter.local_name) and len(parameter) == len(keys):
            indices = [[key for key in own if key in parameter] for own in keys]
            if len({own[0] for own in indices if len(own) == 1}) == len(keys):
                chances = [value(parameter[own[0]], exception=False) for own in indices]
                if found := as_distribution(chances):
                    return found
    return None


def as_distribution(weights: Sequence[Any]) -> list[float] | None:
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

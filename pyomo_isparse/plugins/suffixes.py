"""The import Suffixes `dual`, `rc` and `slack`, wherever in a model they are declared."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from pyomo.core import Block, Suffix
from pyomo.repn import generate_standard_repn

#: The names of the Suffixes that take one more LP to fill.
PRICES = ("dual", "rc")


def import_suffixes(model: Any, dormant: Collection[int] = ()) -> list[Any]:
    """The active import Suffixes, outer ones first. Blocks whose id is in `dormant` count."""
    blocks, found = [model], []
    for block in blocks:
        suffixes = block.component_map(Suffix, active=True).values()
        found += [suffix for suffix in suffixes if suffix.import_enabled()]
        for component in block.component_map(Block).values():
            if not component.is_reference():
                blocks += [
                    child for child in component.values() if child.active or id(child) in dormant
                ]
    return found


def asks_for(suffixes: Iterable[Any], *names: str) -> bool:
    return any(suffix.local_name in names for suffix in suffixes)


def fill(suffixes: Sequence[Any], name: str, entries: Callable[[], Mapping[Any, float]]) -> None:
    """Give the Suffixes of that name their entries, which are worked out only if there is one.

    The outermost gets all, as in `pyomo.contrib.solver`, and any other those of its own Block.
    """
    named = [suffix for suffix in suffixes if suffix.local_name == name]
    if not named:
        return
    inner = {id(suffix.parent_block()): suffix for suffix in named[1:]}
    for item, entry in entries().items():
        named[0][item] = entry
        block = item.parent_block() if inner else None
        while block is not None:
            if id(block) in inner:
                inner[id(block)][item] = entry
            block = block.parent_block()


def slacks(constraints: Iterable[Any], values: Mapping[Any, float]) -> dict[Any, float]:
    """Each constraint's side less its body, at `values`. Fixed variables keep their own.

    A range gives the side that is farther away, as in Pyomo's Gurobi and CPLEX interfaces.
    """
    found = {}
    for constraint in constraints:
        body = generate_standard_repn(constraint.body)
        terms = zip(body.linear_coefs, body.linear_vars, strict=True)
        level = math.fsum([body.constant, *(a * values.get(x, x.value or 0.0) for a, x in terms)])
        sides = [side - level for side in (constraint.lb, constraint.ub) if side is not None]
        found[constraint] = max(sides, key=abs, default=math.inf)
    return found

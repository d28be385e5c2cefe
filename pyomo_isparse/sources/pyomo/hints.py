"""Checks the `blocks` and `first_stage` options, and turns them into positions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import Var, VarData

from pyomo_isparse.core.problem import Ints
from pyomo_isparse.errors import OptionError
from pyomo_isparse.sources.pyomo.columns import Columns
from pyomo_isparse.sources.pyomo.outline import Outline


def block_positions(given: Any, outline: Outline) -> list[int]:
    """The positions in the outline of the active blocks among those given."""
    positions: dict[int, None] = {}
    for block in _flatten(given, "blocks", Block, BlockData):
        if block is outline.model:
            raise OptionError("Option 'blocks' holds the model itself. List blocks inside it.")
        _check_inside(block, "blocks", outline)
        position = outline.position(block)
        if outline.blocks[position] is block:
            positions[position] = None
    if not positions:
        raise OptionError("Option 'blocks' holds no active block. List some, or leave it out.")
    return list(positions)


def first_stage_columns(given: Any, outline: Outline, columns: Columns) -> Ints:
    """The columns, as declared, of the variables given."""
    found = []
    for variable in _flatten(given, "first_stage", Var, VarData):
        column = columns.find(variable)
        if column is None:
            _check_inside(variable, "first_stage", outline)
        else:
            found.append(column)
    return np.array(found, dtype=np.int64)


def _flatten(given: Any, option: str, component: type, member: type) -> Iterator[Any]:
    if isinstance(given, member):
        yield given
    elif isinstance(given, component):
        yield from given.values()  # type: ignore[attr-defined]
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes | ComponentBase):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _flatten(item, option, component, member)
    else:
        shown = f"'{given.name}'" if isinstance(given, ComponentBase) else repr(given)
        raise OptionError(
            f"Option '{option}' holds {shown}, of type {type(given).__name__}. Give the model's "
            f"own {component.__name__} components, their members, or a list of these."
        )


def _check_inside(item: Any, option: str, outline: Outline) -> None:
    block = item.parent_block()
    while block is not None and block is not outline.model:
        block = block.parent_block()
    if block is None:
        raise OptionError(
            f"Option '{option}' holds '{item.name}', which is not part of the model being solved. "
            "Use this model's own component; a clone has its own."
        )

"""Runs the support rule that the options name, and checks the support that it returns."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.grid import count_vertices
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.user_view import UserView
from pyomo_isparse.blocks.vertices import why_too_large
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.cuts.registry import RULES
from pyomo_isparse.errors import OptionError

#: Unless the user fixed the size, general integers may not take a support past this many vertices.
_ADAPTIVE_VERTICES = 4096


def choose_support(block: Epigraph, point: Floats) -> Ints:
    """The support that the rule chooses. An integer block takes all its links if they fit."""
    supports, size = Supports.of(block), block.support_size
    everything = np.flatnonzero(supports.eligible)
    if supports.integer and len(everything) <= size and supports.covers(everything):
        return fitted(block, everything.tolist())
    name = "cutpl" if block.options.support_rule == "auto" else block.options.support_rule
    if RULES.is_built_in(name):
        return fitted(block, list(RULES[name](block, point, size)))
    view: Any = UserView(block)
    return fitted(block, _checked(name, block, RULES[name](view, view.point(point), size)))


def fitted(block: Epigraph, wanted: list[int]) -> Ints:
    """Make a support of `wanted`, which has the most important first. Refuse one too large."""
    lower, upper, options = block.lower, block.upper, block.options
    if not isinstance(options.support_size, int) and not block.binary[wanted].all():
        offered, wanted = wanted, []
        for position in offered:
            trial = [*wanted, position]
            if count_vertices(lower[trial], upper[trial]) <= _ADAPTIVE_VERTICES:
                wanted = trial
    if reason := why_too_large(lower[wanted], upper[wanted], options.table_memory):
        raise OptionError(
            f"A support of {len(wanted)} variables in block {block.name} {reason}. Lower "
            "support_size, tighten the bounds of general integers, or raise table_memory if that "
            "is the limit."
        )
    return np.array(sorted(wanted), np.int64)


def _checked(name: str, block: Epigraph, chosen: Any) -> list[int]:
    def refuse(fault: str) -> OptionError:
        return OptionError(
            f"The support rule '{name}' returned {fault}, for block {block.name}. It must return "
            f"at most {block.support_size} positions from 0 to {len(block.linking) - 1}, of "
            "integer variables with finite bounds."
        )

    if not isinstance(chosen, Iterable):
        raise refuse(repr(chosen))
    positions = list(chosen)
    for position in positions:
        if not isinstance(position, numbers.Integral) or isinstance(position, bool):
            raise refuse(f"the entry {position!r}")
        if not 0 <= int(position) < len(block.linking):
            raise refuse(f"the position {position}")
    positions = list(dict.fromkeys(map(int, positions)))
    if len(positions) > block.support_size:
        raise refuse(f"{len(positions)} positions")
    eligible = Supports.of(block).eligible
    for position in positions:
        if not eligible[position] and block.upper[position] > block.lower[position]:
            kind = "an unbounded" if block.integer[position] else "a continuous"
            raise refuse(f"the position {position}, of {kind} variable")
    return [position for position in positions if eligible[position]]

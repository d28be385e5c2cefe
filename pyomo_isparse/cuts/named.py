"""Runs a cut family by its name on one block, and checks the form of what it returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.user_view import UserView
from pyomo_isparse.core.problem import Floats, Minorant
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.cuts.registry import FAMILIES
from pyomo_isparse.cuts.tilted import earlier_cuts
from pyomo_isparse.errors import OptionError


def separate(
    block: Epigraph, point: Floats, level: float, name: str, size: int, room: float
) -> Found:
    """Run the family `name`, on supports of `size`, with `room` bytes for the block's tables."""
    if not len(point):
        return math.nan, []
    block.support_size = size
    Supports.of(block).room = room - (0 if block.table is None else block.table.values.nbytes)
    cuts = []
    for plane in _planes(name, block, point, level):
        if plane.feasibility and plane.at(point) <= SOLVER_PRIMAL * np.abs(plane.slope).max():
            continue  # the master could not act on it
        found = block.cuts(plane, point, level)
        if found and not plane.feasibility and "tilted" in block.options.cuts:
            used = np.flatnonzero(plane.slope)
            earlier_cuts(block).add(plane.constant, used, plane.slope[used])
        cuts += found
    block.memory[separate] = (name, point.tobytes()), cuts
    return math.nan, cuts


def again(block: Epigraph, point: Floats, level: float, name: str) -> Found:
    """The cuts that `separate` found at this point, if it reached this block before it stopped."""
    asked, cuts = block.memory.get(separate, (None, []))
    return math.nan, cuts if asked == (name, point.tobytes()) else []


def _planes(name: str, block: Epigraph, point: Floats, level: float) -> list[Minorant]:
    if FAMILIES.is_built_in(name) and block.block.kind == "submodular":
        return [block.tangent(point)]  # it is a facet of the block's hull
    if FAMILIES.is_built_in(name):
        return _checked(name, block, FAMILIES[name](block, point.copy(), level))
    view: Any = UserView(block)
    returned = FAMILIES[name](view, view.point(point), view.cost(level))
    return [view.scaled(plane) for plane in _checked(name, block, returned)]


def _checked(name: str, block: Epigraph, returned: Any) -> list[Minorant]:
    def refuse(fault: str) -> OptionError:
        return OptionError(
            f"The cut family '{name}' returned {fault}, for block {block.name}. It must return a "
            f"list of Minorant(constant, slope), each with a finite constant and "
            f"{len(block.linking)} finite slopes; or [] if it has no cut."
        )

    if isinstance(returned, Minorant):
        returned = [returned]
    if not isinstance(returned, Iterable):
        raise refuse(repr(returned))
    planes = []
    for plane in returned:
        if not isinstance(plane, Minorant):
            raise refuse(f"an entry of type {type(plane).__name__}")
        try:
            constant, slope = float(plane.constant), np.array(plane.slope, float)
        except (TypeError, ValueError):
            raise refuse("a cut with something other than numbers") from None
        if slope.shape != block.linking.shape:
            raise refuse(f"a slope of shape {slope.shape}")
        if not math.isfinite(constant) or not np.isfinite(slope).all():
            raise refuse("a cut with a NaN or an infinite number")
        planes.append(Minorant(constant, slope, bool(plane.feasibility)))
    return planes

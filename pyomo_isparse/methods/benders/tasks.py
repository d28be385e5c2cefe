"""Steps that a `Team` runs on every block. Points and levels here are those of the master."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

from pyomo_isparse.blocks.base import Exact
from pyomo_isparse.blocks.elastic import ElasticBlock
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.priced import PricedBlock
from pyomo_isparse.core import effort
from pyomo_isparse.core.problem import Block, Cut, Flags, Floats, Ints, origin_of
from pyomo_isparse.core.tolerances import FEASIBILITY
from pyomo_isparse.cuts.benders import Found
from pyomo_isparse.kernels.pooled import Planes
from pyomo_isparse.reductions.rewriting import applied


class Profile(NamedTuple):
    """What the algorithm knows about a block without holding it."""

    name: str
    linking: Ints
    #: The units of its linking variables.
    units: Floats
    floor: float
    integer: bool
    elastic: bool
    #: An estimate of the seconds that a solve takes.
    seconds: float
    #: The same within a compiled pass; NaN if the block cannot take part in one.
    compiled: float
    #: What presolve has done to it.
    applied: tuple[str, ...] = ()
    curved: bool = False
    #: See `Oracle.is_smooth`.
    smooth: bool = False


class BlockAnswer(NamedTuple):
    """What one block sends back from a pass."""

    value: float
    cuts: list[Cut]
    floor: float
    solves: int
    #: What those solves have cost, counted in full solves of the block.
    load: float


def profile(block: Epigraph) -> Profile:
    facts = block.name, block.linking, origin_of(block.block).links, block.floor
    steps = () if block.oracle.recourse is None else applied(block.oracle.recourse)
    kind = block.block.has_integers, isinstance(block.block, ElasticBlock)
    curved = block.oracle.recourse is not None and not block.oracle.recourse.program.is_linear
    return Profile(*facts, *kind, *block.oracle.seconds(), steps, curved, block.oracle.is_smooth)


def find(
    block: Epigraph,
    wanted: Flags,
    step: Callable[..., Found],
    point: Floats,
    levels: Floats,
    *arguments: Any,
) -> BlockAnswer | None:
    """Run `step` on the block's part of the point. Only cuts above the block's level come back."""
    if not wanted[block.index]:
        return None
    before = block.oracle.priced
    value, cuts = step(block, point[block.linking], levels[block.index], *arguments)
    solves, priced = block.new_solves(), block.oracle.priced - before
    return BlockAnswer(value, cuts, block.floor, solves, solves - (1 - effort.PRICING) * priced)


def lowest_corner(block: Epigraph, point: Floats, level: float, common: Floats) -> Found:
    """Solve where the planes so far are lowest. For a monotone block that finds the best floor.

    A block that a pass has just solved at the corner `common` to all is left at that.
    """
    if block.oracle.has_passed(common):
        return math.nan, []
    _, slopes = block.planes()
    if block.table is None and len(slopes):
        slope = slopes.sum(axis=0)
        corner = point.copy()
        corner[block.binary] = block.upper[block.binary]
        corner[block.binary & (slope > 0)] = block.lower[block.binary & (slope > 0)]
        block.relaxed(corner)
    return math.nan, []


def take_trial(block: Epigraph, solutions: Sequence[Floats]) -> float:
    """Take the block's entry of `solutions` for its last trial. Returns its cost."""
    assert block.oracle.recourse is not None
    value = block.oracle.recourse.program.value(columns := solutions[block.index])
    block.trial = Exact(-math.inf, value, columns)
    return value


def trial_columns(block: Epigraph, point: Floats) -> Floats:
    """The block's solution at `point`, which was tried last, in the user's units."""
    return _own_columns(block, point) * origin_of(block.block).units.columns


def trial_holds(block: Epigraph, point: Floats) -> bool:
    """Whether that solution satisfies the user's rows, which the oracle may have rewritten."""
    columns = _own_columns(block, point)
    block.offered = columns * origin_of(block.block).units.columns
    return block.block.violation(columns, point[block.linking]) <= FEASIBILITY


def _own_columns(block: Epigraph, point: Floats) -> Floats:
    trial = block.trial
    assert trial is not None and trial.columns is not None
    return block.oracle.restored(trial.columns, point[block.linking])


def fetch(block: Epigraph, index: int) -> Block | None:
    """The block's data, if it is the one with this index and is an LP or a MIP."""
    if block.index != index or not block.block.is_linear:
        return None
    return replace(cast(Block, block.block), origin=None)


def keep_trial(block: Epigraph) -> None:
    """Make the solution that `trial_holds` has checked the block's part of the incumbent."""
    block.kept = block.offered


def kept_columns(block: Epigraph) -> Floats:
    assert block.kept is not None
    return block.kept


def planes_of(block: Epigraph) -> tuple[Planes, float] | None:
    """The block's planes and floor; None if it has a table, which tells more."""
    if block.table is not None:
        return None
    starts, indices, slopes, constants = block.pool.arrays()
    end = starts[len(constants)]
    return (starts[: len(constants) + 1], indices[:end], slopes[:end], constants), block.floor


def flips(block: Epigraph, point: Floats, wanted: Flags) -> tuple[float, Floats] | None:
    """A lower bound from the block's tables at an integer point, and one flip away from it."""
    if not wanted[block.index]:
        return None
    own = point[block.linking]
    if block.table is not None:
        return block.table.value(own), block.table.flips(own)
    return None if (priced := PricedBlock.of(block)) is None else priced.flips(own)

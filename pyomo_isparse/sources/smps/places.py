"""The numbers of the core that a STOCH file can change, and how its cards name them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.listing import Listing
from pyomo_isparse.sources.mps import VALUED_BOUNDS, Mps, check_bound, check_rhs, pairs

_RHS = re.compile(r"(RHS|RIGHT)\d*")


class Place(NamedTuple):
    """The address of a number in the core.

    `part` is the matrix "entry", a row's "rhs" or "range", or a column's "lower" or "upper".
    """

    part: str
    row: int | None = None
    column: int | None = None

    def value(self, core: Listing) -> float | None:
        """What the core has here. Only a range can be absent."""
        if self.row is None:
            assert self.column is not None
            return float(getattr(core.columns[self.column], self.part))
        row = core.rows[self.row]
        if self.column is not None:
            return row.entries.get(self.column, 0.0)
        return row.rhs if self.part == "rhs" else row.range

    def describe(self, core: Listing) -> str:
        row = "" if self.row is None else f"row {quoted(core.rows[self.row].name)}"
        column = "" if self.column is None else f"column {quoted(core.columns[self.column].name)}"
        return {
            "entry": f"the entry of {column} in {row}",
            "rhs": f"the right-hand side of {row}",
            "range": f"the range of {row}",
        }.get(self.part, f"the {self.part} bound of {column}")


def is_bound(fields: list[str], core: Mps) -> bool:
    """Whether a card starts with a bound's type, and not with a column that has such a name."""
    return fields[0].upper() in VALUED_BOUNDS and not is_entry(fields, core)


def is_entry(fields: list[str], core: Mps) -> bool:
    return len(fields) > 2 and fields[0] in core.columns and fields[1] in core.rows


def changes(card: Card, fields: list[str], core: Mps, mode: str) -> Iterator[tuple[Place, float]]:
    """The places that `fields` name, with their new values. `mode` is REPLACE, ADD or MULTIPLY."""
    for place, word in _places(card, fields, core):
        if mode == "REPLACE":
            value = card.number(word) if place.part == "entry" else card.limit(word)
        else:
            base, change = place.value(core.listing) or 0.0, card.number(word)
            value = base + change if mode == "ADD" else base * change
            if math.isnan(value):
                raise card.error(f"{place.describe(core.listing)} is infinite in the core.")
        if place.row is None:
            check_bound(card, place.part, value)
        elif place.part == "rhs":
            check_rhs(card, core.listing.rows[place.row], value)
        yield place, value


def _places(card: Card, fields: list[str], core: Mps) -> Iterator[tuple[Place, str]]:
    if is_bound(fields, core):
        if len(fields) not in (3, 4):
            raise card.malformed("a bound such as 'UP BND y 4'")
        kind = fields[0].upper()
        bounded = card.look_up(fields[-2], core.columns, "column")
        if kind in ("LI", "UI") and not core.listing.columns[bounded].integer:
            raise card.error(f"column {quoted(fields[-2])} is not integer in the core.")
        for side in VALUED_BOUNDS[kind]:
            yield Place(side, column=bounded), fields[-1]
        return
    listed = pairs(card, fields[1:])
    part = _part(card, fields[0], core)
    column = core.columns[fields[0]] if part == "entry" else None
    for row, word in listed:
        if column is not None and row not in core.rows and row == core.vectors.get("BOUNDS"):
            # mpi-sppy's spelling of an upper bound.
            yield Place("upper", column=column), word
        else:
            yield Place(part, card.look_up(row, core.rows, "row"), column), word


def _part(card: Card, name: str, core: Mps) -> str:
    vectors = {"rhs": core.vectors.get("RHS"), "range": core.vectors.get("RANGES")}
    meanings = [part for part, vector in vectors.items() if vector == name]
    meanings += ["entry"] * (name in core.columns)
    if len(meanings) > 1:
        raise card.error(f"{quoted(name)} names two things in the core. Rename one of them.")
    if meanings:
        return meanings[0]
    word = name.upper()
    if word == "RANGES":
        return "range"
    # The core has at most one right-hand side, whatever the two files call it.
    if word == (vectors["rhs"] or "").upper() or _RHS.fullmatch(word):
        return "rhs"
    if vectors["rhs"] is None and word.startswith(("RHS", "RIGHT")):
        return "rhs"
    raise card.unknown(name, [*core.columns, *core.vectors.values()], "column or right-hand side")

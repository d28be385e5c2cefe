"""The Bounds and Binaries sections of an LP file, on which solvers differ most."""

from __future__ import annotations

import math

from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.listing import Column
from pyomo_isparse.sources.lp.stream import END, NAMES, Stream
from pyomo_isparse.sources.lp.words import NAME, RELATION
from pyomo_isparse.sources.mps import check_bound

_FORM = "a bound such as '0 <= x <= 4' or 'x free'"
_SIDES = {"L": ("upper",), "G": ("lower",), "E": ("lower", "upper")}
MIRRORED = {"L": "G", "G": "L", "E": "E"}


class Bounds:
    def __init__(self, columns: list[Column], writer: str | None) -> None:
        self.columns, self.writer = columns, writer
        self.given: dict[tuple[int, str], Card] = {}
        self.binaries: dict[int, Card] = {}

    def read(self, stream: Stream) -> None:
        while stream.kind != END:
            self._bound(stream)

    def settle(self) -> None:
        """Apply what does not depend on the order of the sections."""
        for number, card in self.binaries.items():
            column = self.columns[number]
            if column.lower < 0 or 1 < column.upper < math.inf:
                card.warn(
                    f"{quoted(column.name)} is binary, so its wider bounds are cut to 0 and 1. "
                    "List it under Generals to keep them."
                )
            column.lower, column.upper = max(column.lower, 0.0), min(column.upper, 1.0)
        for number, column in enumerate(self.columns):
            if column.upper < 0 and (number, "lower") not in self.given:
                self.given[number, "upper"].warn(
                    f"{quoted(column.name)} has a negative upper bound and keeps the lower bound "
                    f"0, so it has no value. Write '-inf <= {column.name} <= {column.upper:g}' "
                    "to lift that."
                )

    def _bound(self, stream: Stream) -> None:
        card, start = stream.card, stream.at
        limits = []
        left = stream.limit()
        if left is not None and stream.kind == RELATION:
            limits.append((MIRRORED[stream.relation()], left))
        if not limits or stream.kind != NAME:
            # What looked like a number may be a variable named 'inf'.
            stream.at, limits = start, []
        if stream.kind != NAME:
            raise card.malformed(_FORM, NAMES)
        number = stream.column(stream.take(NAME))
        if stream.kind == RELATION:
            relation, right = stream.relation(), stream.limit()
            if right is None or (limits and {relation, limits[0][0]} != {"L", "G"}):
                raise card.malformed(_FORM)
            limits.append((relation, right))
        elif not limits:
            if stream.take(NAME).lower() != "free":
                raise card.malformed(_FORM, NAMES)
            self._free(card, number)
        if not stream.starts_line():
            raise stream.unexpected("a new line", f"Each bound has a line of its own. {NAMES}")
        for relation, value in limits:
            for side in _SIDES[relation]:
                check_bound(card, side, value)
                setattr(self.columns[number], side, value)
                self.given[number, side] = card

    def _free(self, card: Card, number: int) -> None:
        """CBC writes 'x <= 4' and then 'x Free' for a variable with an upper bound alone."""
        column = self.columns[number]
        column.lower, self.given[number, "lower"] = -math.inf, card
        if column.upper < math.inf and self.writer != "CBC":
            card.warn(
                f"{quoted(column.name)} is free below and keeps its upper bound, as in CBC, SCIP "
                f"and Gurobi. Write '-inf <= {column.name} <= {column.upper:g}' for all solvers "
                "to agree, or delete the upper bound."
            )

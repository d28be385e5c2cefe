"""The TIME file: which rows and columns belong to which stage."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, parse, quoted
from pyomo_isparse.sources.listing import Listing
from pyomo_isparse.sources.mps import Mps
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.text import read_text


class Stages(NamedTuple):
    """The stage, from 0, of each period's name, and of each row and column of the core."""

    periods: dict[str, int]
    rows: list[int]
    columns: list[int]

    def of(self, place: Place, core: Listing) -> int:
        """The stage that a number belongs to. A cost goes with its column."""
        if place.row is not None and core.rows[place.row].kind != "N":
            return self.rows[place.row]
        return 0 if place.column is None else self.columns[place.column]


def read_stages(path: Path, core: Mps) -> Stages:
    sections = ("PERIODS", "ROWS", "COLUMNS")
    return parse(path, read_text(path), "TIME", sections, lambda cards: _stages(path, cards, core))


def _stages(path: Path, cards: Iterator[Card], core: Mps) -> Stages:
    sections: dict[str, list[Card]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    section = None
    for card in cards:
        if card.keyword:
            section = sections.get(card.keyword)
        elif section is None:
            raise card.malformed("a section of a TIME file, such as TIME or PERIODS")
        else:
            section.append(card)
    starts = sections["PERIODS"]
    explicit = bool(sections["ROWS"] or sections["COLUMNS"])
    periods = _periods(path, starts, explicit)
    if explicit:
        # The objective and other free rows need no period.
        free = {name: 0 for name, row in core.rows.items() if core.listing.rows[row].kind == "N"}
        rows = _listed(starts[1], sections["ROWS"], core.rows, periods, "row", free)
        columns = _listed(starts[1], sections["COLUMNS"], core.columns, periods, "column", {})
    else:
        rows, columns = _implied(starts, core)
    # A core without an objective has been given one, at the end.
    rows += [0] * (len(core.listing.rows) - len(rows))
    stages = Stages(periods, rows, columns)
    _check_staircase(starts[1], stages, core)
    return stages


def _periods(path: Path, starts: list[Card], explicit: bool) -> dict[str, int]:
    if not starts:
        raise FormatError(f"{path}: it lists no periods. A PERIODS section must list two or more.")
    periods: dict[str, int] = {}
    for card in starts:
        if len(card.fields) != (1 if explicit else 3):
            raise card.malformed("a period" if explicit else "a column, a row and a period")
        if card.fields[-1] in periods:
            raise card.error(f"there are two periods named {quoted(card.fields[-1])}.")
        periods[card.fields[-1]] = len(periods)
    if len(starts) == 1:
        raise starts[0].error("there must be two stages or more, and this has 1 stage.")
    return periods


def _implied(starts: list[Card], core: Mps) -> tuple[list[int], list[int]]:
    """Each period runs from the column and row that it names, in the order of the core."""
    columns = [card.look_up(card.fields[0], core.columns, "column") for card in starts]
    rows = [card.look_up(card.fields[1], core.rows, "row") for card in starts]
    free = [row.kind == "N" for row in core.listing.rows]
    if columns[0] != 0 or not (free[rows[0]] or all(free[: rows[0]])):
        raise starts[0].error("the first period must start at the core's first column and row.")
    for stage, card in enumerate(starts[1:], 1):
        which = ("second", "the first") if stage == 1 else ("next", "the one before")
        if columns[stage] <= columns[stage - 1]:
            raise card.error("the {} period must start at a later column than {}.".format(*which))
        if stage > 1 and rows[stage] < rows[stage - 1]:
            raise card.error("a period may not start at an earlier row than the one before.")
    return (
        [bisect.bisect(rows[1:], row) for row in range(len(core.rows))],
        [bisect.bisect(columns[1:], column) for column in range(len(core.columns))],
    )


def _listed(
    blamed: Card,
    cards: list[Card],
    names: dict[str, int],
    periods: dict[str, int],
    noun: str,
    defaults: dict[str, int],
) -> list[int]:
    stages: dict[str, int] = {}
    for card in cards:
        if len(card.fields) != 2:
            raise card.malformed(f"a {noun} and a period")
        name, period = card.fields
        card.look_up(name, names, noun)
        stage = card.look_up(period, periods, "period")
        if stages.setdefault(name, stage) != stage:
            raise card.error(f"{noun} {quoted(name)} is in two periods.")
    stages = defaults | stages
    for name in names:
        if name not in stages:
            last = cards[-1] if cards else blamed
            raise last.error(f"{noun} {quoted(name)} of the core is in no period.")
    return [stages[name] for name in names]


def _check_staircase(card: Card, stages: Stages, core: Mps) -> None:
    for row, stage in zip(core.listing.rows, stages.rows, strict=True):
        for column, value in () if row.kind == "N" else row.entries.items():
            if value and stages.columns[column] > stage:
                own, other = _ordinal(stage), _ordinal(stages.columns[column])
                raise card.error(
                    f"row {quoted(row.name)} is in the {own} period, but holds column "
                    f"{quoted(core.listing.columns[column].name)} of the {other}. "
                    "Move one of them to the other period."
                )


def _ordinal(stage: int) -> str:
    return ("first", "second", "third")[stage] if stage < 3 else f"{stage + 1}."

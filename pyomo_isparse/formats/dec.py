"""GCG's .dec files, which put a model's rows into blocks."""

from __future__ import annotations

from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.formats.cards import Card, quoted
from pyomo_isparse.formats.listing import Listing, Row, add_rows, build_model
from pyomo_isparse.formats.text import read_text

_COUNTS = ("PRESOLVED", "NBLOCKS", "CONSDEFAULTMASTER", "BLOCK", "BLOCKCONSS", "BLOCKVARS")
#: Where a variable belongs follows from the rows.
_ABOUT_VARIABLES = (
    "BLOCKVARS",
    "MASTERVARS",
    "MASTERVAR",
    "STATICVARS",
    "STATICVAR",
    "LINKINGVARS",
    "LINKINGVAR",
)
_MASTER = ("MASTERCONSS", "MASTERCONS")


def build_with_blocks(listing: Listing, path: Path) -> pyo.ConcreteModel:
    """As `build_model`, but the rows of the file's blocks are in `block[number].rows`."""
    homes = _read(path, listing)
    objective = listing.rows[listing.objective]
    outer = [
        objective,
        *(row for row in listing.rows if row.name not in homes and row is not objective),
    ]
    model = build_model(
        Listing(listing.name, listing.maximise, 0, listing.columns, outer, listing.products)
    )
    with PauseGC():
        variables = dict(enumerate(model.x.values()))
        rows: dict[int, list[Row]] = {}
        for row in listing.rows:
            if row.name in homes:
                rows.setdefault(homes[row.name], []).append(row)
        model.block = pyo.Block(sorted(rows))
        for number, own in rows.items():
            add_rows(model.block[number], own, variables)
    return model


def _read(path: Path, listing: Listing) -> dict[str, int]:
    """The block of each row that is in one."""
    rows = {row.name: row for row in listing.rows}
    columns = {column.name: column for column in listing.columns}
    homes: dict[str, int | None] = {}
    counts: dict[str, int] = {}
    section, number, card = "", None, Card(path, 1, [])
    for line, text in enumerate(read_text(path).split("\n"), 1):
        card = Card(path, line, text.partition("\\")[0].split())
        for word in card.fields:
            if section in _COUNTS and number is None:
                number = counts[section] = _count(card, section, word, counts)
            elif word not in rows and word.upper() in (*_COUNTS, *_ABOUT_VARIABLES, *_MASTER):
                section, number = word.upper(), None
            elif section in _ABOUT_VARIABLES:
                card.look_up(word, columns, "column")
            elif section in ("BLOCK", "BLOCKCONSS", *_MASTER):
                card.look_up(word, rows, "row")
                if homes.setdefault(word, number) != number:
                    raise card.error(f"row {quoted(word)} is in two places. List it once.")
            else:
                raise card.malformed("NBLOCKS, BLOCK or MASTERCONSS")
    blocks = {name: home for name, home in homes.items() if home is not None}
    if not blocks:
        raise card.error("the file ends without a row in any BLOCK. List them, or remove the file.")
    return blocks


def _count(card: Card, section: str, word: str, counts: dict[str, int]) -> int:
    if not word.isdecimal():
        raise card.malformed(f"a whole number after {section}")
    if section == "PRESOLVED" and int(word):
        raise card.error(
            "it describes the presolved model. Write it for the original: PRESOLVED 0."
        )
    if section.startswith("BLOCK") and int(word) > counts.get("NBLOCKS", int(word)):
        raise card.error(f"there is a block {word}, but NBLOCKS is {counts['NBLOCKS']}.")
    return int(word)

"""GCG's .dec files, which put a model's rows into blocks.

Any division of the rows gives the same optimum, so a file may leave rows open, as GCG's do for a
partial decomposition or for the presolved model.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_isparse.core.model import Model, Nesting
from pyomo_isparse.sources.cards import Card, pass_over, quoted
from pyomo_isparse.sources.listing import OTHER_SIDE
from pyomo_isparse.sources.text import NOT_UTF8, UNDECODED, read_text
from pyomo_isparse.structure.graphs import connect

_SETTINGS = ("PRESOLVED", "NBLOCKS", "INCOMPLETE", "CONSDEFAULTMASTER")
_OF_ROWS = ("BLOCK", "BLOCKCONSS", "BLOCKCONS", "MASTERCONSS", "MASTERCONS")
_OF_COLUMNS = (
    *("BLOCKVARS", "BLOCKVAR", "MASTERVARS", "MASTERVAR"),
    *("STATICVARS", "STATICVAR", "LINKINGVARS", "LINKINGVAR"),
)
_KEYWORDS = {*_SETTINGS, *_OF_ROWS, *_OF_COLUMNS}
#: The place of a row or column that is in no block.
_MASTER = -1


def with_blocks(model: Model, path: Path) -> Model:
    """`model`, with its rows in the blocks that the file gives, each labelled by its number."""
    places = _DecParser(path, model).run()
    numbers = np.array([places.get(row, _MASTER) for row in range(len(model.rows))], np.int64)
    labels = np.unique(numbers[numbers != _MASTER])
    if not len(labels):
        raise Card(path, 1, []).error("the file ends without a row in any BLOCK.")
    row_blocks = np.where(numbers == _MASTER, -1, np.searchsorted(labels, numbers))
    nesting = Nesting.flat(labels.tolist(), np.full(len(model.columns), -1), row_blocks)
    return replace(model, nesting=nesting, blocks=range(1, len(labels) + 1))


class _DecParser:
    def __init__(self, path: Path, model: Model) -> None:
        self.path, self.model = path, model
        self.rows = _numbers(model.rows)
        self.columns = _numbers(model.columns)
        self.settings: dict[str, int] = {}
        self.row_places: dict[int, int] = {}
        self.column_places: dict[int, int] = {}
        #: The keyword in force, and the number after it; None while that is awaited.
        self.section = ""
        self.number: int | None = _MASTER

    def run(self) -> dict[int, int]:
        """The block of each row that has one, by the row's number."""
        lines = enumerate(read_text(self.path).split("\n"), 1)
        cards = [Card(self.path, line, text.partition("\\")[0].split()) for line, text in lines]
        for card in cards:
            whole = " ".join(card.fields)
            if self.number is not None and whole in self._names():
                self._place(card, whole)
            elif self.section and whole.upper() in ("END", "ENDATA"):
                pass_over(cards[card.line :], whole, lambda one: one.fields[0] in _KEYWORDS)
                break
            elif self.section or whole.upper().partition(" ")[0] in _KEYWORDS:
                # What comes before the first keyword is a comment.
                for word in card.fields:
                    self._take(card, word)
        if self.number is None:
            raise cards[-1].error(f"the file ends without a whole number after {self.section}.")
        setting = self.settings.get
        if setting("INCOMPLETE") or setting("PRESOLVED") or setting("CONSDEFAULTMASTER") == 0:
            return _completed(self.model, self.row_places, self.column_places)
        return self.row_places

    def _names(self) -> dict[str, int]:
        if self.section in _OF_ROWS:
            return self.rows
        return self.columns if self.section in _OF_COLUMNS else {}

    def _take(self, card: Card, word: str) -> None:
        if self.number is None:
            if word not in ("=", ":"):
                self._count(card, word)
        elif word.upper() in _KEYWORDS and (word not in self._names() or card.fields[1:]):
            self.section = word.upper()
            numbered = self.section in _SETTINGS or self.section.startswith("BLOCK")
            self.number = None if numbered else _MASTER
        elif self.section not in _SETTINGS:
            self._place(card, word)
        elif word in self.rows:
            raise card.malformed("BLOCK or MASTERCONSS before the rows")

    def _count(self, card: Card, word: str) -> None:
        if not word.isdecimal() or len(word) > 9:
            raise card.malformed(f"a whole number after {self.section}")
        self.number = int(word)
        if self.section in _SETTINGS:
            self.settings[self.section] = self.number
        elif self.number > self.settings.get("NBLOCKS", self.number):
            raise card.error(f"there is a block {word}, but NBLOCKS is {self.settings['NBLOCKS']}.")

    def _place(self, card: Card, name: str) -> None:
        assert self.number is not None
        names = self._names()
        if UNDECODED in name:
            raise card.error(NOT_UTF8)
        if self.settings.get("PRESOLVED") and name not in names:
            # SCIP's presolve keeps the names of rows, prefixes those of columns, and adds its own.
            name = name.removeprefix("t_")
            if name not in names:
                return
        if self.section in _OF_COLUMNS:
            self.column_places[card.look_up(name, names, "column")] = self.number
            return
        row = card.look_up(name, names, "row")
        if self.row_places.setdefault(row, self.number) != self.number:
            raise card.error(f"row {quoted(name)} is in two places. List it once.")
        if name + OTHER_SIDE in names:
            self.row_places[names[name + OTHER_SIDE]] = self.number


def _numbers(names: Sequence[str]) -> dict[str, int]:
    """Each name's position, also under SCIP's spelling, which has '_' for a space."""
    exact = {name: number for number, name in enumerate(names) if name}
    return {name.replace(" ", "_"): number for name, number in exact.items()} | exact


def _completed(model: Model, rows: dict[int, int], columns: dict[int, int]) -> dict[int, int]:
    """The places of the `rows`, and of those that the file leaves open.

    Open rows that share a column which is not linking stay together. Such a group joins the one
    block whose own columns it uses, or forms a new block if it uses none.
    """
    program = model.program
    entries = program.matrix.tolil().rows
    limited = (program.row_lower > -np.inf) | (program.row_upper < np.inf)
    users: dict[int, set[int]] = defaultdict(set, {j: {place} for j, place in columns.items()})
    for i, place in rows.items():
        # As in GCG, a column of the master's rows may still be a block's own.
        for j in entries[i] if place != _MASTER else ():
            users[j].add(place)
    links = [
        (i, j)
        for i in np.flatnonzero(limited).tolist()
        if i not in rows
        for j in entries[i]
        if len(users[j]) < 2 and _MASTER not in users[j]
    ]
    if not links:
        return rows
    height, size = len(model.rows), len(model.rows) + len(model.columns)
    down, across = np.array(links).T
    groups = connect(down, height + across, size).tolist()
    touched: dict[int, set[int]] = defaultdict(set)
    for i, j in links:
        touched[groups[i]] |= users[j]
    fresh, places = max([0, *rows.values(), *columns.values()]), {}
    for group, blocks in touched.items():
        fresh += not blocks
        places[group] = _MASTER if len(blocks) > 1 else min(blocks, default=fresh)
    return rows | {i: places[groups[i]] for i, _ in links}

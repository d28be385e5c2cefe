"""MPS files, free or fixed.

HiGHS's reader does not serve here: it names no lines, passes over some entries without a word,
and keeps no row types, which a random right-hand side needs. The tests compare the two.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, is_number, parse, quoted
from pyomo_isparse.sources.listing import Column, Listing, Row
from pyomo_isparse.sources.origin import writer_of
from pyomo_isparse.sources.refusals import refusal
from pyomo_isparse.sources.text import opening_a_line, read_text, split_name

_SECTIONS = (
    *("OBJSENSE", "OBJNAME", "ROWS", "LAZYCONS", "COLUMNS"),
    *("RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX"),
)
_REFUSED = {
    "SOS": "SOS constraints",
    "SETS": "SOS constraints",
    "INDICATORS": "indicator constraints",
    "QCMATRIX": "quadratic constraints",
    "QSECTION": "QSECTION sections",
    "CSECTION": "conic constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "USERCUTS": "user cuts",
    "MODELCUTS": "user cuts",
    "SCENARIOS": "scenarios within a model",
}
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
#: PuLP's only mark of the sense, unless it is asked for OBJSENSE.
_SENSE_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(MIN|MAX)", re.I)
_SPACES = "A name can hold spaces only if the file keeps to the fixed columns."

#: The sides that a bound with a value sets.
VALUED_BOUNDS = {
    "LO": ("lower",),
    "UP": ("upper",),
    "FX": ("lower", "upper"),
    "LI": ("lower",),
    "UI": ("upper",),
}
_PLAIN_BOUNDS = {
    "FR": (("lower", -math.inf), ("upper", math.inf)),
    "MI": (("lower", -math.inf),),
    "PL": (("upper", math.inf),),
    "BV": (("lower", 0.0), ("upper", 1.0)),
}


@dataclass
class Mps:
    """A listing, with the names by which other files refer to its parts."""

    listing: Listing
    rows: dict[str, int] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    #: The name of the vector in each of RHS, RANGES and BOUNDS.
    vectors: dict[str, str] = field(default_factory=dict)


def read_mps(path: Path) -> Mps:
    text = read_text(path)
    keywords = {*_SECTIONS, *_REFUSED}
    return parse(path, text, "NAME", keywords, lambda cards: _MpsParser(path, text).run(cards))


def pairs(card: Card, words: list[str]) -> Iterator[tuple[str, str]]:
    """The one or two (row, value) pairs that end a card."""
    if len(words) not in (2, 4):
        raise card.malformed("a name and one or two pairs of a row and a value", _SPACES)
    return zip(words[::2], words[1::2], strict=True)


def check_rhs(card: Card, row: Row, value: float) -> None:
    """Refuse an infinite right-hand side, unless it just lifts the row."""
    if math.isinf(value) and row.kind != ("L" if value > 0 else "G"):
        raise card.error(f"row {quoted(row.name)} cannot have the right-hand side {value}.")


def check_bound(card: Card, side: str, value: float) -> None:
    if value == (math.inf if side == "lower" else -math.inf):
        raise card.error(f"the {side} bound cannot be {value}.")


class _MpsParser:
    def __init__(self, path: Path, text: str) -> None:
        self.path, self.writer = path, writer_of(text)
        self.listing = Listing(split_name(path)[0])
        self.mps = Mps(self.listing)
        comment = opening_a_line(_SENSE_COMMENT, text)
        self.maximise = _SENSES[comment[1].upper()] if comment else None
        #: PuLP names a column that has no entry only in BOUNDS.
        self.bounds_declare = comment is not None
        self.section = ""
        self.titles: dict[str, str] = {}
        self.freed: list[tuple[Card, str]] = []
        self.objective: Card | None = None
        self.integer = False
        self.given: dict[tuple[Any, ...], float] = {}
        #: The last line that set each side of a column.
        self.bounded: dict[str, dict[int, Card]] = {"lower": {}, "upper": {}}

    def run(self, cards: Iterator[Card]) -> Mps:
        handlers: dict[str, Callable[[Card], None]] = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "LAZYCONS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            "QUADOBJ": self._product,
            "QMATRIX": self._product,
        }
        handle: Callable[[Card], None] = self._stray
        for card in cards:
            if card.keyword is None:
                handle(card)
            elif card.keyword in _REFUSED:
                raise refusal(card, _REFUSED[card.keyword])
            elif card.keyword == "NAME":
                self.listing.name = " ".join(card.fields[1:]) or self.listing.name
            else:
                rest = card._replace(fields=card.fields[1:])
                if rest.fields and card.keyword.startswith("OBJ"):
                    handlers[card.keyword](rest)
                elif rest.fields:
                    self._title(card, card.keyword)
                self.section, handle = card.keyword, handlers[card.keyword]
        if not self.listing.columns:
            raise FormatError(f"{self.path}: it has no columns.")
        self._choose_objective()
        self._settle_bounds()
        self._settle_sense()
        self.mps.vectors = self.titles | self.mps.vectors
        return self.mps

    def _stray(self, card: Card) -> None:
        raise card.malformed("a section of an MPS file, such as NAME or ROWS")

    def _title(self, card: Card, section: str) -> None:
        """A header may repeat the name of its vector or model, but must not hide a broken entry."""
        _, title, *more = card.fields
        known = title in self.mps.rows or title in self.mps.columns
        level = section == "LAZYCONS" and title.isdigit()
        if more or (not level and (known or is_number(title) or section == self.section)):
            raise card.malformed(f"{section} alone on its line, or a whole entry")
        if section in ("RHS", "RANGES", "BOUNDS"):
            self.titles[section] = title

    def _sense(self, card: Card) -> None:
        word = " ".join(card.fields).upper()
        if word not in _SENSES:
            raise card.malformed("MIN or MAX")
        self.maximise = _SENSES[word]

    def _objective_name(self, card: Card) -> None:
        self.objective = card

    def _row(self, card: Card) -> None:
        fields = card.fields
        kind, name = fields[0].upper(), fields[-1]
        if len(fields) != 2 or kind not in ("N", "L", "G", "E"):
            if kind == "N" and len(fields) == 6 and all(map(is_number, fields[2:])):
                raise refusal(card, "several objectives")
            hint = _SPACES if fields[2:] else ""
            raise card.malformed("N, L, G or E and the name of a row", hint)
        if name in self.mps.rows:
            raise card.error(f"there are two rows named {quoted(name)}. Rename one of them.")
        self.mps.rows[name] = len(self.listing.rows)
        self.listing.rows.append(Row(name, kind, {}))

    def _column(self, card: Card) -> None:
        fields, columns = card.fields, self.listing.columns
        name, size = fields[0], len(fields)
        if size > 2 and "MARKER" in fields[-2].upper() and not is_number(fields[-1]):
            self._marker(card)
            return
        column = self.mps.columns.get(name)
        if column is None:
            column = self.mps.columns[name] = len(columns)
            columns.append(Column(name, 0.0, math.inf, self.integer))
        elif columns[column].integer != self.integer:
            raise card.error(f"column {quoted(name)} is both inside and outside integer markers.")
        # Most lines of a large file pass here, so the usual case is spared every call but one.
        for row, word in (fields[1:],) if size == 3 else pairs(card, fields[1:]):
            number = self.mps.rows.get(row)
            if number is None:
                raise card.unknown(row, self.mps.rows, "row")
            entries, value = self.listing.rows[number].entries, card.number(word)
            # SCIP lists a zero for each quadratic term of a row.
            if column not in entries or (value and not entries[column]):
                entries[column] = value
            elif value:
                raise card.error(
                    f"column {quoted(name)} has two entries in row {quoted(row)}. List their sum, "
                    "or rename a column if two share the name."
                )

    def _marker(self, card: Card) -> None:
        word = card.fields[-1].strip("'\"").upper()
        if word.startswith("SOS"):
            raise refusal(card, "SOS constraints")
        if word != ("INTEND" if self.integer else "INTORG"):
            raise card.malformed("the marker 'INTEND'" if self.integer else "the marker 'INTORG'")
        self.integer = not self.integer

    def _side(self, card: Card) -> None:
        fields = card.fields
        named = len(fields) % 2
        for name, word in (fields[1:],) if len(fields) == 3 else pairs(card, fields[named:]):
            number, value = card.look_up(name, self.mps.rows, "row"), card.limit(word)
            self._record(card, fields[0] if named else "", (self.section, number), value)
            row = self.listing.rows[number]
            if self.section == "RHS":
                check_rhs(card, row, value)
                row.rhs = value
            else:
                row.range = value

    def _bound(self, card: Card) -> None:
        kind, words, columns = card.fields[0].upper(), card.fields[1:], self.mps.columns
        if kind in VALUED_BOUNDS and len(words) in (2, 3):
            value = card.limit(words.pop())
        elif kind in _PLAIN_BOUNDS and 1 <= len(words) <= 3:
            value = 0.0
            # Some writers add a value that means nothing.
            if len(words) == 3 or (words[-1] not in columns and is_number(words[-1])):
                words = words[:-1] or words
        elif kind in ("SC", "SI"):
            raise refusal(card, "semicontinuous variables", " ".join(words[1:2]))
        else:
            raise card.malformed("a bound such as 'UP BND x 4'")
        name, named = words[-1], len(words) == 2
        if name not in columns:
            if not (self.bounds_declare and named):
                raise card.unknown(name, columns, "column")
            columns[name] = len(self.listing.columns)
            self.listing.columns.append(Column(name))
        number = columns[name]
        self._record(card, words[0] if named else "", (kind, number), value)
        column = self.listing.columns[number]
        column.integer |= kind in ("LI", "UI", "BV")
        if kind == "FR" and column.upper < math.inf:
            self.freed.append((card, name))
        for side in VALUED_BOUNDS.get(kind, ()):
            check_bound(card, side, value)
            setattr(column, side, value)
            self.bounded[side][number] = card
        for side, value in _PLAIN_BOUNDS.get(kind, ()):
            setattr(column, side, value)
            self.bounded[side][number] = card

    def _product(self, card: Card) -> None:
        if len(card.fields) != 3:
            raise card.malformed("two columns and a value")
        i, j = (card.look_up(name, self.mps.columns, "column") for name in card.fields[:2])
        value = card.number(card.fields[2])
        pair = min(i, j), max(i, j)
        # Both sections hold Q of x Q x / 2: QMATRIX all of it, and QUADOBJ one triangle.
        whole = self.section == "QMATRIX"
        key = (self.section, *((i, j) if whole else pair))
        if key in self.given:
            hint = "" if whole else " If both triangles are listed, name the section QMATRIX."
            raise card.error(f"this pair of columns is listed twice.{hint}")
        self.given[key] = value
        share = value / 2 if whole or i == j else value
        self.listing.products[pair] = self.listing.products.get(pair, 0.0) + share

    def _record(self, card: Card, vector: str, key: tuple[str, int], value: float) -> None:
        """Refuse a second vector in the section, and a second value for what `key` stands for."""
        if vector and vector != (first := self.mps.vectors.setdefault(self.section, vector)):
            raise card.error(
                f"{self.section} has a second vector, {quoted(vector)}, after {quoted(first)}. "
                "Keep one of them, or give both one name."
            )
        if self.given.setdefault(key, value) != value:
            raise card.error(f"an earlier line gave this the value {self.given[key]:g}.")

    def _choose_objective(self) -> None:
        rows = self.listing.rows
        free = {row.name: number for number, row in enumerate(rows) if row.kind == "N"}
        if self.objective is not None:
            name = " ".join(self.objective.fields)
            self.listing.objective = self.objective.look_up(name, free, "row of type N")
        elif free:
            self.listing.objective = next(iter(free.values()))
        else:
            self.listing.objective = len(rows)
            rows.append(Row("", "N"))

    def _settle_bounds(self) -> None:
        for number, column in enumerate(self.listing.columns):
            if number in self.bounded["lower"]:
                continue
            if column.upper < 0:
                raise self.bounded["upper"][number].error(
                    f"column {quoted(column.name)} has a negative upper bound and no lower bound, "
                    "which solvers read in different ways. Add an MI or LO bound."
                )
            if column.integer and number not in self.bounded["upper"]:
                column.upper = 1.0
        for card, name in self.freed:
            card.warn(
                f"FR lifts the upper bound that an earlier line gave column {quoted(name)}, "
                "though some solvers keep it. Write MI to keep it."
            )

    def _settle_sense(self) -> None:
        self.listing.maximise = bool(self.maximise)
        if self.writer != "GLPK":
            return
        # GLPK lists the constant itself, where all others list its negative.
        objective = self.listing.rows[self.listing.objective]
        objective.rhs = 0.0 - objective.rhs
        if self.maximise is None:
            Card(self.path, 1, []).warn(
                "GLPK writes no sense to an MPS file, so the objective is minimised. To settle "
                "it, add the line 'OBJSENSE MAX' or 'OBJSENSE MIN' before ROWS."
            )

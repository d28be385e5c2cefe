"""LP files of the CPLEX kind, in the dialects of the common solvers and modelling tools."""

from __future__ import annotations

import re
from pathlib import Path

from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.listing import OTHER_SIDE, Column, Listing, Row
from pyomo_isparse.sources.lp.bounds import MIRRORED, Bounds
from pyomo_isparse.sources.lp.sections import Section, split_sections
from pyomo_isparse.sources.lp.stream import END, LABEL, NAMES, Stream
from pyomo_isparse.sources.lp.words import NAME, RELATION, Lexicon, split_words
from pyomo_isparse.sources.mps import check_rhs
from pyomo_isparse.sources.origin import writer_of
from pyomo_isparse.sources.refusals import refusal
from pyomo_isparse.sources.text import read_text, split_name

_WITH_TERMS = ("min", "max", "rows")
_WITH_NAMES = ("bounds", "integers", "binaries")
#: GLPK puts the objective's constant in a comment, and SCIP every constraint that does not fit.
_GLPK_CONSTANT = re.compile(r"^ *\\\*\s+constant\s+term\s+=\s+(\S+)\s+\*\\", re.M)
_SCIP_CONSTRAINT = re.compile(r"^\\ +\[(\w+)\] <(.*?)>:", re.M)


def read_lp(path: Path) -> Listing:
    text = read_text(path)
    parser = _Parser(Listing(split_name(path)[0], rows=[Row("", "N")]), writer_of(text))
    with PauseGC():
        listing = parser.run(split_sections(path, text, parser.writer))
    if not listing.columns:
        raise FormatError(f"{path}: it has no variables.")

    def card(match: re.Match[str]) -> Card:
        return Card(path, text.count("\n", 0, match.start()) + 1, [])

    if match := _GLPK_CONSTANT.search(text):
        listing.rows[0].rhs -= card(match).number(match[1])
    if parser.writer == "SCIP" and (match := _SCIP_CONSTRAINT.search(text)):
        raise card(match).error(
            f"SCIP could write the {match[1]} constraint {quoted(match[2])} only as a comment, and "
            "such constraints are not supported. Restate it with linear rows and binaries."
        )
    return listing


class _Parser:
    def __init__(self, listing: Listing, writer: str | None) -> None:
        self.listing, self.writer = listing, writer
        self.lexicon = Lexicon()
        self.bounds = Bounds(listing.columns, writer)
        self.columns: dict[str, int] = {}
        self.rows: set[str] = set()

    def run(self, sections: list[Section]) -> Listing:
        terms, declared = [], []
        for kind, header, cards in sections:
            if kind in _WITH_TERMS:
                cards[:] = map(self._labelled, cards)
                terms += cards
            elif kind in _WITH_NAMES:
                declared += cards
            elif kind == "semicontinuous variables":
                # HiGHS writes this header with nothing under it.
                if cards:
                    raise refusal(cards[0], kind, cards[0].fields[0])
            elif cards or kind != "SOS constraints":
                raise refusal(header, kind)
        objectives = [section for section in sections if section.kind in ("min", "max")]
        if objectives[1:]:
            raise refusal(objectives[1].header, "several objectives")
        self.listing.maximise = any(section.kind == "max" for section in objectives)
        self.lexicon.learn(terms, declared, self.writer)
        for kind, _, cards in sections:
            stream = Stream(cards, self.lexicon, self._column)
            if kind == "bounds":
                self.bounds.read(stream)
            while stream.kind != END:
                if kind == "rows":
                    self._row(stream)
                elif kind in _WITH_NAMES:
                    self._integer(stream, kind == "binaries")
                else:
                    self._objective(stream)
        self.bounds.settle()
        return self.listing

    def _labelled(self, card: Card) -> Card:
        """The card with the name before its colon as the `keyword`, whatever that name holds."""
        if ":" not in "".join(card.fields):
            return card
        label = ""
        for at, word in enumerate(card.fields):
            # Only SCIP lets spaces through.
            if at and self.writer != "SCIP" and not word.startswith(":"):
                break
            tokens = self.lexicon[word]
            kinds = [token.kind for token in tokens]
            if ":" in kinds:
                head = "".join(token.text for token in tokens[: kinds.index(":")])
                rest = split_words(word[len(head) + 1 :]) + card.fields[at + 1 :]
                return card._replace(fields=rest, keyword=(label + head).strip())
            label += f"{word} "
        return card

    def _column(self, name: str) -> int:
        if name not in self.columns:
            self.columns[name] = len(self.columns)
            self.listing.columns.append(Column(name))
        return self.columns[name]

    def _objective(self, stream: Stream) -> None:
        stream.take(LABEL)
        cost = stream.expression()
        if stream.kind != END:
            raise stream.unexpected("+, - or 'Subject To'", NAMES)
        self.listing.rows[0] = Row("", "N", cost.entries, -cost.constant)
        self.listing.products = {pair: value for pair, value in cost.products.items() if value}

    def _row(self, stream: Stream) -> None:
        card, name = stream.card, stream.take(LABEL)
        if not name or name in self.rows:
            name = f"row {len(self.listing.rows)}"
        self.rows.add(name)
        limits = self._left_limit(stream)
        body = stream.expression()
        if body.products:
            raise refusal(card, "quadratic constraints")
        if not limits or stream.kind == RELATION or not stream.starts_line():
            limits.append(self._right_limit(stream))
        if body.constant:
            raise card.error(
                "this row has a constant among its terms, which some solvers take for a name. "
                "Move it to the right-hand side; if it is a name, start that with a letter."
            )
        kinds = [kind for kind, _ in limits]
        if limits[1:] and sorted(kinds) != ["G", "L"]:
            raise card.malformed("a range such as '1 <= x + y <= 4'")
        # Two rows hold a range exactly, whatever the size of its sides, and also if they cross.
        for (kind, value), suffix in zip(limits, ("", OTHER_SIDE), strict=False):
            row = Row(name + suffix, kind, body.entries, value)
            check_rhs(card, row, value)
            self.listing.rows.append(row)

    def _left_limit(self, stream: Stream) -> list[tuple[str, float]]:
        """The '1 <=' of '1 <= x + y', but not of '1 <= 3', where it is the row's only term."""
        start, value = stream.at, stream.limit()
        if value is not None and stream.kind == RELATION:
            kind, body = MIRRORED[stream.relation()], stream.at
            if stream.limit() is None or not stream.starts_line():
                stream.at = body
                return [(kind, value)]
        stream.at = start
        return []

    def _right_limit(self, stream: Stream) -> tuple[str, float]:
        kind, value = stream.relation(), stream.limit()
        if stream.kind == "->":
            raise refusal(stream.card, "indicator constraints")
        if value is None and kind == "E" and stream.tokens[stream.at].text in ("S1", "S2"):
            raise refusal(stream.card, "SOS constraints")
        if value is None or not stream.starts_line():
            raise stream.unexpected(
                "a number" if value is None else "a new line",
                "A row has its variables on the left, and ends with one number.",
            )
        return kind, value

    def _integer(self, stream: Stream, binary: bool) -> None:
        card = stream.card
        number = self._column(stream.need(NAME, "a variable", NAMES))
        self.listing.columns[number].integer = True
        if binary:
            self.bounds.binaries[number] = card

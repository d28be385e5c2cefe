"""The line syntax that MPS, TIME and STOCH files share: sections of cards, up to ENDATA."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.origin import writer_of
from pyomo_isparse.sources.text import NOT_UTF8, UNDECODED

#: A bound or right-hand side of this magnitude is absent.
INFINITY = 1e20

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FIXED_WIDTH = 61
_PADDED = re.compile(r" (..) +(.+)")

T = TypeVar("T")

logger = logging.getLogger("pyomo_isparse")


class CardError(FormatError):
    """A fault on a known line."""

    line = 0


class Card(NamedTuple):
    """A line that is not blank or a comment. `keyword` is set if it opens a section or LP row."""

    path: Path
    line: int
    fields: list[str]
    keyword: str | None = None

    def error(self, message: str) -> CardError:
        error = CardError(f"{self.path}, line {self.line}: {message.rstrip()}")
        error.line = self.line
        return error

    def malformed(self, expected: str, hint: str = "") -> CardError:
        found = quoted(" ".join(self.fields))
        return self.error(f"expected {expected}, but found {found}. {hint}")

    def warn(self, message: str) -> None:
        logger.warning("%s", self.error(message))

    def number(self, word: str, may_be_infinite: bool = False) -> float:
        """`word` as a number."""
        try:
            value = float(word)
        except ValueError:
            value = float(word.lower().replace("d", "e")) if is_number(word) else math.nan
        # Python also reads 'nan', '1_000' and the digits of other scripts.
        if -INFINITY < value < INFINITY and "_" not in word and word.isascii():
            return value
        if not is_number(word):
            hint = " Write it with a decimal point and no commas." if "," in word else ""
            raise self.error(f"{quoted(word)} is not a number.{hint}")
        if not may_be_infinite:
            raise self.error(f"{quoted(word)} is too large here; it must be below {INFINITY:g}.")
        return math.copysign(math.inf, value)

    def limit(self, word: str) -> float:
        """`word` as a number that may be infinite."""
        return self.number(word, True)

    def look_up(self, name: str, names: Mapping[str, T], noun: str) -> T:
        """What `name` stands for."""
        if name not in names:
            raise self.unknown(name, names, noun)
        return names[name]

    def unknown(self, name: str, names: Iterable[str], noun: str) -> CardError:
        same = [known for known in names if known.lower() == name.lower()]
        hint = f" Case matters: there is {quoted(same[0])}." if same else ""
        return self.error(f"unknown {noun} {quoted(name)}.{hint}")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def quoted(text: str) -> str:
    """`text` made short and printable, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def pass_over(
    cards: Iterable[Card], end: str, is_model: Callable[[Card], object] = lambda card: False
) -> None:
    """Warn that the text after a file's `end` is not read, or refuse it if the model goes on."""
    cards = [card for card in cards if card.fields]
    for card in filter(is_model, cards):
        raise card.error(
            f"{quoted(' '.join(card.fields))} comes after {end}, where solvers differ on whether "
            f"it counts. Move the first {end} below that part, or delete the part."
        )
    if cards:
        cards[0].warn(f"the text after {end} is not read.")


def parse(
    path: Path,
    text: str,
    title: str,
    keywords: Collection[str],
    parser: Callable[[Iterator[Card]], T],
) -> T:
    """Run `parser` on the cards of the file's text, ENDATA excluded.

    Fields are split at white space. If that fails they are split in the ways that let names hold
    spaces, and the attempt that got furthest has the say.
    """
    lines = text.rstrip().split("\n")
    splits: list[Callable[[str], list[str]]] = [str.split, _split_fixed]
    if writer_of(text) in ("SCIP", "CPLEX"):
        splits.append(_split_padded)
    faults: list[CardError] = []
    for split in splits:
        if faults and all(split(line) == line.split() for line in lines[: faults[0].line]):
            continue
        try:
            with PauseGC():
                return parser(_cards(path, lines, title, keywords, split))
        except CardError as fault:
            faults.append(fault)
    raise max(faults, key=lambda fault: fault.line)


def _split_padded(text: str) -> list[str]:
    """SCIP and CPLEX widen the fixed columns for long names, and keep two spaces between them."""
    match = _PADDED.fullmatch(text.rstrip())
    return [*match[1].split(), *re.split("  +", match[2])] if match else text.split()


def _split_fixed(text: str) -> list[str]:
    match = None if "\t" in text else _FIXED.fullmatch(text.ljust(_FIXED_WIDTH))
    if match is None:
        return text.split()
    return [field.strip() for field in match.groups() if field.strip()]


def _cards(
    path: Path,
    lines: list[str],
    title: str,
    keywords: Collection[str],
    split: Callable[[str], list[str]],
) -> Iterator[Card]:
    started = False
    # PuLP puts OBJSENSE before the title.
    before_title = True
    filled = _filled_lines(lines, split)
    for line, text, fields in filled:
        word, keyword = fields[0].upper(), None
        if word == "ENDATA" and len(fields) <= (1 if text[0].isspace() else 2):
            break
        if before_title and word in (title, "NAME"):
            keyword = title
        elif UNDECODED in text and any(UNDECODED in field for field in fields):
            raise Card(path, line, fields).error(NOT_UTF8)
        elif word in keywords and _opens_section(text, fields):
            keyword = word
        # This takes half the time of `Card(...)`, and a file may have millions of lines.
        yield tuple.__new__(Card, (path, line, fields, keyword))
        started = True
        before_title = before_title and (word == "OBJSENSE" or word.startswith(("MIN", "MAX")))
    else:
        fault = "ends without ENDATA; it may be cut off" if started else "is empty"
        raise Card(path, len(lines), []).error(f"the file {fault}.")

    def is_model(card: Card) -> bool:
        word = card.fields[0] if card.fields[1:] else card.fields[0].upper()
        return word in keywords and len(card.fields) <= 3

    pass_over((Card(path, line, fields) for line, _, fields in filled), "ENDATA", is_model)


def _filled_lines(
    lines: list[str], split: Callable[[str], list[str]]
) -> Iterator[tuple[int, str, list[str]]]:
    """The number, text and fields of each line that holds more than a comment."""
    for line, text in enumerate(lines, 1):
        fields = split(text)
        if "$" in text and "$" in fields:
            del fields[fields.index("$") :]
        if fields and ("*" not in text or (text[0] != "*" and fields[0].strip("*"))):
            yield line, text, fields


def _opens_section(text: str, fields: list[str]) -> bool:
    """Whether a leading keyword is meant as one. A vector is often named RHS, for instance."""
    if len(fields) <= 2:
        return True
    return not text[0].isspace() and not is_number(fields[2]) and "MARKER" not in fields[1]

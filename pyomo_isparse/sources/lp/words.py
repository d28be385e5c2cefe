"""The words of an LP file, and the tokens that each stands for. Each distinct word is split once.

Gurobi, SCIP and PuLP put spaces between all tokens and pass names on as they are, so their '2x'
or 'a-b' is one name. Anywhere else it is arithmetic, unless it stands where only a name can.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import IntEnum
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_isparse.core.model import LazyLabels
from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.sources.cards import INFINITY, Card, quoted
from pyomo_isparse.sources.lp.lines import INDEX, INNER_COLON, INNER_SPACE, restored
from pyomo_isparse.sources.lp.sections import Section

Bytes = NDArray[np.uint8]


class Kind(IntEnum):
    """The kinds of token. Names come first, then numbers, then the marks that a name may hold."""

    #: Most names, and those that may mean something else: 'inf', 'free', 'S1' and ',5'.
    NAME, INF, FREE, SOS, COMMA = range(5)
    #: Most numbers, the exponent and divisor of quadratic terms, and one that counts as infinite.
    NUMBER, TWO, HUGE = range(5, 8)
    PLUS, MINUS, SLASH = range(8, 11)
    LESS, MORE, EQUAL = range(11, 14)
    TIMES, POWER, OPEN, CLOSE, ARROW, COLON = range(14, 20)
    LABEL, END, BLANK = range(20, 23)


NAMES = (Kind.NAME, Kind.INF, Kind.FREE, Kind.SOS, Kind.COMMA)
NUMBERS = (Kind.NUMBER, Kind.TWO, Kind.HUGE)
#: The sections that hold terms, and so may hold labels.
WITH_TERMS = ("min", "max", "rows")

_LETTERS = r"[^\s<>=:+\-*^\[\](]*"
_TOKEN = re.compile(
    rf"[^\s<>=:+\-*^\[\]/.0-9]{_LETTERS}(?:(?:{INDEX}|\(){_LETTERS})*"
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    rf"|\.{_LETTERS}(?:(?:{INDEX}|\(){_LETTERS})*|[<>=]=|=[<>]|->|."
)
#: The kind of token that each character, or else each pair of characters, opens.
_OPENINGS = {
    **dict.fromkeys([*"0123456789", *(f".{digit}" for digit in range(10))], Kind.NUMBER),
    **{"+": Kind.PLUS, "-": Kind.MINUS, "/": Kind.SLASH, "*": Kind.TIMES, "^": Kind.POWER},
    **{"<": Kind.LESS, "=<": Kind.LESS, ">": Kind.MORE, "=>": Kind.MORE, "=": Kind.EQUAL},
    **{"[": Kind.OPEN, "]": Kind.CLOSE, ":": Kind.COLON, "->": Kind.ARROW, ",": Kind.COMMA},
    " ": Kind.BLANK,
}
_SPECIAL_NAMES = {"inf": Kind.INF, "infinity": Kind.INF, "free": Kind.FREE}
#: Two words that no file has. They stand in for a label, and for the end of a section.
_MARKS = INNER_SPACE.encode(), INNER_SPACE.encode() * 2
_VERBATIM_WRITERS = ("Gurobi", "SCIP", "PuLP")
#: Text is split into words in pieces of this many bytes, which keeps memory small.
_PIECE = 1 << 17


class Words(NamedTuple):
    """A section's words, as positions in the `Lexicon`, with their lines. The last is its end."""

    section: Section
    ids: Ints
    lines: Ints
    labels: Sequence[str]


def numbering() -> defaultdict[Any, int]:
    """A dict that gives each new key the next number, from 0."""
    return defaultdict(count().__next__)


def numbered(keys: Sequence[Any], numbers: defaultdict[Any, int]) -> Ints:
    return np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))


class Lexicon:
    """The distinct words of one file, and their tokens.

    Word w stands for `sizes[w]` tokens from `starts[w]` on. Each token has an entry in `texts`,
    `kinds` and `values`. A value is infinite unless the token is a finite number.
    """

    def __init__(self, sections: Sequence[Section], writer: str | None) -> None:
        numbers = numbering()
        numbered(_MARKS, numbers)
        self.sections = [_split(section, numbers, writer) for section in sections]
        self.words: list[bytes] = list(numbers)
        self.texts, kinds, self.values, owners = _tokens(self.words[2:])
        self.texts += ["", ""]
        self.kinds: Bytes = np.append(kinds, np.array([Kind.LABEL, Kind.END], np.uint8))
        self.values = np.append(self.values, [np.inf, np.inf])
        self.sizes = np.append([1, 1], np.bincount(owners, minlength=len(self.words) - 2))
        self.starts = np.cumsum(self.sizes) - self.sizes - 2
        self.starts[:2] += len(self.texts)
        self._keep_whole(self._names_like_arithmetic(writer))

    def card(self, words: Words, line: int) -> Card:
        """A line of a section, without its label."""
        start, stop = words.lines.searchsorted([line, line + 1])
        fields = [self._text(word) for word in words.ids[start:stop] if word > 1]
        return Card(words.section.header.path, int(line), fields)

    def _text(self, word: int) -> str:
        return restored(self.words[word].decode())

    def _keep_whole(self, names: list[int]) -> None:
        self.starts[names], self.sizes[names] = len(self.texts) + np.arange(len(names)), 1
        self.texts += map(self._text, names)
        self.kinds = np.append(self.kinds, np.full(len(names), Kind.NAME, np.uint8))
        self.values = np.append(self.values, np.full(len(names), np.inf))

    def _names_like_arithmetic(self, writer: str | None) -> list[int]:
        """The words of several tokens that are one name all the same."""
        others = np.append(0, np.cumsum(self.kinds > Kind.SLASH))
        doubtful = (self.sizes > 1) & (self.kinds[self.starts] <= Kind.HUGE)
        doubtful &= others[self.starts + self.sizes] == others[self.starts]
        if not doubtful.any():
            return []
        certain, verbatim = self._stand_as_names(), writer in _VERBATIM_WRITERS
        # Where '2x' may be arithmetic, a '3x' is a sign that x is a variable.
        witnesses = ~doubtful if verbatim else np.ones_like(doubtful)
        seen = map(self._parts, np.flatnonzero(witnesses).tolist())
        uses = Counter(part for parts in seen for part in set(parts))
        names, warned = [], False
        for words in sorted(self.sections, key=lambda one: one.section.kind not in WITH_TERMS):
            found = np.flatnonzero(doubtful[words.ids])
            for at in np.sort(found[np.unique(words.ids[found], return_index=True)[1]]):
                word = words.ids[at]
                doubtful[word], parts = False, self._parts(word)
                arithmetic = bool(parts) and all(uses[part] > witnesses[word] for part in parts)
                if verbatim or (certain[word] and not arithmetic):
                    names.append(word)
                if certain[word] or not verbatim or (warned and not arithmetic):
                    continue
                card, text = self.card(words, words.lines[at]), quoted(self._text(word))
                if arithmetic:
                    raise card.error(
                        f"{text} is one name as {writer} writes it, and arithmetic on "
                        f"{quoted(parts[0])} to others. Rename it, or put spaces between its parts."
                    )
                card.warn(
                    f"{text} and its like are read as names, as {writer} writes them. Put in "
                    "spaces where arithmetic is meant."
                )
                warned = True
        return names

    def _parts(self, word: int) -> list[str]:
        """The names among a word's tokens."""
        span = range(self.starts[word], self.starts[word] + self.sizes[word])
        return [self.texts[token] for token in span if self.kinds[token] <= Kind.COMMA]

    def _stand_as_names(self) -> Flags:
        """Which words are declared, or follow a coefficient as the second of '3 2x' does."""
        found, numeric = np.zeros(len(self.words), bool), np.isin(self.kinds, NUMBERS)
        for section, ids, lines, _ in self.sections:
            if section.kind in WITH_TERMS:
                first = self.starts[ids]
                follows = numeric[first + self.sizes[ids] - 1][:-1] & (lines[1:] == lines[:-1])
                ids = ids[1:][follows & numeric[first[1:]]]
            found[ids] = True
        return found


def _split(section: Section, numbers: defaultdict[bytes, int], writer: str | None) -> Words:
    text = f"{section.text} {_MARKS[1].decode()}\n".encode()
    codes = np.frombuffer(text, np.uint8).copy()
    feeds = np.flatnonzero(codes == ord("\n"))
    begins, colons = feeds[:0], feeds[:0]
    if section.kind in WITH_TERMS:
        # Only SCIP lets spaces through.
        begins, colons = _take_labels(codes, feeds, may_hold_spaces=writer == "SCIP")
    plain = codes.tobytes().replace(INNER_COLON.encode(), b":")
    cuts = [*np.unique(feeds[feeds.searchsorted(range(0, len(text), _PIECE))]), len(text)]
    ids = [numbered(plain[start:stop].split(), numbers) for start, stop in pairwise(cuts)]
    counts = np.ediff1d(_word_starts(codes).searchsorted(feeds))
    lines = np.repeat(np.arange(len(counts)) + section.header.line, counts)

    def label(at: int) -> str:
        return restored(b" ".join(filter(None, text[begins[at] : colons[at]].split(b" "))).decode())

    return Words(section, np.concatenate(ids), lines, LazyLabels(len(colons), label))


def _take_labels(codes: Bytes, feeds: Ints, may_hold_spaces: bool) -> tuple[Ints, Ints]:
    """Put a mark in place of each label, and return where the labels begin and end.

    A label is what stands before a line's first colon, whatever it holds, if that is one word.
    """
    colons, words = np.flatnonzero(codes == ord(":")), _word_starts(codes)
    opened = feeds[feeds.searchsorted(colons) - 1]
    first = words.searchsorted(opened)
    counts = words.searchsorted(colons) - first
    chosen = (np.diff(opened, prepend=-1) > 0) & (may_hold_spaces | (counts <= 1))
    begins, colons, named = words[first[chosen]], colons[chosen], counts[chosen] > 0
    codes[spans(begins, colons + 1 - begins)] = ord(" ")
    codes[begins[named]] = _MARKS[0][0]
    return begins[named], colons[named]


def _word_starts(codes: Bytes) -> Ints:
    blank = (codes == ord(" ")) | (codes == ord("\n"))
    return np.flatnonzero(blank[:-1] > blank[1:]) + 1


def spans(starts: Ints, sizes: Ints) -> Ints:
    """The `sizes[k]` numbers from `starts[k]` on, for each k in turn."""
    found = np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
    found += np.arange(len(found))
    return found


def _tokens(words: list[bytes]) -> tuple[list[str], Bytes, Floats, Ints]:
    """The text, kind and value of each token of the `words`, and the position of its word."""
    joined = restored(b"\n".join(words).decode())
    texts = np.array(_TOKEN.findall(joined), object)
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    # Each character but the line feeds is in one token, and here becomes one byte.
    codes = np.frombuffer(f"{joined}\n".encode("ascii", "replace"), np.uint8)
    starts, feeds = np.cumsum(lengths) - lengths, np.flatnonzero(codes == ord("\n"))
    owners = (feeds - np.arange(len(feeds))).searchsorted(starts, "right")
    first, second = codes[starts + owners], codes[starts + owners + 1]
    table = np.full((128, 128), Kind.NAME, np.uint8)
    for opening in sorted(_OPENINGS, key=len):
        table[tuple(opening.encode())] = _OPENINGS[opening]
    kinds = table[first, second]
    # Only a name that has the first letter and the length of a special one needs a closer look.
    suspects = np.isin(first, list(b"iIfF")) & np.isin(lengths, (3, 4, 8))
    kinds[suspects] = [_SPECIAL_NAMES.get(text.lower(), Kind.NAME) for text in texts[suspects]]
    kinds[(first == ord("S")) & np.isin(second, list(b"12")) & (lengths == 2)] = Kind.SOS
    values, numeric = np.full(len(texts), np.inf), kinds == Kind.NUMBER
    values[numeric] = list(map(float, texts[numeric]))
    kinds[values == 2] = Kind.TWO
    huge = numeric & (values >= INFINITY)
    kinds[huge], values[huge] = Kind.HUGE, np.inf
    kept = kinds != Kind.BLANK
    return texts[kept].tolist(), kinds[kept], values[kept], owners[kept]

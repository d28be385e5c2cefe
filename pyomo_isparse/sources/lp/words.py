"""The words of an LP file, and the tokens that each stands for.

Gurobi, SCIP and PuLP put spaces between all tokens and pass names on as they are, so their '2x'
or 'a-b' is one name. Anywhere else it is arithmetic, unless it stands where only a name can.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyomo_isparse.sources.cards import Card, quoted

NAME, NUMBER, RELATION, SIGN = "name", "number", "relation", "sign"

_LETTER = r"[^\s<>=:+\-*^\[\]]"
# An index may hold anything that does not look like the rest of a row.
_INSIDE = r"(?:(?! [-+] )[^\[\]<>=])"
_INDEX = rf"\[(?:{_INSIDE}|\[{_INSIDE}*\])*\]|\((?:(?![()]){_INSIDE})*\)"
_WORD = re.compile(rf"(?:[^\s\[(]+|(?<=[^\s<>=:+\-*^\[])(?:{_INDEX})|\S)+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<relation><=|>=|=<|=>|==|[<>=])|->|(?P<sign>[+-])|[:*^/\[\]]"
    rf"|(?P<name>{_LETTER}(?:{_INDEX}|{_LETTER})*)"
)
_VERBATIM_WRITERS = ("Gurobi", "SCIP", "PuLP")


class Token(NamedTuple):
    """The `kind` of a punctuation mark is the mark itself."""

    kind: str
    text: str


def split_words(text: str) -> list[str]:
    return _WORD.findall(text) if "[" in text or "(" in text else text.split()


class Lexicon(dict[str, tuple[Token, ...]]):
    """The tokens of each word of one file."""

    def __missing__(self, word: str) -> tuple[Token, ...]:
        found = _TOKEN.finditer(word)
        self[word] = tuple(Token(match.lastgroup or match[0], match[0]) for match in found)
        return self[word]

    def learn(self, terms: Sequence[Card], declared: Sequence[Card], writer: str | None) -> None:
        """Find the names that look like arithmetic, in the lines of rows and of declarations."""
        words = {word for card in (*terms, *declared) for word in card.fields}
        doubtful = {word for word in words if self._could_be_name(word)}
        if not doubtful:
            return
        certain = {word for card in declared for word in card.fields}
        certain.update(self._after_coefficients(terms))
        verbatim, warned = writer in _VERBATIM_WRITERS, False
        # Where '2x' may be arithmetic, a '3x' is a sign that x is a variable.
        witnesses = words - doubtful if verbatim else words
        uses = Counter(text for word in witnesses for text in set(self._parts(word)))
        for card in (*terms, *declared):
            for word in card.fields:
                if word not in doubtful:
                    continue
                doubtful.remove(word)
                parts = self._parts(word)
                arithmetic = bool(parts) and all(uses[part] > (word in witnesses) for part in parts)
                if word in certain and (verbatim or not arithmetic):
                    self[word] = (Token(NAME, word),)
                elif verbatim and arithmetic:
                    raise card.error(
                        f"{quoted(word)} is one name as {writer} writes it, and arithmetic on "
                        f"{quoted(parts[0])} to others. Rename it, or put spaces between its parts."
                    )
                elif verbatim:
                    self[word] = (Token(NAME, word),)
                    if not warned:
                        card.warn(
                            f"{quoted(word)} and its like are read as names, as {writer} writes "
                            "them. Put in spaces where arithmetic is meant."
                        )
                    warned = True

    def _parts(self, word: str) -> list[str]:
        return [token.text for token in self[word] if token.kind == NAME]

    def _could_be_name(self, word: str) -> bool:
        pieces = self[word]
        return (
            len(pieces) > 1
            and pieces[0].kind in (NAME, NUMBER)
            and all(token.kind in (NAME, NUMBER, SIGN, "/") for token in pieces)
        )

    def _after_coefficients(self, terms: Sequence[Card]) -> Iterator[str]:
        """Words such as the second of '3 2x', which cannot be a second coefficient."""
        for card in terms:
            for before, word in zip(card.fields, card.fields[1:], strict=False):
                if self[before][-1].kind == self[word][0].kind == NUMBER:
                    yield word

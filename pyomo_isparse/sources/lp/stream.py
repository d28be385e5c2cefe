"""The tokens of one section of an LP file, and the numbers and expressions that they spell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import INFINITY, Card, quoted
from pyomo_isparse.sources.lp.words import NAME, NUMBER, RELATION, SIGN, Lexicon, Token

END, LABEL = "end", "label"
NAMES = (
    "A name must not hold spaces or any of : + - * ^ < > = outside brackets, start with a digit, "
    "or be a keyword such as 'end'."
)


@dataclass
class Expression:
    entries: dict[int, float] = field(default_factory=dict)
    products: dict[tuple[int, int], float] = field(default_factory=dict)
    constant: float = 0.0


class Stream:
    """`column` gives the number of a variable's name."""

    def __init__(
        self, cards: Sequence[Card], lexicon: Lexicon, column: Callable[[str], int]
    ) -> None:
        self.column = column
        self.tokens: list[Token] = []
        self.cards: list[Card] = []
        self.at = 0
        for card in cards:
            if card.keyword:
                self.tokens.append(Token(LABEL, card.keyword))
            self.tokens += chain.from_iterable(map(lexicon.__getitem__, card.fields))
            self.cards += [card] * (len(self.tokens) - len(self.cards))
        self.tokens.append(Token(END, ""))
        self.cards += cards[-1:]

    @property
    def kind(self) -> str:
        return self.tokens[self.at].kind

    @property
    def card(self) -> Card:
        return self.cards[self.at]

    def take(self, kind: str) -> str:
        """Pass the next token and return its text if it is of this kind, or else return ''."""
        token = self.tokens[self.at]
        if token.kind != kind:
            return ""
        self.at += 1
        return token.text

    def need(self, kind: str, expected: str, hint: str = "") -> str:
        if self.kind != kind:
            raise self.unexpected(expected, hint)
        return self.take(kind)

    def unexpected(self, expected: str, hint: str = "") -> FormatError:
        kind, text = self.tokens[self.at]
        # A new row or section is not at fault for what the line before it lacks.
        card = self.cards[max(self.at - 1, 0)] if kind in (END, LABEL) else self.card
        found = {END: "the end of the section", LABEL: f"the row {quoted(text)}"}.get(kind)
        if text.startswith(",") and self.tokens[self.at - 1].kind == NUMBER:
            hint = "Write numbers with a decimal point and no commas."
        elif text.startswith(("\u2013", "\u2014", "\u2212", "\u2264", "\u2265")):
            hint = "Write -, <= and >= with the plain characters."
        after = f" after {quoted(self.tokens[self.at - 1].text)}" if self.at else ""
        return card.error(f"expected {expected}{after}, but found {found or quoted(text)}. {hint}")

    def starts_line(self) -> bool:
        return self.kind == END or self.card is not self.cards[self.at - 1]

    def sign(self) -> float:
        value = 1.0
        while mark := self.take(SIGN):
            value = -value if mark == "-" else value
        return value

    def limit(self) -> float | None:
        """A signed number that may be infinite. If none is next, nothing is passed."""
        start, sign = self.at, self.sign()
        kind, text = self.tokens[self.at]
        if kind != NUMBER and not (kind == NAME and text.lower() in ("inf", "infinity")):
            self.at = start
            return None
        self.at += 1
        return sign * (float(text) if float(text) < INFINITY else math.inf)

    def relation(self) -> str:
        """L, G or E."""
        text = self.need(RELATION, "+, -, <=, >= or =", NAMES)
        return "L" if "<" in text else "G" if ">" in text else "E"

    def expression(self) -> Expression:
        """Terms up to the first token that cannot continue them."""
        found = Expression()
        if self.kind in (NUMBER, NAME, "["):
            self._term(found)
        while self.kind == SIGN:
            self._term(found)
        found.entries = {column: value for column, value in found.entries.items() if value}
        return found

    def _term(self, found: Expression) -> None:
        sign = self.sign()
        if self.take("["):
            self._products(found, sign)
            return
        numbered, value = self.kind == NUMBER, sign * self._coefficient()
        if self.kind == NAME or not numbered or self.tokens[self.at - 1].kind == "*":
            column = self._variable()
            found.entries[column] = found.entries.get(column, 0.0) + value
        else:
            found.constant += value
        if self.kind in ("*", "^"):
            hint = f"Quadratic terms stand in brackets: [ 2 x * y ] / 2. {NAMES}"
            raise self.unexpected("+ or -", hint)

    def _coefficient(self) -> float:
        text = self.take(NUMBER)
        if not text:
            return 1.0
        if float(text) >= INFINITY:
            raise self.cards[self.at - 1].error(
                f"the coefficient {text} counts as infinite; it must be below {INFINITY:g}."
            )
        self.take("*")
        return float(text)

    def _variable(self) -> int:
        # The format lets a name start with a comma, but '2,5' is a number in another notation.
        if self.tokens[self.at].text.startswith(","):
            raise self.unexpected("a variable", "A name must not start with a comma.")
        return self.column(self.need(NAME, "a variable", NAMES))

    def _products(self, found: Expression, sign: float) -> None:
        terms: list[tuple[tuple[int, int], float]] = []
        while not self.take("]"):
            if terms and self.kind != SIGN:
                raise self.unexpected("+, - or ]")
            value = self.sign() * self._coefficient()
            first = second = self._variable()
            if self.take("^"):
                self._two()
            else:
                self.need("*", "* or ^", f"Brackets hold quadratic terms. {NAMES}")
                second = self._variable()
            terms.append(((min(first, second), max(first, second)), value))
        if self.take("/"):
            self._two()
            sign /= 2
        for pair, value in terms:
            found.products[pair] = found.products.get(pair, 0.0) + sign * value

    def _two(self) -> None:
        if self.kind != NUMBER or float(self.tokens[self.at].text) != 2:
            raise self.unexpected("2")
        self.at += 1

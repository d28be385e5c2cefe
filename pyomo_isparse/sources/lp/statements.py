"""One section of an LP file as arrays over its tokens, and the terms and limits that they spell."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import INFINITY, Card, quoted
from pyomo_isparse.sources.lp import grammar
from pyomo_isparse.sources.lp.grammar import Fault, Role
from pyomo_isparse.sources.lp.words import NUMBERS, Kind, Lexicon, Words, spans
from pyomo_isparse.sources.refusals import refusal

_RULES = {"min": grammar.in_objective, "max": grammar.in_objective}
_RULES |= {"rows": grammar.in_rows, "bounds": grammar.in_bounds}


class Statements:
    """The rows, bounds or names of a section, or its objective.

    A position counts the tokens that are not signs. If the section has a fault, the arrays end
    with the last whole statement before it, so that an earlier fault in the numbers can be
    reported first. Call `check` after those.
    """

    def __init__(self, words: Words, lexicon: Lexicon, columns: Callable[[Ints], Ints]) -> None:
        """`columns` gives the numbers of the variables that some of the lexicon's tokens name."""
        self._words, self._lexicon = words, lexicon
        sizes = lexicon.sizes[words.ids]
        # These three arrays count signs too.
        self._tokens = spans(lexicon.starts[words.ids], sizes)
        self._lines, kinds = np.repeat(words.lines, sizes), lexicon.kinds[self._tokens]
        minus = kinds == Kind.MINUS
        #: Where each position's token stands among all tokens, and where the signs before it start.
        self._own = np.flatnonzero(~minus & (kinds != Kind.PLUS))
        self._lead = np.append(0, self._own[:-1] + 1)
        self._kinds, self._signed = kinds[self._own], self._lead != self._own
        # In NumPy 1.24.0, logical_xor.accumulate gives wrong results.
        odd = np.bitwise_xor.accumulate(minus.view(np.uint8)).view(bool)
        self._negative = np.diff(odd[self._own], prepend=False)
        starts_line = np.append(True, self._lines[1:] != self._lines[:-1])
        starts_line[-1] = True
        starts_line = starts_line[self._lead]
        self.roles, opens, fault = grammar.assign_roles(
            _RULES.get(words.section.kind, grammar.in_names),
            self._kinds,
            self._signed,
            starts_line,
            self._left_limits(starts_line),
        )
        #: The position at which each statement starts, and the statement of each position.
        self.starts, self.owners = np.flatnonzero(opens), np.cumsum(opens) - 1
        self._error = fault and self._explain(fault, len(self.roles))
        if fault and (fault.form != "line"):
            self.roles = self.roles[: self.starts[-1] if len(self.starts) else 0]
        named = self.where(Role.VARIABLE, Role.FIRST, Role.SECOND)
        #: The column that each position names, if it names one.
        self.columns = np.zeros(len(self.roles), np.int64)
        self.columns[named] = columns(self._tokens[self._own[named]])

    def check(self) -> None:
        """Raise the error for the fault in the section's grammar, if it has one."""
        if self._error:
            raise self._error

    def where(self, *roles: Role) -> Ints:
        """The positions that have any of the `roles`."""
        return np.flatnonzero(np.logical_or.reduce([self.roles == int(role) for role in roles]))

    def card(self, statement: int | np.integer) -> Card:
        """The line on which a statement starts."""
        return self._card(self._lead[self.starts[statement]])

    def terms(self, variable: Role = Role.VARIABLE) -> tuple[Ints, Ints, Floats]:
        """Where each linear term starts, where its variable is, and its coefficient."""
        at = self.where(variable)
        before = self.roles[at - 1]
        numbered = (before == Role.COEFFICIENT) | (before == Role.WEIGHT)
        starts = at - (numbered & ~self._signed[at])
        starts -= 2 * ((before == Role.TIMES) | (before == Role.WEIGHT_TIMES))
        return starts, at, self._signs(starts) * np.where(starts < at, self._values(starts), 1.0)

    def constants(self, terms: Ints) -> Floats:
        """The sum of each statement's constants. `terms` is where its linear terms start."""
        alone = self.roles == Role.COEFFICIENT
        alone[terms] = False
        at = np.flatnonzero(alone)
        values = self._signs(at) * self._values(at)
        return np.bincount(self.owners[at], values, len(self.starts)).astype(float)

    def products(self) -> tuple[Ints, Ints, Floats]:
        """The two columns and the coefficient of each quadratic term."""
        _, at, values = self.terms(Role.FIRST)
        opening, closing = self.where(Role.OPEN), self.where(Role.CLOSE)
        factors = self._signs(opening) * np.where(self.roles[closing + 1] == Role.DIVIDE, 0.5, 1)
        second = np.where(self.roles[at + 1] == Role.POWER, at, at + 2)
        return self.columns[at], self.columns[second], factors[closing.searchsorted(at)] * values

    def limits(self) -> tuple[Ints, Floats, Flags, Flags]:
        """Each limit's statement and value, and whether it holds from below, and from above."""
        at = self.where(Role.LEFT_LIMIT, Role.LIMIT)
        left = self.roles[at] == Role.LEFT_LIMIT
        relations = self._kinds[np.where(left, at + 1, at - 1)]
        equal, below = relations == Kind.EQUAL, (relations == Kind.LESS) == left
        return self.owners[at], self._signs(at) * self._values(at), equal | below, equal | ~below

    def _signs(self, at: Ints) -> Floats:
        return np.where(self._negative[at], -1.0, 1.0)

    def _values(self, at: Ints) -> Floats:
        return self._lexicon.values[self._tokens[self._own[at]]]

    def _left_limits(self, starts_line: Flags) -> Flags:
        """Which tokens could be the '1' of '1 <= x + y'.

        That of the row '1 <= 3' is its only term, and in the bound 'inf <= 3' is a variable.
        """

        def ahead(flags: Flags, steps: int) -> Flags:
            return np.append(flags, np.zeros(steps, bool))[steps:]

        kinds, bare = self._kinds, ~self._signed
        limit = ((kinds >= Kind.NUMBER) & (kinds <= Kind.HUGE)) | (kinds == Kind.INF)
        found = limit & ahead(bare & (kinds >= Kind.LESS) & (kinds <= Kind.EQUAL), 1)
        if self._words.section.kind == "bounds":
            return found & ahead(bare & (kinds <= Kind.COMMA), 2)
        return found & ~(ahead(limit, 2) & ahead(starts_line, 3))

    def _card(self, token: int) -> Card:
        return self._lexicon.card(self._words, self._lines[token])

    def _text(self, token: int) -> tuple[Kind, str]:
        entry = self._tokens[token]
        if self._lexicon.kinds[entry] == Kind.LABEL:
            return Kind.LABEL, self._words.labels[int(np.sum(self._tokens[:token] == entry))]
        return Kind(self._lexicon.kinds[entry]), self._lexicon.texts[entry]

    def _explain(self, fault: Fault, at: int) -> FormatError:
        token = (self._own if fault.form in ("token", "huge") else self._lead)[at]
        card = self.card(-1) if fault.form.endswith("statement") else self._card(token)
        (kind, text), hint = self._text(token), fault.hint
        if fault.form.startswith("refused"):
            return refusal(card, fault.what)
        if fault.form in ("line", "statement"):
            return card.malformed(fault.what, hint)
        if fault.form == "huge":
            return card.error(
                f"the coefficient {text} counts as infinite; it must be below {INFINITY:g}."
            )
        kind_before, before = self._text(token - 1)
        if kind == Kind.COMMA and kind_before in NUMBERS:
            hint = "Write numbers with a decimal point and no commas."
        elif text.startswith(("\u2013", "\u2014", "\u2212", "\u2264", "\u2265")):
            hint = "Write -, <= and >= with the plain characters."
        found = {Kind.END: "the end of the section", Kind.LABEL: f"the row {quoted(text)}"}
        if kind in found:
            # A new row or section is not at fault for what the line before it lacks.
            card = self._card(max(token - 1, 0))
        after = f" after {quoted(before)}" if token else ""
        shown = found.get(kind, quoted(text))
        return card.error(f"expected {fault.what}{after}, but found {shown}. {hint}")

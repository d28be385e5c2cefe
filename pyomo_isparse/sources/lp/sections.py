"""An LP file's lines, sorted into sections. A variable may have a keyword for its name."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.sources.cards import Card, pass_over
from pyomo_isparse.sources.lp.words import split_words
from pyomo_isparse.sources.text import NOT_UTF8, UNDECODED

#: The first six are read. The others have the names under which they are refused.
_SPELLINGS = {
    "min": r"min|minimi[sz]e|minimum",
    "max": r"max|maximi[sz]e|maximum",
    "rows": r"subject +to|such +that|s\.t\.?|st\.?|lazy +constraints(?: +[1-3]$)?|delayed +rows",
    "bounds": r"bounds?",
    "integers": r"gen|generals?|integers?",
    "binaries": r"bin|binary|binaries",
    "general constraints": r"gen(?:eral)? +constr(?:aint)?s?|gencons",
    "several objectives": r"m(?:in|ax)imi[sz]e +multi-objectives",
    "semicontinuous variables": r"semi[- ]*(?:continuous|integers?)|semis?",
    "SOS constraints": r"sos[12]?",
    "user cuts": r"(?:user|model) +cuts",
    "piecewise-linear objectives": r"pwlobj",
    "scenarios within a model": r"scenario +[^\s<>=+*^:-]+$",
    "end": r"end",
}
# In reverse, so that 'general constraints' is tried before 'general'.
_KINDS = list(reversed(_SPELLINGS))
_KEYWORD = re.compile(
    " *(?:" + "|".join(f"({_SPELLINGS[kind]})" for kind in _KINDS) + r")(?=$|[ +\-])", re.I
)
_FOLLOWS_A_NAME = re.compile(r"([:<>=*^]|free$)", re.I)
_AFTER_A_VARIABLE = (["<="], [">="], ["="], ["free"])
#: The sections whose first entry may start with a sign.
_SIGNED = ("min", "max", "rows", "bounds")
#: PuLP lists names just as it writes its keywords, so only these are the latter.
_PULP_KEYWORDS = ("Bounds", "Generals", "Binaries", "End")


class Section(NamedTuple):
    kind: str
    header: Card
    cards: list[Card]


def split_sections(path: Path, text: str, writer: str | None) -> list[Section]:
    """The sections before End, without comments and blank lines."""
    # Non-breaking and other unusual spaces would become part of a name.
    lines = re.sub(r"[^\S\n ]", " ", text).rstrip().split("\n")
    lines = [line.partition("\\")[0].rstrip() for line in lines]
    cards = [Card(path, at, split_words(line)) for at, line in enumerate(lines, 1) if line]
    if not cards:
        raise Card(path, len(lines), []).error("the file is empty.")
    usual = _style(lines[cards[0].line - 1])
    cards, tail = _cut_at_end(cards, lambda card: _style(lines[card.line - 1]) == usual)
    variables = _variables(cards)
    sections: list[Section] = []
    before = ""
    for card in cards:
        line = lines[card.line - 1]
        if UNDECODED in line:
            raise card.error(NOT_UTF8)
        if sections and sections[-1].kind == "end":
            pass_over([card], "End", lambda card: True)  # a second End is still to come
        match = _KEYWORD.match(line)
        kind = _KINDS[(match.lastindex or 0) - 1] if match else ""
        if match and sections and card is not cards[-1] and " " not in match[0].strip():
            word, after = card.fields[0], line[match.end() :].lstrip()
            unusual = _style(line) != usual or (writer == "PuLP" and word not in _PULP_KEYWORDS)
            if (
                _FOLLOWS_A_NAME.match(after)
                or word != match[0].strip()  # as in 'max-flow'
                or (writer == "SCIP" and ":" in after)  # as in 'max flow:'
                or (after.startswith(("+", "-")) and kind not in _SIGNED)
                or (before.endswith(("+", "-", "*")) and sections[-1].kind in _SIGNED)
                or (unusual and word in variables)
            ):
                match = None
        before = line
        if match:
            rest = card._replace(fields=split_words(line[match.end() :]))
            sections.append(Section(kind, card, [rest] if rest.fields else []))
        elif sections:
            sections[-1].cards.append(card)
        else:
            raise card.malformed(
                "Minimize or Maximize, with no colon", "Only the CPLEX kind of LP file is read."
            )
    if sections[-1].kind != "end":
        raise Card(path, len(lines), []).error("the file ends without End; it may be cut off.")
    if sections[-1].cards:
        raise cards[-1].malformed("End alone on its line")
    pass_over(tail, "End", _opens_section)
    return sections[:-1]


def _cut_at_end(
    cards: list[Card], is_usual: Callable[[Card], bool]
) -> tuple[list[Card], list[Card]]:
    """The cards up to the last End, and those after it. An End that is repeated counts once."""
    ends = [at for at, card in enumerate(cards) if [w.lower() for w in card.fields] == ["end"]]
    if not ends:
        return cards, []
    at = ends.pop()
    while ends and ends[-1] == at - 1 and cards[at - 1].fields[0] not in _variables(cards[:at]):
        at = ends.pop()
    if cards[at].fields[0] in _variables(cards[:at]) and not is_usual(cards[at]):
        return cards, []
    return cards[: at + 1], cards[at + 1 :]


def _variables(cards: list[Card]) -> set[str]:
    """The words that stand where no keyword can."""
    words = {word for card in cards for word in card.fields[1:]}
    return words | {card.fields[0] for card in cards if card.fields[1:2] in _AFTER_A_VARIABLE}


def _opens_section(card: Card) -> bool:
    """Whether the line is a keyword alone, or one with a row or bound after it."""
    line = " ".join(card.fields)
    match = _KEYWORD.match(line)
    if match is None or match[0].lower() == "end":
        return False
    return match.end() == len(line) or re.search("[<>]=", line) is not None


def _style(line: str) -> tuple[int, bool]:
    """The indent and the case, in which a file's keywords are alike."""
    return len(line) - len(line.lstrip()), line.lstrip()[0].isupper()

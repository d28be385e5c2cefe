"""An LP file's lines, sorted into sections. A variable may have a keyword for its name."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.sources.cards import Card, pass_over
from pyomo_isparse.sources.lp.lines import prepared, restored
from pyomo_isparse.sources.text import NOT_UTF8, UNDECODED

#: The first six are read. The others have the names under which they are refused.
_SPELLINGS = {
    "min": r"min|minimi[sz]e|minimum",
    "max": r"max|maximi[sz]e|maximum",
    "rows": r"subject +to|such +that|s\.t\.?|st\.?|lazy +constraints(?: +[1-3] *$)?|delayed +rows",
    "bounds": r"bounds?",
    "integers": r"gen|generals?|integers?",
    "binaries": r"bin|binary|binaries",
    "general constraints": r"gen(?:eral)? +constr(?:aint)?s?|gencons",
    "several objectives": r"m(?:in|ax)imi[sz]e +multi-objectives",
    "semicontinuous variables": r"semi[- ]*(?:continuous|integers?)|semis?",
    "SOS constraints": r"sos[12]?",
    "user cuts": r"(?:user|model) +cuts",
    "piecewise-linear objectives": r"pwlobj",
    "scenarios within a model": r"scenario +[^\s<>=+*^:-]+ *$",
    "end": r"end",
}
# In reverse, so that 'general constraints' is tried before 'general'.
_KINDS = list(reversed(_SPELLINGS))
#: The first two letters of every keyword, which let most lines be passed at once.
_OPENING = r"(?=[bdegilmpsu][.aceinostuw])"
_KEYWORD = re.compile(
    rf"\n *{_OPENING}(?:" + "|".join(f"({_SPELLINGS[kind]})" for kind in _KINDS) + r")(?=$|[ +\-])",
    re.I | re.M,
)
_FILLED_LINE = re.compile(r"\n *[^ \n].*")
_FOLLOWS_A_NAME = re.compile(r"([:<>=*^]|free$)", re.I)
_AFTER_A_VARIABLE = re.compile(r" +(<=|>=|=|free)(?!\S)")
#: The sections whose first entry may start with a sign.
_SIGNED = ("min", "max", "rows", "bounds")
#: PuLP lists names just as it writes its keywords, so only these are the latter.
_PULP_KEYWORDS = ("Bounds", "Generals", "Binaries", "End")


class Section(NamedTuple):
    kind: str
    header: Card
    #: The prepared text from the end of the keyword to the next header, after a line feed.
    text: str

    def first_card(self) -> Card | None:
        """The first line that holds anything but the keyword."""
        return next(_cards(self.header.path, self.text, self.header.line), None)


def split_sections(path: Path, text: str, writer: str | None) -> list[Section]:
    """The sections before End, without comments."""
    return _Splitter(path, prepared(text), writer).run()


class _Splitter:
    """A position in the text is that of the line feed before a line."""

    def __init__(self, path: Path, text: str, writer: str | None) -> None:
        self.path, self.text, self.writer = path, text, writer
        self.first_uses: dict[str, int] = {}
        first = _FILLED_LINE.search(text)
        if first is None:
            raise self._card(len(text)).error("the file is empty.")
        self.start, self.usual = first.start(), _style(first[0][1:])

    def run(self) -> list[Section]:
        text, matches = self.text, list(_KEYWORD.finditer(self.text))
        stop = self._after_end(matches)
        opened = bool(matches) and matches[0].start() == self.start
        undecoded = text.find(UNDECODED, 0, stop)
        if undecoded >= 0 and (opened or UNDECODED in self._line(self.start)):
            raise self._card(text.rindex("\n", 0, undecoded)).error(NOT_UTF8)
        if not opened:
            raise self._card(self.start).malformed(
                "Minimize or Maximize, with no colon", "Only the CPLEX kind of LP file is read."
            )
        last = text.rindex("\n", 0, self._last_character(stop))
        headers = matches[:1]
        for match in matches[1:]:
            if match.start() == last or (
                match.start() < last and not self._is_name(match, _kind(headers[-1]), stop)
            ):
                headers.append(match)
        sections, line, counted = [], 1, 0
        for match, end in zip(headers, [*(one.start() for one in headers[1:]), stop], strict=True):
            line, counted = line + text.count("\n", counted, match.start()), match.start()
            header = Card(self.path, line, _fields(self._line(match.start())))
            sections.append(Section(_kind(match), header, "\n" + text[match.end() : end]))
            if _kind(match) == "end" and match.start() < last:
                # A second End is still to come.
                following = _FILLED_LINE.search(text, match.end())
                assert following is not None
                pass_over([self._card(following.start())], "End", lambda card: True)
        if sections[-1].kind != "end":
            raise self._card(len(text)).error("the file ends without End; it may be cut off.")
        if sections[-1].first_card():
            raise sections[-1].header.malformed("End alone on its line")
        pass_over(_cards(self.path, text[stop:], line + 1), "End", _opens_section)
        return sections[:-1]

    def _after_end(self, matches: list[re.Match[str]]) -> int:
        """The position after the last End, or after the text. A repeated End counts once."""
        ends = [one.start() for one in matches if self._line(one.start()).lower().strip() == "end"]
        if not ends:
            return len(self.text)
        at = ends.pop()
        while ends and self.text[ends[-1] : at].strip().lower() == "end":
            if self._is_variable(self._line(ends[-1]).strip(), at):
                break
            at = ends.pop()
        line = self._line(at)
        if _style(line) != self.usual and self._is_variable(line.strip(), at):
            return len(self.text)
        return at + 1 + len(line)

    def _is_name(self, match: re.Match[str], section: str, stop: int) -> bool:
        """Whether the keyword that opens a line of `section` is a variable's or a row's name."""
        line, keyword = self._line(match.start()), match[0].strip()
        word, after = line.split()[0], restored(line[len(match[0]) - 1 :]).strip()
        if " " in keyword:
            return False
        unusual = _style(line) != self.usual or (
            self.writer == "PuLP" and word not in _PULP_KEYWORDS
        )
        return (
            _FOLLOWS_A_NAME.match(after) is not None
            or word != keyword  # as in 'max-flow'
            or (self.writer == "SCIP" and ":" in after)  # as in 'max flow:'
            or (after.startswith(("+", "-")) and _kind(match) not in _SIGNED)
            or (self.text[self._last_character(match.start())] in "+-*" and section in _SIGNED)
            or (unusual and self._is_variable(word, stop))
        )

    def _is_variable(self, word: str, stop: int) -> bool:
        """Whether `word` stands where no keyword can, anywhere before the position `stop`."""
        if word not in self.first_uses:
            text, plain = self.text, re.escape(word)
            uses = (
                use.start()
                for use in re.finditer(rf"{plain}(?<=[ \n]{plain})(?![^ \n])", text)
                if text[text.rindex("\n", 0, use.start()) : use.start()].strip()
                or _AFTER_A_VARIABLE.match(text, use.end())
            )
            self.first_uses[word] = next(uses, len(text))
        return self.first_uses[word] < stop

    def _last_character(self, stop: int) -> int:
        """The index of the last character before `stop` that is not blank."""
        return next(at for at in range(stop - 1, 0, -1) if self.text[at] not in " \n")

    def _line(self, at: int) -> str:
        end = self.text.find("\n", at + 1)
        return self.text[at + 1 : end if end >= 0 else None]

    def _card(self, at: int) -> Card:
        return Card(self.path, self.text.count("\n", 0, at + 1), _fields(self._line(at)))


def _kind(match: re.Match[str]) -> str:
    return _KINDS[(match.lastindex or 0) - 1]


def _fields(line: str) -> list[str]:
    return [restored(word) for word in line.split(" ") if word]


def _cards(path: Path, text: str, first: int) -> Iterator[Card]:
    """The lines of prepared text that are not blank. `first` is the number of its first line."""
    lines = enumerate(text.split("\n")[1:], first)
    return (Card(path, number, _fields(line)) for number, line in lines if line.strip())


def _opens_section(card: Card) -> bool:
    """Whether the line is a keyword alone, or one with a row or bound after it."""
    line = "\n" + " ".join(card.fields)
    match = _KEYWORD.match(line)
    if match is None or _kind(match) == "end":
        return False
    return match.end() == len(line) or re.search("[<>]=", line) is not None


def _style(line: str) -> tuple[int, bool]:
    """The indent and the case, in which a file's keywords are alike."""
    return len(line) - len(line.lstrip()), line.lstrip()[0].isupper()

"""An LP file's text, prepared so that each space parts two words, and each colon is punctuation."""

from __future__ import annotations

import re

#: Within a name's index, as in 'x[New York]' or 'x[12:00]', these stand for a space and a colon.
#: A text file holds no null, and its tabs have become spaces.
INNER_SPACE, INNER_COLON = "\0", "\t"
#: Non-breaking and other unusual spaces would become part of a name.
_SPACES = [chr(code) for code in range(0x3001) if chr(code).isspace() and chr(code) not in " \n"]

# An index may hold anything that does not look like the rest of a row.
_INSIDE = r"(?:(?! [-+] )[^\[\]<>=\n])"
_SQUARE, _ROUND = rf"(?:{_INSIDE}|\[{_INSIDE}*\])*\]", rf"(?:(?![()]){_INSIDE})*\)"
#: The first two forms match nothing that the last two would not, but they are much quicker.
INDEX = rf"\[[^\[\]<>=\s]*\]|\([^()\[\]<>=\s]*\)|\[{_SQUARE}|\({_ROUND}"
_NAME_END = r"[^\s<>=:+\-*^\[]"
#: The indices that hold a space or a colon, by their opening bracket.
_LOOSE_INDICES = {
    "[": re.compile(rf"\[(?![^ :\[\]]*\])(?<={_NAME_END}.){_SQUARE}"),
    "(": re.compile(rf"\((?![^ :()]*\))(?<={_NAME_END}.){_ROUND}"),
}
_COMMENT = re.compile(r"\\.*")


def prepared(text: str) -> str:
    """The text without comments, each of its lines after a line feed."""
    for space in _SPACES:
        text = text.replace(space, " ")
    text = "\n" + _COMMENT.sub("", text.rstrip())
    for bracket, pattern in _LOOSE_INDICES.items():
        if bracket in text:
            text = pattern.sub(
                lambda index: index[0].replace(" ", INNER_SPACE).replace(":", INNER_COLON), text
            )
    return text


def restored(text: str) -> str:
    """A piece of prepared text as the file has it."""
    return text.replace(INNER_SPACE, " ").replace(INNER_COLON, ":")

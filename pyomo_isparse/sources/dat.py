"""The data files of an AbstractModel.

Pyomo parses and applies the commands of a .dat file. It is given their text, because it would open
the file in the locale's encoding, and only under a lower-case name.
"""

from __future__ import annotations

import json
import logging
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo.dataportal import DataPortal, parse_datacmds
from pyomo.dataportal.process_data import _process_data

from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.sources.cards import Card, pass_over
from pyomo_isparse.sources.text import NOT_UTF8, UNDECODED, read_text, split_name

logger = logging.getLogger("pyomo_isparse")

_COMMENT = r"#[^\n]*|/\*[\s\S]*?\*/"
_STRING = r"\"[^\"]*\"|'[^']*'"
_STRAY = re.compile(r"ERROR: Token error .* Column (\d+)", re.S)
_END = re.compile(r"(?:^|;)\s*end\s*;", re.M)
_COMMAND = re.compile(r"\s*(?:set|param|table|load|include|namespace)\b")


class Data(NamedTuple):
    """Later files override earlier ones, and earlier namespaces later ones, as in `pyomo solve`."""

    files: Sequence[Path] = ()
    namespaces: Sequence[str] = ()


def read_data(model: Any, data: Data) -> DataPortal:
    """What `model.create_instance` takes. Warns if the files' namespaces would all go unused."""
    portal = DataPortal(model=model)
    for path in data.files:
        if not path.exists():
            raise FormatError(f"{path}: no such file.")
        try:
            _load(portal, model, path)
        except FormatError:
            raise
        except Exception as error:
            raise FormatError(f"{path}: {type(error).__name__}: {error}") from error
    files = ", ".join(map(str, data.files))
    offered = [str(name) for name in portal.namespaces() if name is not None]
    listed = ", ".join(offered)
    for name in data.namespaces:
        if name not in offered:
            raise OptionError(f"--namespace {name}: not in {files}. There is {listed or 'none'}.")
    if offered and not data.namespaces:
        logger.warning("%s: no namespace is used. Choose with --namespace: %s.", files, listed)
    return portal


def _load(portal: Any, model: Any, path: Path) -> None:
    suffix = split_name(path)[1]
    if suffix == ".json":
        with tempfile.TemporaryDirectory() as folder:
            # JSON's escapes read the same in any locale.
            text, copy = read_text(path), Path(folder, "data.json")
            if UNDECODED in text:
                raise _card_at(path, text, text.index(UNDECODED)).error(NOT_UTF8)
            copy.write_text(json.dumps(json.loads(text)), "ascii")
            portal.load(filename=str(copy))
    elif suffix in (".yaml", ".yml"):
        portal.load(filename=str(path), using="yaml")
    else:
        _apply(path, model, portal._data, portal._default, ())


def _apply(
    path: Path, model: Any, data: dict[Any, Any], defaults: Any, outer: tuple[Path, ...]
) -> None:
    """Add the file's commands to `data`, by namespace. `outer` are the files that include it."""
    if path.resolve() in outer:
        raise FormatError(f"{path}: it includes itself.")
    for space, commands in _parsed(path).items():
        own = data.setdefault(space, {})
        for command in commands:
            if command[0] not in ("include", "load"):
                _process_data(command, model, own, defaults, str(path))
                continue
            # What these two bring replaces a component's earlier data, and has namespaces itself.
            brought: dict[Any, Any] = {}
            if command[0] == "load":
                _process_data(command, model, brought, defaults, str(path))
            else:
                name = Path(str(command[1]).strip("\"'"))
                included = name if name.exists() else path.parent / name
                _apply(included, model, brought, defaults, (*outer, path.resolve()))
            for inner, values in brought.items():
                if inner is not None and space is not None:
                    raise FormatError(f"{path}: the namespace {inner} is within {space}.")
                data.setdefault(space if inner is None else inner, {}).update(values)


def _parsed(path: Path) -> Any:
    """The commands of each namespace."""
    text = re.sub(f"({_STRING})|{_COMMENT}|[^\\S\\n ]", _blanked, read_text(path))
    if ends := list(_END.finditer(text)):
        # Pyomo reads on after 'end;', so only what is no command can be passed over.
        start = _card_at(path, text, ends[-1].end()).line
        lines = text[ends[-1].end() :].split("\n")
        parts = (part for line in lines for part in line.split(";"))
        if not any(_COMMAND.match(part) or part.strip() == "}" for part in parts):
            pass_over([Card(path, at, one.split()) for at, one in enumerate(lines, start)], "end;")
            text = text[: ends[-1].end()]
    if UNDECODED in text:
        raise _card_at(path, text, text.index(UNDECODED)).error(NOT_UTF8)
    if not text.strip():
        logger.warning("%s: it holds no data.", path)
    if parse_datacmds.dat_lexer is not None:
        parse_datacmds.dat_lexer.lineno = 1  # it would count on from the last file
    try:
        return parse_datacmds.parse_data_commands(data=text)
    except OSError as error:
        # Pyomo's message about a character holds all the rest of the file.
        if stray := _STRAY.fullmatch(str(error)):
            raise _card_at(path, text, int(stray[1])).error(
                f"{text[int(stray[1])]!r} can only stand in quotes. Quote the name that holds it."
            ) from None
        raise FormatError(f"{path}: {error}") from None


def _blanked(match: re.Match[str]) -> str:
    """A string as it is, and plain spaces for a comment or for an unusual space."""
    return match[1] or re.sub(".", " ", match[0])


def _card_at(path: Path, text: str, position: int) -> Card:
    return Card(path, text.count("\n", 0, position) + 1, [])

"""From one file of an instance, its stem, its folder or a list of its files to all three."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.text import is_packed, read_text, split_name

#: By preference: an .mps file beside a .cor file is often the extensive form.
SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
#: SCIP's file that names the three others.
LIST_SUFFIX = ".smps"
_BY_LIST = f"list the three files, one a line, in a {LIST_SUFFIX} file and give that"

logger = logging.getLogger("pyomo_isparse")


class Files(NamedTuple):
    core: Path
    time: Path
    stoch: Path


def is_smps(path: Path) -> bool:
    """Whether `path` names an instance. An .mps file does if it is the core of one."""
    stem, suffix = split_name(path)
    if suffix == ".mps":
        folder = _Folder(path.parent)
        others = folder.named(stem, "time") + folder.named(stem, "stoch")
        return bool(others) and all(_is_mps(core) for core in folder.best(stem, "core"))
    if path.is_file():
        return suffix == LIST_SUFFIX or (suffix not in (".lp", ".qps") and bool(_part(path)))
    return bool(
        _part(path)
        or any(_Folder(path.parent).named(path.name, part) for part in ("time", "stoch"))
        or _Folder(path).files["stoch"]
    )


def locate(path: Path) -> Files:
    if split_name(path)[1] == LIST_SUFFIX and not path.is_dir():
        return _listed(path)
    folder = _Folder(path.parent)
    if path.is_file() and _part(path):
        return folder.complete(path)
    for part in reversed(SUFFIXES):
        if found := _preferred(folder.named(path.name, part)):
            return folder.complete(_only(path, part, found))
    if path.is_dir():
        folder = _Folder(path)
        return folder.complete(_only(path, "stoch", _preferred(folder.files["stoch"])))
    fault = "this is not a .cor, .tim, .sto or .smps file" if path.exists() else "no such file"
    raise FormatError(f"{path}: {fault}.")


class _Folder:
    def __init__(self, path: Path) -> None:
        try:
            paths = sorted(path.iterdir())
        except OSError:
            paths = []
        # macOS leaves a '._' file beside each one that it copies.
        named = [(one, split_name(one)[1]) for one in paths if not one.name.startswith("._")]
        self.files = {
            part: [one for one, suffix in named if suffix in suffixes and not one.is_dir()]
            for part, suffixes in SUFFIXES.items()
        }

    def named(self, stem: str, part: str) -> list[Path]:
        """The files with this stem. Its case counts only if some file matches it."""
        alike = [one for one in self.files[part] if _stem(one).lower() == stem.lower()]
        return [one for one in alike if _stem(one) == stem] or alike

    def best(self, stem: str, part: str) -> list[Path]:
        """The files that share this stem, or else begin it with as much of it as any does."""
        if all(self.named(stem, each) for each in SUFFIXES):
            return _preferred(self.named(stem, part))
        found = [one for one in self.files[part] if _begins(_stem(one), stem)]
        found = [one for one in found if not _is_mps(one)] or found
        longest = max((len(_stem(one)) for one in found), default=0)
        return _preferred([one for one in self.named(stem[:longest], part) if one in found])

    def complete(self, path: Path) -> Files:
        """The instance that this file belongs to."""
        given = _part(path) or ""
        files = {given: path}
        for part in ("stoch", "core", "time"):
            if part == given:
                continue
            found = self._users(path, given) if part == "stoch" else []
            # A name is trusted if it is the given one's, then by how it begins the STOCH file's.
            if part != "stoch" and given != "stoch":
                found = _preferred(self.named(_stem(path), part))
                found = [one for one in found if not _is_mps(one)]
            for known in reversed(list(files.values())):
                found = found or self.best(_stem(known), part)
            files[part] = _only(path, part, found) if found else self._stranger(path, part)
        return Files(**files)

    def _users(self, path: Path, part: str) -> list[Path]:
        """The STOCH files that have this core or TIME file for theirs."""
        stem = _stem(path)
        return _preferred(self.named(stem, "stoch")) or [
            one
            for one in _preferred(self.files["stoch"])
            if _begins(stem, _stem(one))
            and any(_stem(its) == stem for its in self.best(_stem(one), part))
        ]

    def _stranger(self, path: Path, part: str) -> Path:
        """The folder's only file of this part, as mpi-sppy takes it, unless it has an instance."""
        found = _preferred(self.files[part])
        free = [one for one in found if not all(self.named(_stem(one), each) for each in SUFFIXES)]
        if not free:
            names = " or ".join(_stem(path) + suffix for suffix in SUFFIXES[part])
            raise FormatError(
                f"{path}: its {part} file is missing. Put {names} beside it, or {_BY_LIST}."
            )
        chosen = _only(path, part, found)
        logger.warning("%s: %s is taken for its %s file, as the only one.", path, chosen.name, part)
        return chosen


def _listed(path: Path) -> Files:
    files: dict[str, Path] = {}
    for line, text in enumerate(read_text(path).split("\n"), 1):
        name = text.strip()
        if not name or name.startswith(("*", "#")):
            continue
        card, file = Card(path, line, [name]), path.parent / name
        part = _part(file)
        if part is None:
            raise card.malformed("the name of a .cor, .tim or .sto file")
        if part in files:
            raise card.error(f"{quoted(name)} is a second {part} file. Keep one of them.")
        try:
            file.stat()
        except OSError:
            raise card.error(f"there is no file {quoted(name)} in {path.parent}.") from None
        files[part] = file
    for part, suffixes in SUFFIXES.items():
        if part not in files:
            raise FormatError(
                f"{path}: it lists no {part} file. Add the {suffixes[0]} file's name."
            )
    return Files(**files)


def _parse_name(path: Path) -> tuple[str, str | None]:
    """The stem and the part. The SLP test set puts a variant after the suffix: 'a.sto.16'."""
    stem, suffix = split_name(path)
    for name, ending, variant in ((stem, suffix, ""), (*split_name(Path(stem)), suffix)):
        for part, suffixes in SUFFIXES.items():
            if ending in suffixes and not (variant and ending == ".mps"):
                return name + variant, part
    return stem, None


def _stem(path: Path) -> str:
    return _parse_name(path)[0]


def _part(path: Path) -> str | None:
    return _parse_name(path)[1]


def _is_mps(path: Path) -> bool:
    return split_name(path)[1] == ".mps"


def _begins(start: str, stem: str) -> bool:
    """'a-2' begins 'a-2-6', but not 'a-25', which is another size of the same family."""
    rest = stem[len(start) :]
    return stem.lower().startswith(start.lower()) and not (
        start[-1:].isdigit() and rest[:1].isdigit()
    )


def _preferred(files: Iterable[Path]) -> list[Path]:
    """Without .mps files if there are others, and without the archive that unpacking has left."""
    found = list(files)
    found = [one for one in found if not _is_mps(one)] or found
    plain = {_stem(one).lower() for one in found if not is_packed(one)}
    return [one for one in found if not is_packed(one) or _stem(one).lower() not in plain]


def _only(path: Path, part: str, found: list[Path]) -> Path:
    if not found:
        raise FormatError(f"{path}: this folder has no {part} file ({SUFFIXES[part][0]}).")
    if found[1:]:
        names = f"{', '.join(one.name for one in found[:-1])} and {found[-1].name}"
        raise FormatError(
            f"{path}: {names} could each be its {part} file. Give the one that you mean in its "
            f"place, or {_BY_LIST}."
        )
    return found[0]

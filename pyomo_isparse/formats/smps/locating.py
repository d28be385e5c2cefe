"""From one file of an instance to all three."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.errors import FormatError
from pyomo_isparse.formats.text import split_name

#: By preference: an .mps file beside a .cor file is often the extensive form.
SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}


class Files(NamedTuple):
    core: Path
    time: Path
    stoch: Path


def is_smps(path: Path) -> bool:
    """Whether `path` names an instance. An .mps file does if it is the core of one."""
    stem, suffix = split_name(path)
    if suffix == ".mps":
        cores = _beside(path, stem, "core")
        others = _beside(path, stem, "time") + _beside(path, stem, "stoch")
        return bool(others) and all(split_name(core)[1] == ".mps" for core in cores)
    return _part(suffix) is not None or (
        not path.is_file() and bool(_beside(path, path.name, "stoch"))
    )


def locate(path: Path) -> Files:
    stem, suffix = split_name(path)
    given = _part(suffix)
    if given is None:
        stem = path.name
    if not (path.exists() if given else any(_beside(path, stem, part) for part in SUFFIXES)):
        fault = "this is not a .cor, .tim or .sto file" if path.exists() else "no such file"
        raise FormatError(f"{path}: {fault}.")
    return Files(*(path if part == given else _find(path, stem, part) for part in SUFFIXES))


def _part(suffix: str) -> str | None:
    return next((part for part, suffixes in SUFFIXES.items() if suffix in suffixes), None)


def _beside(path: Path, stem: str, part: str) -> list[Path]:
    """The candidates for one part. The case of the stem counts only if some file matches it."""
    try:
        named = [(other, *split_name(other)) for other in sorted(path.parent.iterdir())]
    except OSError:
        return []
    stems = {other: its_stem for other, its_stem, suffix in named if suffix in SUFFIXES[part]}
    exact = [other for other in stems if stems[other] == stem]
    return exact or [other for other in stems if stems[other].lower() == stem.lower()]


def _find(path: Path, stem: str, part: str) -> Path:
    found = _beside(path, stem, part)
    if not found:
        names = " or ".join(stem + suffix for suffix in SUFFIXES[part])
        raise FormatError(f"{path}: its {part} file is missing. Put {names} in the same folder.")
    # Unpacking often leaves the gzip file behind, so a plain file wins over it.
    rank = {
        other: (split_name(other)[1] == ".mps", other.suffix.lower() == ".gz") for other in found
    }
    best = [other for other in found if rank[other] == min(rank.values())]
    if len(best) > 1:
        names = " and ".join(other.name for other in best)
        raise FormatError(f"{path}: {names} could each be its {part} file. Move all but one away.")
    return best[0]

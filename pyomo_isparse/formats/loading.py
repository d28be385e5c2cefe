"""A model from any supported kind of file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.formats.dec import build_with_blocks
from pyomo_isparse.formats.listing import build_model
from pyomo_isparse.formats.lp import read_lp
from pyomo_isparse.formats.mps import read_mps
from pyomo_isparse.formats.script import read_script
from pyomo_isparse.formats.smps import build
from pyomo_isparse.formats.smps.instance import Instance, read_instance
from pyomo_isparse.formats.smps.locating import LIST_SUFFIX, SUFFIXES, is_smps
from pyomo_isparse.formats.text import split_name

MODEL_SUFFIXES = {".py", ".lp", ".qps", ".dec", ".dat", LIST_SUFFIX}.union(*SUFFIXES.values())


def load_model(path: Path, name: str | None = None) -> pyo.ConcreteModel:
    found = load(path, name)
    return build(found) if isinstance(found, Instance) else found


def load(
    path: Path, name: str | None = None, data: Path | None = None, scenarios: bool = False
) -> Any:
    """A model, an SMPS `Instance` or a `Creator`. The suffix gives the kind of file.

    The other arguments are those of `read_script`.
    """
    if is_script(path) and path.is_file():
        return read_script(path, name, data, scenarios)
    for flag, given in {"--model chooses within": name, "--data fills": data}.items():
        if given is not None and not is_script(path):
            raise OptionError(f"{flag} a Python file, and {path} is not one.")
    if is_smps(path):
        return read_instance(path)
    if path.is_dir() or not path.exists():
        raise FormatError(f"{path}: {'this is a folder' if path.exists() else 'no such file'}.")
    suffix = split_name(path)[1]
    if suffix in (".mps", ".qps", ".lp"):
        listing = read_lp(path) if suffix == ".lp" else read_mps(path).listing
        return (
            build_with_blocks(listing, dec) if (dec := dec_beside(path)) else build_model(listing)
        )
    raise FormatError(
        f"{path}: unknown kind of file. Its name must end in .py, or in .mps, .lp, .cor, .tim, "
        ".sto or .smps, with or without .gz, .bz2 or .xz."
    )


def dec_beside(path: Path) -> Path | None:
    """The GCG file that names an MPS or LP file's blocks."""
    stems = split_name(path)[0], path.name
    names = (path.with_name(stem + end) for stem in stems for end in (".dec", ".dec.gz"))
    return next((name for name in names if name.is_file()), None)


def is_script(path: Path) -> bool:
    return path.suffix.lower() == ".py"

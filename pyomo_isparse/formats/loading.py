"""A model from any supported kind of file."""

from __future__ import annotations

from pathlib import Path

import pyomo.environ as pyo

from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.formats.listing import build_model
from pyomo_isparse.formats.lp import read_lp
from pyomo_isparse.formats.mps import read_mps
from pyomo_isparse.formats.script import read_script
from pyomo_isparse.formats.smps import read_smps
from pyomo_isparse.formats.smps.locating import LIST_SUFFIX, SUFFIXES, is_smps
from pyomo_isparse.formats.text import split_name

MODEL_SUFFIXES = {".py", ".lp", ".qps", LIST_SUFFIX}.union(*SUFFIXES.values())


def load_model(path: Path, name: str | None = None) -> pyo.ConcreteModel:
    """The suffix gives the kind of file. `name` chooses among a Python file's models."""
    if is_script(path) and path.is_file():
        return read_script(path, name)
    if name is not None and not is_script(path):
        raise OptionError(f"--model chooses within a Python file, and {path} is not one.")
    if is_smps(path):
        return read_smps(path)
    if path.is_dir() or not path.exists():
        raise FormatError(f"{path}: {'this is a folder' if path.exists() else 'no such file'}.")
    suffix = split_name(path)[1]
    if suffix in (".mps", ".qps"):
        return build_model(read_mps(path).listing)
    if suffix == ".lp":
        return build_model(read_lp(path))
    raise FormatError(
        f"{path}: unknown kind of file. Its name must end in .py, or in .mps, .lp, .cor, .tim, "
        ".sto or .smps, with or without .gz, .bz2 or .xz."
    )


def is_script(path: Path) -> bool:
    return path.suffix.lower() == ".py"

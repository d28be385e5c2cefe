"""A model from any supported kind of file."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any, Literal

from pyomo_isparse.core.model import Model
from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.sources.dat import Data
from pyomo_isparse.sources.dec import with_blocks
from pyomo_isparse.sources.filed import FileModel
from pyomo_isparse.sources.lp import read_lp
from pyomo_isparse.sources.mps import read_mps
from pyomo_isparse.sources.script import read_script
from pyomo_isparse.sources.smps.instance import read_instance
from pyomo_isparse.sources.smps.locating import LIST_SUFFIX, SUFFIXES, is_smps
from pyomo_isparse.sources.text import file_beside, split_name

MODEL_SUFFIXES = {".py", ".lp", ".qps", ".dec", ".dat", LIST_SUFFIX}.union(*SUFFIXES.values())
#: What a .dec file is to the caller. A fault in a mere hint costs a warning.
DecUse = Literal["needed", "hint", "unused"]

logger = logging.getLogger("pyomo_isparse")


def load(
    path: Path,
    name: str | None = None,
    data: Data | None = None,
    scenarios: bool = False,
    dec: DecUse = "hint",
) -> Any:
    """A Pyomo model, a `Creator`, a `FileModel` or an SMPS `Instance`, by the file's suffix.

    `name`, `data` and `scenarios` are those of `read_script`.
    """
    if is_script(path) and path.is_file():
        return read_script(path, name, data, scenarios)
    files, namespaces = data or Data()
    uses = {"--model chooses within": name, "--data fills": files, "--namespace is for": namespaces}
    for flag, given in uses.items():
        if given and not is_script(path):
            raise OptionError(f"{flag} a Python file, and {path} is not one.")
    if is_smps(path):
        return read_instance(path)
    if path.is_dir() or not path.exists():
        raise FormatError(f"{path}: {'this is a folder' if path.exists() else 'no such file'}.")
    stem, suffix = split_name(path)
    if suffix == ".lp":
        return FileModel(_with_dec_file(read_lp(path), path, dec), stem, "block")
    if suffix in (".mps", ".qps"):
        listing = read_mps(path).listing
        return FileModel(_with_dec_file(listing.model(), path, dec), listing.name, "block")
    raise FormatError(
        f"{path}: unknown kind of file. Its name must end in .py, or in .mps, .lp, .cor, .tim, "
        ".sto or .smps, with or without .gz, .bz2 or .xz."
    )


def _with_dec_file(model: Model, path: Path, use: DecUse) -> Model:
    """The model of an MPS or LP file, with the blocks of the GCG file beside it, if any."""
    if use != "unused" and (dec := file_beside(path, ".dec")):
        try:
            return with_blocks(model, dec)
        except FormatError as error:
            if use == "needed":
                raise FormatError(f"{error} Mend or remove it, or give --first-stage.") from None
            logger.warning("%s The file is not used, and the blocks are detected.", error)
    return model


def is_script(path: Path) -> bool:
    return path.suffix.lower() == ".py"

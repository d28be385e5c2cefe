"""Two-stage SMPS instances: a core file, a TIME file and a STOCH file."""

from __future__ import annotations

import os
from pathlib import Path

import pyomo.environ as pyo

from pyomo_isparse.formats.mps import read_mps
from pyomo_isparse.formats.smps.building import build_two_stage
from pyomo_isparse.formats.smps.locating import locate
from pyomo_isparse.formats.smps.stages import read_stages
from pyomo_isparse.formats.smps.stoch import read_scenarios


def read_smps(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a two-stage SMPS instance.

    `path` is one of its three files, a stem, a folder with one instance, or a .smps list of files.

    The model has the first stage in `x` and `rows`, and a block `scenario[name]` with `y`, `rows`,
    `cost` and `probability` for each scenario. The indices are the names in the files.
    Raises `FormatError`, with the file and line, if the instance is damaged or not supported.
    """
    files = locate(Path(path))
    core = read_mps(files.core)
    stages = read_stages(files.time, core)
    return build_two_stage(core.listing, stages, read_scenarios(files.stoch, core, stages))

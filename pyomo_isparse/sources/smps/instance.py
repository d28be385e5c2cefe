"""The three files of an SMPS instance, parsed."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from pyomo_isparse.sources.listing import Listing
from pyomo_isparse.sources.mps import read_mps
from pyomo_isparse.sources.smps.distribution import Distribution
from pyomo_isparse.sources.smps.locating import locate
from pyomo_isparse.sources.smps.stages import Stages, read_stages
from pyomo_isparse.sources.smps.stoch import read_distribution


class Instance(NamedTuple):
    #: The STOCH file.
    path: Path
    core: Listing
    stages: Stages
    distribution: Distribution


def read_instance(path: Path) -> Instance:
    files = locate(path)
    core = read_mps(files.core)
    stages = read_stages(files.time, core)
    return Instance(files.stoch, core.listing, stages, read_distribution(files.stoch, core, stages))

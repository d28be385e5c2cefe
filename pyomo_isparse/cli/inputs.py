"""What the command's file holds, as a model or as scenarios."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_isparse.cli.components import labelled, structure
from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.core.seeds import first_draw
from pyomo_isparse.errors import OptionError
from pyomo_isparse.options import check_count
from pyomo_isparse.sources import smps
from pyomo_isparse.sources.dat import Data
from pyomo_isparse.sources.loading import DecUse, is_script, load
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.sources.script import Creator
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.studies import files
from pyomo_isparse.studies.blocks import Blocks
from pyomo_isparse.studies.sources import Created, Source


def loaded(given: argparse.Namespace) -> Any:
    """A model, an SMPS `Instance` or a `Creator`. A flag that does not fit it is an error."""
    wanted = given.scenarios is not None or given.sample is not None or bool(given.kwarg)
    if given.sample is not None:
        check_count("--sample", given.sample, 1, MAX_SCENARIOS)
    data = Data([Path(name) for name in given.data], given.namespace)
    found = load(given.file, given.model, data, wanted, _dec_use(given))
    if isinstance(found, Creator):
        if given.blocks or given.first_stage:
            raise OptionError(
                "A scenario_creator names its first stage. Leave out --blocks and --first-stage."
            )
        if (given.scenarios is None) == (given.sample is None):
            raise OptionError(
                f"{given.file} has a scenario_creator. Give one of --scenarios and --sample."
            )
    elif given.scenarios is not None or given.kwarg:
        raise OptionError(
            f"--scenarios and --kwarg are for a scenario_creator, and {given.file} has none."
        )
    elif given.sample is not None and not isinstance(found, Instance):
        raise OptionError(
            f"--sample needs an SMPS file or a scenario_creator, and {given.file} is neither."
        )
    return found


def _dec_use(given: argparse.Namespace) -> DecUse:
    """Blocks leave an optimum as it is, but are the scenarios of a study and of --cvar."""
    if given.blocks:
        return "needed"  # an MPS or LP file has no others to name
    if given.first_stage:
        return "unused"
    if given.command != "solve" or (given.cvar and given.cvar[1]):
        return "needed"
    return "unused" if getattr(given, "method", None) == "extensive" else "hint"


def as_model(found: Any, given: argparse.Namespace) -> Any:
    return smps.build(found, given.sample, given.seed) if isinstance(found, Instance) else found


def created(found: Creator, given: argparse.Namespace) -> Source:
    return Created("isparse", found.build, dict(given.kwarg))


def as_scenarios(found: Any, given: argparse.Namespace) -> tuple[Source, Sequence[Any]]:
    """With the scenarios' names."""
    if isinstance(found, Creator):
        count = check_count("--scenarios", given.sample or given.scenarios, 1, MAX_SCENARIOS)
        start = 0 if given.sample is None else first_draw(given.seed, count)
        return created(found, given), found.names(count, start)
    if isinstance(found, Instance):
        if given.sample is not None:
            return files.drawing(found, given.seed)(given.sample, True)
        return files.listed(found)
    hints = structure(found, given)
    reading = read(found, blocks=hints["blocks"], first_stage=hints["first_stage"])
    labels = {id(one): name for name, one in labelled(found, pyo.Var, is_script(given.file))}
    blocks = Blocks(found, reading, tuple(labels[id(one)] for one in reading.first_variables))
    return blocks, blocks.names

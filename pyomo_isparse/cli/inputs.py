"""What the command's file holds, as a model or as scenarios."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo_isparse.cli.components import pyomo_hints, with_hints
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.core.seeds import first_draw
from pyomo_isparse.errors import OptionError
from pyomo_isparse.options import check_count
from pyomo_isparse.sources import smps
from pyomo_isparse.sources.dat import Data
from pyomo_isparse.sources.filed import FileModel
from pyomo_isparse.sources.loading import DecUse, load
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.sources.script import Creator
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.studies import files
from pyomo_isparse.studies.blocks import ModelScenarios
from pyomo_isparse.studies.sources import Created, Source


def loaded(given: argparse.Namespace) -> Any:
    """What `load` finds in the command's file. A flag that does not fit it is an error."""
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
    """How much a .dec file matters: its blocks are a solve's hint, but a study's scenarios."""
    if given.blocks:
        return "needed"  # an MPS or LP file has no others to name
    if given.first_stage:
        return "unused"
    if given.command != "solve" or (given.cvar and given.cvar[1]):
        return "needed"
    return "unused" if getattr(given, "method", None) == "extensive" else "hint"


def as_file_model(found: Instance | FileModel, given: argparse.Namespace) -> FileModel:
    """The whole model of an MPS, LP or SMPS file, with the structure that the flags name."""
    if isinstance(found, Instance):
        found = smps.flat_model(found, given.sample, given.seed)
    return with_hints(found, given)


def created(found: Creator, given: argparse.Namespace) -> Source:
    return Created("isparse", found.build, dict(given.kwarg))


def as_scenarios(found: Any, given: argparse.Namespace) -> tuple[Source, Sequence[Any]]:
    """The source of the scenarios that the file holds, and their names."""
    if isinstance(found, Creator):
        count = check_count("--scenarios", given.sample or given.scenarios, 1, MAX_SCENARIOS)
        start = 0 if given.sample is None else first_draw(given.seed, count)
        return created(found, given), found.names(count, start)
    if isinstance(found, Instance):
        if given.sample is not None:
            return files.drawing(found, given.seed)(given.sample, True)
        return files.listed(found)
    if isinstance(found, FileModel):
        # A study tells the scenarios of a whole model apart by its Pyomo components.
        file, found = with_hints(found, given), found.as_pyomo()
        hints = _components(found, file.model)
    else:
        file, hints = None, pyomo_hints(found, given)
    reading = read(found, blocks=hints["blocks"], first_stage=hints["first_stage"])
    names = tuple(one.name if file is None else one.index() for one in reading.first_variables)
    blocks = ModelScenarios(found, reading, names)
    return blocks, blocks.names


def _components(built: Any, model: Model) -> dict[str, list[Any] | None]:
    """The blocks and the first stage that `model` names, in the Pyomo model `built` from it."""
    blocks, variables = list(built.block_data_objects()), list(built.x.values())
    chosen = ("blocks", model.blocks, blocks), ("first_stage", model.first_stage, variables)
    return {name: None if at is None else [own[k] for k in at] for name, at, own in chosen}

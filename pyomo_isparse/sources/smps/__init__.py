"""SMPS instances: a core file, a TIME file and a STOCH file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.options import check_count
from pyomo_isparse.sources.filed import FileModel
from pyomo_isparse.sources.smps.arrays import Arrays
from pyomo_isparse.sources.smps.building import build_tree
from pyomo_isparse.sources.smps.instance import Instance, read_instance
from pyomo_isparse.sources.smps.stagewise import by_stage, obstacle
from pyomo_isparse.sources.smps.tree import TreeNode, multistage_tree, two_stage_tree

_FEWER = "List fewer outcomes in the STOCH file."


def read_smps(
    path: str | os.PathLike[str], sample: int | None = None, seed: int = 0, stages: bool = False
) -> Any:
    """Read an SMPS instance as a `ConcreteModel`.

    `path` is one of its three files, a stem, a folder with one instance, or a .smps list of files.

    The model has the first stage in `x` and `rows`, and a block `scenario[name]` with `y`, `rows`,
    `cost` and `probability` for each scenario. The indices are the names in the files. With more
    than two stages, each such block holds those of the next stage.

    `sample` draws that many scenarios of two stages, as a Latin hypercube. With `stages`, the
    result is not a model, but the arguments of `solve_stages`.
    Raises `FormatError`, with the file and line, if the instance is damaged or not supported.
    """
    if sample is not None:
        check_count("sample", sample, 1, MAX_SCENARIOS)
        check_seed(seed)
    instance = read_instance(Path(path))
    if not stages:
        return build(instance, sample, seed)
    if sample is not None:
        raise OptionError("read_smps takes sample or stages=True, and not both.")
    if reason := obstacle(instance):
        if instance.distribution.size <= MAX_SCENARIOS:
            remedy = "Read its tree, without stages=True."
        elif len(instance.stages.periods) == 2:
            remedy = "Draw a sample, with sample=1000 in place of stages=True."
        else:
            remedy = f"Its tree has more than {MAX_SCENARIOS:,} scenarios too. {_FEWER}"
        raise FormatError(f"{instance.path}: {reason}. {remedy}")
    return by_stage(instance)


def build(instance: Instance, sample: int | None = None, seed: int = 0) -> pyo.ConcreteModel:
    """The extensive form, of all scenarios or of a sample, as a Pyomo model."""
    return build_tree(instance.core, instance.stages, _nodes(instance, sample, seed))


def flat_model(instance: Instance, sample: int | None = None, seed: int = 0) -> FileModel:
    """The model of `build`, as arrays."""
    model = Arrays(instance).model(_nodes(instance, sample, seed))
    return FileModel(model, instance.core.name, "scenario")


def _nodes(instance: Instance, sample: int | None, seed: int) -> list[TreeNode]:
    _, core, stages, distribution = instance
    if len(stages.periods) > 2:
        if sample is not None:
            raise OptionError(
                f"{instance.path} has {len(stages.periods)} stages, and a sample needs two. Leave "
                "it out: a solve by stages draws its own paths."
            )
        large = distribution.size > MAX_SCENARIOS
        return multistage_tree(instance, _instead_of_tree(instance) if large else "")
    if sample is None:
        return two_stage_tree(core, distribution.scenarios())
    picks = distribution.picks(sample, np.random.default_rng(check_seed(seed)), stratified=True)
    drawn = [distribution.scenario(k, own, 1 / sample) for k, own in enumerate(picks)]
    return two_stage_tree(core, drawn)


def _instead_of_tree(instance: Instance) -> str:
    if reason := obstacle(instance):
        return f"Nor can it be solved stage by stage, since {reason}. {_FEWER}"
    return (
        "A solve by stages needs no tree: read_smps(path, stages=True), or `isparse solve` in one "
        "process and without --blocks, --first-stage, --checkpoint or --method extensive."
    )

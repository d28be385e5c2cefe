"""The scenarios of a two-stage SMPS instance, without a Pyomo model for any."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import FormatError
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.sources.smps.arrays import Arrays
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.stoch import Scenario
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.studies.sources import Sample, Source, plain_head
from pyomo_isparse.studies.tables import NamedProgram


class FileScenarios:
    """The scenarios of an instance, which `scenarios` gives by name. Draws are `equal`ly likely."""

    def __init__(self, arrays: Arrays, scenarios: Callable[[Any], Scenario], equal: bool) -> None:
        self._arrays, self._scenarios, self._equal = arrays, scenarios, equal
        self._columns, self._rows = sum(arrays.column_names, ()), sum(arrays.row_names, ())

    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        arrays, scenario = self._arrays, self._scenarios(name)
        problem, table = arrays.problem(scenario.values), None
        head = plain_head(
            name, problem.first, problem.offset, problem.sense, arrays.column_names[0]
        )
        (block,) = problem.blocks
        assert isinstance(block, Block)
        if named:
            program = store(joined(problem.first, [block]))
            table = NamedProgram(program, self._columns, self._rows, oriented=True)
        head = head._replace(probability=None if self._equal else scenario.probability)
        return Sample(head, [replace(block, name=str(name))], table)


def listed(instance: Instance) -> tuple[Source, list[str]]:
    """All scenarios of the instance, and their names."""
    scenarios = {one.name: one for one in instance.distribution.scenarios()}
    return FileScenarios(_arrays(instance), scenarios.__getitem__, equal=False), list(scenarios)


def drawing(instance: Instance, seed: int) -> Callable[[int, bool], tuple[Source, Sequence[Any]]]:
    """A function that draws new samples: Latin hypercubes to solve, independent ones to cost."""
    arrays, random = _arrays(instance), np.random.default_rng(check_seed(seed))

    def draw(count: int, solving: bool) -> tuple[Source, Sequence[Any]]:
        picks = instance.distribution.picks(count, random, stratified=solving)
        source = FileScenarios(
            arrays, lambda k: instance.distribution.scenario(k, picks[k], 0.0), True
        )
        return source, range(count)

    return draw


def _arrays(instance: Instance) -> Arrays:
    if len(instance.stages.periods) > 2 or instance.core.products:
        raise FormatError(
            f"{instance.path}: a study takes two stages and linear costs. Use `isparse solve`."
        )
    return Arrays(instance)

"""The scenarios of a two-stage SMPS instance, without a Pyomo model for any."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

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
from pyomo_isparse.studies.tables import Table


class _Core(NamedTuple):
    """With the names of the columns and of the rows, the first stage's first."""

    arrays: Arrays
    columns: tuple[str, ...]
    rows: tuple[str, ...]


class Listed:
    """The scenarios of an instance, which `scenarios` gives by name. Draws are `equal`ly likely."""

    def __init__(self, core: _Core, scenarios: Callable[[Any], Scenario], equal: bool) -> None:
        self._core, self._scenarios, self._equal = core, scenarios, equal

    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        (arrays, columns, rows), scenario = self._core, self._scenarios(name)
        problem, table = arrays.problem(scenario.values), None
        head = plain_head(name, problem.first, problem.offset, problem.sense, arrays.names)
        (block,) = problem.blocks
        assert isinstance(block, Block)
        if named:
            program = store(joined(problem.first, [block]))
            table = Table(program, columns, rows, oriented=True)
        head = head._replace(probability=None if self._equal else scenario.probability)
        return Sample(head, [replace(block, name=str(name))], table)


def listed(instance: Instance) -> tuple[Source, list[str]]:
    scenarios = {one.name: one for one in instance.distribution.scenarios()}
    return Listed(_core(instance), scenarios.__getitem__, equal=False), list(scenarios)


def drawing(instance: Instance, seed: int) -> Callable[[int, bool], tuple[Source, Sequence[Any]]]:
    """Each call gives a new sample: a Latin hypercube for a solve, or else independent draws."""
    core, random = _core(instance), np.random.default_rng(check_seed(seed))

    def draw(count: int, solving: bool) -> tuple[Source, Sequence[Any]]:
        picks = instance.distribution.picks(count, random, stratified=solving)
        source = Listed(core, lambda k: instance.distribution.scenario(k, picks[k], 0.0), True)
        return source, range(count)

    return draw


def _core(instance: Instance) -> _Core:
    if len(instance.stages.periods) > 2 or instance.core.products:
        raise FormatError(
            f"{instance.path}: a study takes two stages and linear costs. Use `isparse solve`."
        )
    core, stages = instance.core, instance.stages
    columns = sorted(zip(stages.columns, core.columns, strict=True), key=itemgetter(0))
    rows = sorted(
        (pair for pair in zip(stages.rows, core.rows, strict=True) if pair[1].kind != "N"),
        key=itemgetter(0),
    )
    names = (tuple(one.name for _, one in kind) for kind in (columns, rows))
    return _Core(Arrays(core, stages, instance.distribution.places()), *names)

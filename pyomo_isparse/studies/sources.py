"""Where scenarios come from. Each becomes arrays, at its full cost, as soon as it is built."""

from __future__ import annotations

import gc
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import value

from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.model.joining import Head, Store, head_of
from pyomo_isparse.model.reading import Reading
from pyomo_isparse.model.scenario import read_scenario
from pyomo_isparse.problem import Block, FunctionBlock, Problem, Program


class Sample(NamedTuple):
    """One scenario."""

    head: Head
    blocks: list[Block | FunctionBlock]

    @property
    def problem(self) -> Problem:
        return Problem(self.head.first, self.blocks, self.head.offset, self.head.sense)


class Source(Protocol):
    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        """Scenarios that are read with one `store` share their equal arrays."""


class Created:
    """The models of a scenario creator, in mpi-sppy's convention."""

    def __init__(self, caller: str, creator: Any, keywords: Mapping[str, Any] | None) -> None:
        if not callable(creator):
            raise OptionError(f"{caller} takes the scenario creator first, and then the names.")
        self.build: Callable[[Any], Any] = partial(creator, **(keywords or {}))

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        # A Pyomo model is full of cycles. While the collector is paused it stays in the youngest
        # generation, whose collection visits nothing else.
        with PauseGC():
            sample = self._read(name, store, clock)
            gc.collect(0)
        return sample

    def _read(self, name: Any, store: Store, clock: Clock) -> Sample:
        scenario = read_scenario(self.build(name), str(name), clock)
        blocks = [store(block) for block in scenario.reading.problem.blocks]
        return Sample(head_of(str(name), scenario, store), blocks)


class Kept:
    """Reads each scenario of another source only once."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._known: dict[Any, Sample] = {}

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        if name not in self._known:
            self._known[name] = self._source.read(name, store, clock)
        return self._known[name]


class Blocks:
    """The blocks of one model. They are equally likely, unless each has a `probability`."""

    def __init__(self, model: Any, reading: Reading, first_names: tuple[str, ...]) -> None:
        self._problem, self._shared = reading.problem, first_names
        self._blocks = {block.name: block for block in reading.problem.blocks}
        self.names = list(self._blocks)
        if len(self.names) < 2 or not all(isinstance(b, Block) for b in self._blocks.values()):
            raise ModelError(
                "A study needs a block with rows for each scenario, and this model has no such "
                "blocks. Name them with --blocks, or give a scenario_creator."
            )
        homes = (None if " " in name else model.find_component(name) for name in self.names)
        stated = [getattr(home, "probability", None) for home in homes]
        self.equal = any(weight is None for weight in stated)
        weights = [1 / len(stated) if self.equal else value(weight) for weight in stated]
        self._weights = dict(zip(self.names, weights, strict=True))

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        block, problem, weight = self._blocks[name], self._problem, self._weights[name]
        assert isinstance(block, Block)
        if not weight:
            raise ModelError(
                f"Block '{name}' has the probability 0, so the objective has lost its costs. "
                "Give a scenario_creator."
            )
        program = block.program
        hessian = None if program.hessian is None else program.hessian / weight
        full = replace(program, cost=program.cost / weight, hessian=hessian)
        head = plain_head(name, problem.first, problem.offset, problem.sense, self._shared)
        return Sample(head._replace(probability=weight), [replace(block, program=full)])


def plain_head(
    name: Any, first: Program, offset: float, sense: int, shared: tuple[str, ...]
) -> Head:
    """For a scenario of one block, all of whose first stage is shared."""
    columns, free = np.arange(len(shared)), np.full(len(shared), np.nan)
    return Head(str(name), b"", 1, sense, offset, first, None, shared, columns, free, ())

"""Where scenarios come from. Each becomes arrays, at its full cost, as soon as it is built."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import OptionError
from pyomo_isparse.model.joining import Head, Store, head_of
from pyomo_isparse.model.reading import Reading
from pyomo_isparse.model.scenario import read_scenario
from pyomo_isparse.problem import Block, FunctionBlock, Problem, Program


class Labels(NamedTuple):
    """The names of a scenario's block columns, and of its rows, the first stage's first."""

    columns: tuple[str, ...]
    rows: tuple[str, ...]


class Sample(NamedTuple):
    """One scenario. Without labels, its columns and rows match the others' by position."""

    head: Head
    blocks: list[Block | FunctionBlock]
    labels: Labels | None = None

    @property
    def problem(self) -> Problem:
        return Problem(self.head.first, self.blocks, self.head.offset, self.head.sense)


class Source(Protocol):
    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        """Scenarios that are read with one `store` share their equal arrays."""


class Created:
    """The models of a scenario creator, in mpi-sppy's convention."""

    def __init__(
        self, caller: str, creator: Any, keywords: Mapping[str, Any] | None, labelled: bool = False
    ) -> None:
        if not callable(creator):
            raise OptionError(f"{caller} takes the scenario creator first, and then the names.")
        self.build: Callable[[Any], Any] = partial(creator, **(keywords or {}))
        self._labelled = labelled

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        # A Pyomo model is full of cycles. While the collector is paused it stays in the youngest
        # generation, whose collection visits nothing else.
        with PauseGC():
            sample = self._read(name, store, clock)
            gc.collect(0)
        return sample

    def _read(self, name: Any, store: Store, clock: Clock) -> Sample:
        model = self.build(name)
        scenario = read_scenario(model, str(name), clock)
        reading, labels = scenario.reading, None
        blocks = [store(block) for block in reading.problem.blocks]
        if self._labelled:
            columns, rows = names_in(reading, range(len(blocks)), model)
            rows = _names(reading.first_constraints(), model) + rows
            labels = Labels(store(columns), store(rows))
        return Sample(head_of(str(name), scenario, store), blocks, labels)


class Kept:
    """Reads each scenario of another source only once."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._known: dict[Any, Sample] = {}

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        if name not in self._known:
            self._known[name] = self._source.read(name, store, clock)
        return self._known[name]


def names_in(reading: Reading, blocks: Iterable[int], home: Any) -> Labels:
    """Those of some blocks, within the Pyomo block `home`."""
    columns: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    for k in blocks:
        if isinstance(block := reading.problem.blocks[k], Block):
            variables, constraints = reading.block_variables(k), reading.block_constraints(k)
            own = _names(variables, home)
            copies = len(block.program.row_lower) - len(constraints)
            columns += own
            rows += _names(constraints, home) + own[len(own) - copies :]
    return Labels(columns, rows)


def _names(components: Iterable[Any], home: Any) -> tuple[str, ...]:
    start = "" if home.parent_block() is None else f"{home.name}."
    return tuple(component.name.removeprefix(start) for component in components)


def plain_head(
    name: Any, first: Program, offset: float, sense: int, shared: tuple[str, ...]
) -> Head:
    """For a scenario of one block, all of whose first stage is shared."""
    columns, free = np.arange(len(shared)), np.full(len(shared), np.nan)
    return Head(str(name), b"", 1, sense, offset, first, None, shared, columns, free, ())

"""Where scenarios come from. Each becomes arrays, at its full cost, as soon as it is built."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Program
from pyomo_isparse.errors import OptionError
from pyomo_isparse.sources.pyomo.scenario import read_scenario
from pyomo_isparse.structure.joining import Head, Store
from pyomo_isparse.studies.tables import NamedProgram


class Sample(NamedTuple):
    """One scenario as arrays. It has a `table` only on request, since names take time."""

    head: Head
    blocks: list[Block | FunctionBlock]
    table: NamedProgram | None = None

    @property
    def problem(self) -> Problem:
        return Problem(self.head.first, self.blocks, self.head.offset, self.head.sense)


class Source(Protocol):
    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        """Read a scenario, with a table if `named`. Those of one `store` share equal arrays."""


class Created:
    """The models of a scenario creator, in mpi-sppy's convention."""

    def __init__(self, caller: str, creator: Any, keywords: Mapping[str, Any] | None) -> None:
        if not callable(creator):
            raise OptionError(f"{caller} takes the scenario creator first, and then the names.")
        self.build: Callable[[Any], Any] = partial(creator, **(keywords or {}))

    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        # A Pyomo model is full of cycles. While the collector is paused it stays in the youngest
        # generation, whose collection visits nothing else.
        with PauseGC():
            sample = self._read(name, store, clock, named)
            gc.collect(0)
        return sample

    def _read(self, name: Any, store: Store, clock: Clock, named: bool) -> Sample:
        model = self.build(name)
        reading, head, written = read_scenario(model, str(name), store, clock, written=named)
        table = None
        if written is not None:
            names = names_in(model, written.columns), names_in(model, written.rows)
            obstacle = f"'{name}' has convex terms beyond a quadratic cost" * bool(reading.convex)
            table = NamedProgram(written.program, *names, obstacle=obstacle).stored(store)
        return Sample(head, list(map(store, reading.problem.blocks)), table)


class Kept:
    """Reads each scenario of another source only once, with its table."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._known: dict[Any, Sample] = {}

    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        if name not in self._known:
            self._known[name] = self._source.read(name, store, clock, named=True)
        return self._known[name]


def names_in(home: Any, components: Iterable[Any]) -> tuple[str, ...]:
    """The components' names within the Pyomo block `home`."""
    start = "" if home.parent_block() is None else f"{home.name}."
    return tuple(component.name.removeprefix(start) for component in components)


def plain_head(
    name: Any, first: Program, offset: float, sense: int, shared: tuple[str, ...]
) -> Head:
    """The head of a scenario that has one block, and shares all of its first stage."""
    columns, free = np.arange(len(shared)), np.full(len(shared), np.nan)
    return Head(str(name), b"", 1, sense, offset, first, None, shared, columns, free)

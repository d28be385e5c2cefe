"""Which components of one whole model belong to which scenario: by Pyomo Block, or by index."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var

from pyomo_isparse.core.problem import Ints
from pyomo_isparse.reporting.display import listing
from pyomo_isparse.sources.pyomo.reading import Reading
from pyomo_isparse.studies import chances
from pyomo_isparse.studies.sources import names_in

#: In place of a scenario's number: outside all scenarios, or common to them.
OUTSIDE = -1

_SCENARIO_SET = re.compile(r"s$|scen|omega|outcome", re.IGNORECASE)

#: The names of a component and of the Blocks around it, without their indices.
Family = tuple[str, ...]


class ByBlock:
    """Each scenario is a Pyomo Block."""

    def __init__(self, blocks: list[Any]) -> None:
        self.blocks, self.names = blocks, [block.name for block in blocks]
        #: For each scenario, the indices under which a Param may hold its probability.
        self.keys = [[b.local_name if b.index() is None else b.index()] for b in blocks]
        self.assumptions: list[str] = []
        self._known = {id(block): k for k, block in enumerate(blocks)}

    def scenarios_of(self, components: Sequence[Any]) -> Ints:
        known = self._known
        for one in components:
            if (key := id(one.parent_block())) not in known:
                around = (known[id(b)] for b in chances.ancestors(one) if id(b) in known)
                known[key] = next(around, OUTSIDE)
        return np.array([known[id(one.parent_block())] for one in components], np.int64)

    def starred(self, k: int, components: Sequence[Any]) -> list[str]:
        """The names of scenario k's components, with a star in place of the scenario."""
        return [f"*.{name}" for name in names_in(self.blocks[k], components)]


class _Grouping(NamedTuple):
    """A way to take one index for the scenario, as the `s` of `buy[s, crop]`."""

    #: The Set at that position, if it is known, and the values there.
    source: Any
    keys: list[Any]
    #: The value that each block of the solve has.
    of_blocks: list[Any]


class ByIndex:
    """Each scenario is a value of one index. It may fall into several of the solve's blocks."""

    def __init__(self, grouping: _Grouping, reading: Reading) -> None:
        source, keys, of_blocks = grouping
        self.blocks: list[Any] = [None] * len(keys)
        self.keys = [[key] for key in keys]
        self.names = list(map(str, keys))
        self.assumptions = [f"The scenarios are the indices {listing(keys)}."]
        if of_blocks == keys:
            self.names = [block.name for block in reading.problem.blocks]
        self._source, self._places = source, {key: k for k, key in enumerate(keys)}
        #: For each family, the positions in its index that can stand for the scenario.
        self._positions: dict[Family, list[int]] = {}
        for k, key in enumerate(of_blocks):
            for one in *reading.block_variables(k), *reading.block_constraints(k):
                family, index = _address(one)
                possible = self._positions.get(family, range(len(index)))
                self._positions[family] = [i for i in possible if index[i : i + 1] == (key,)]

    def scenarios_of(self, components: Sequence[Any]) -> Ints:
        found = []
        for one in components:
            family, index = _address(one)
            if family not in self._positions:
                self._positions[family] = self._declared_positions(one)
            own = [index[i] for i in self._positions[family][:1] if i < len(index)]
            found.append(self._places.get(own[0], OUTSIDE) if own else OUTSIDE)
        return np.array(found, np.int64)

    def starred(self, k: int, components: Sequence[Any]) -> list[str]:
        """The names of scenario k's components, with a star in place of the scenario."""
        names = []
        for family, index in map(_address, components):
            parts = list(map(str, index))
            parts[self._positions[family][0]] = "*"
            names.append(f"{'.'.join(family)}[{','.join(parts)}]")
        return names

    def _declared_positions(self, one: Any) -> list[int]:
        """The positions that may index the scenario, in a family that no block of the solve has.

        A mere number does not count, as it may as well number something else.
        """
        return [
            i
            for i, (part, source) in enumerate(zip(_address(one)[1], _sets(one), strict=True))
            if (source is not None and source is self._source)
            or (isinstance(part, str) and part in self._places)
        ]


Layout = ByBlock | ByIndex


def find_layout(model: Any, reading: Reading) -> Layout | None:
    """Find the Blocks or the index that tell the scenarios apart, or None if there is neither."""
    stating = chances.weighted_blocks(model)
    blocks = _with_siblings(stating if stating[1:] else _solved_blocks(model, reading))
    declared = ByBlock(blocks) if blocks else None
    # With several indices, as in `day[s, t]`, a Block may be only a part of a scenario.
    if declared and (
        stating[1:]
        or not isinstance(blocks[0].index(), tuple)
        or any(chances.of_parameters(model, declared.keys))
    ):
        return declared
    grouping = _best_grouping(model, reading)
    if declared:
        declared.assumptions = [f"Each of the {len(blocks)} Blocks counts as a scenario."]
    return ByIndex(grouping, reading) if grouping else declared


def _solved_blocks(model: Any, reading: Reading) -> list[Any]:
    """The Pyomo Blocks that the solve's blocks are or lie in, if there is one for each."""
    named, found = {block.name: block for block in model.block_data_objects()}, {}
    for k, block in enumerate(reading.problem.blocks):
        if block.name.startswith("quadratic cost of "):
            continue
        outermost = [[None, *chances.ancestors(one)][-1] for one in reading.block_variables(k)]
        home = named.get(block.name, outermost[0] if len(set(map(id, outermost))) == 1 else None)
        if home is None:
            return []
        found[id(home)] = home
    return list(found.values())


def _with_siblings(blocks: list[Any]) -> list[Any]:
    """The `blocks` and those like them, since a solve has no block without a second stage.

    The list is empty unless there are several, and they have variables.
    """

    def variables(block: Any) -> set[str]:
        return {variable.local_name for variable in block.component_objects(Var)}

    known = set(map(id, blocks))
    blocks = [
        sibling
        for block in {id(block.parent_component()): block for block in blocks}.values()
        for sibling in block.parent_component().values()
        if id(sibling) in known or (sibling.active and variables(sibling) == variables(block))
    ]
    return blocks if blocks[1:] and any(map(variables, blocks)) else []


def _best_grouping(model: Any, reading: Reading) -> _Grouping | None:
    """Choose the scenarios' index: one with probabilities, a name like theirs, or no rival."""
    blocks, ranked = reading.problem.blocks, defaultdict(list)
    for grouping in _groupings(reading):
        source, keys, of_blocks = grouping
        # Scenarios depend on much the same first stage. Products or plants each have their own.
        links = {(key, j) for key, b in zip(of_blocks, blocks, strict=True) for j in b.linking}
        if 2 * len(links) <= len(set(of_blocks)) * len({j for _, j in links}):
            continue
        weighted = any(chances.of_parameters(model, [[key] for key in keys]))
        named = source is not None and bool(_SCENARIO_SET.match(source.local_name))
        if keys[1:] and (weighted or named or set(of_blocks) == set(keys)):
            ranked[weighted, named].append(grouping)
    best = ranked[max(ranked)] if ranked else []
    return best[0] if len({tuple(one.of_blocks) for one in best}) == 1 else None


def _groupings(reading: Reading) -> list[_Grouping]:
    """A grouping for each position in a variable's index that has one value in each block."""
    count, common = len(reading.problem.blocks), []
    values: dict[tuple[Family, int], dict[int, set[Any]]] = defaultdict(lambda: defaultdict(set))
    examples = {}
    for k in range(count):
        indices = []
        for one in reading.block_variables(k):
            family, index = _address(one)
            examples[family] = one
            indices.append(set(index))
            for i, part in enumerate(index):
                values[family, i][k].add(part)
        common.append(set.intersection(*indices) if indices else set())
    found = []
    for (family, i), by_block in values.items():
        seen = set().union(*by_block.values())
        own = [by_block.get(k) or common[k] & seen for k in range(count)]
        if all(len(parts) == 1 for parts in own):
            of_blocks, example = [min(parts) for parts in own], examples[family]
            declared = (_address(one)[1][i] for one in example.parent_component().values())
            keys = list(dict.fromkeys([*of_blocks, *declared]))
            found.append(_Grouping(_sets(example)[i], keys, of_blocks))
    return found


def _address(component: Any) -> tuple[Family, tuple[Any, ...]]:
    """The family, and all indices from the outermost Block's to the component's own."""
    family: list[str] = []
    index: list[Any] = []
    for part in reversed([component, *chances.ancestors(component)]):
        family.append(part.parent_component().local_name)
        index += _parts(part.index())
    return tuple(family), tuple(index)


def _sets(component: Any) -> list[Any]:
    """For each position in the component's address: the Set that it runs over, or None."""
    found: list[Any] = []
    for part in reversed([component, *chances.ancestors(component)]):
        width = len(_parts(part.index()))
        sets = list(part.parent_component().index_set().subsets()) if width else []
        found += sets if len(sets) == width else [None] * width
    return found


def _parts(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else () if index is None else (index,)

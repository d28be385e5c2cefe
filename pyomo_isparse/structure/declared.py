"""Makes blocks out of the blocks that the model declares.

A unit is a declared block, with all that is nested in it, which is meant to become one block.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_isparse.core.model import ROOT, first_few
from pyomo_isparse.core.problem import Flags, Ints
from pyomo_isparse.structure.extensive import Extensive
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition, compact

#: In place of a unit: more than one.
SEVERAL = -2
#: The deepest nesting at which units are sought.
DEEPEST = 6


def levels(extensive: Extensive) -> Iterator[list[int]]:
    """The choices of units, outermost first: the blocks at one depth and the leaves above it."""
    nesting = extensive.nesting
    count = len(nesting.labels)
    filled = np.zeros(count, dtype=bool)
    filled[nesting.row_homes] = filled[nesting.column_homes] = True
    children: list[list[int]] = [[] for _ in range(count)]
    for position in range(count - 1, ROOT, -1):
        if filled[position]:
            filled[nesting.parents[position]] = True
            children[nesting.parents[position]].append(position)
    units = [ROOT]
    for _ in range(DEEPEST):
        if not any(children[unit] for unit in units):
            return
        units = [inner for unit in units for inner in children[unit][::-1] or [unit]]
        yield units


class DeclaredBlocks:
    """Splits the columns by the units at the given positions of the model's nesting."""

    def __init__(
        self, positions: Sequence[int], extensive: Extensive, incidence: Incidence
    ) -> None:
        nesting = extensive.nesting
        self._blocks = [nesting.labels[position] for position in positions]
        self._siblings = [nesting.siblings[position] for position in positions]
        self._extensive = extensive
        self._incidence = incidence
        unit_of = np.full(len(nesting.labels), FIRST)
        unit_of[list(positions)] = np.arange(len(positions))
        for position, parent in enumerate(nesting.parents):
            if unit_of[position] == FIRST:
                unit_of[position] = unit_of[parent]
        self._column_units = unit_of[nesting.column_homes]
        self._row_units = np.full(incidence.num_rows, FIRST)
        self._row_units[: incidence.num_real_rows] = unit_of[nesting.row_homes]

    def drop_first_stage_units(self) -> None:
        """Stop counting as units the blocks that hold a part of the first stage."""
        dropped = [*self._lenders(), *self._stray_integer_units()]
        for units in (self._column_units, self._row_units):
            units[np.isin(units, dropped)] = FIRST

    def _stray_integer_units(self) -> list[int]:
        """Single blocks with integer columns among indexed ones, as transformations add them."""
        indexed = [size > 0 for size in self._siblings]
        if 2 * sum(indexed) <= len(indexed):
            return []
        units = np.unique(self._column_units[self._incidence.integer]).tolist()
        return [unit for unit in units if unit != FIRST and not indexed[unit]]

    def _lenders(self) -> Iterator[int]:
        """The blocks that declare the variables which most others use."""
        count = len(self._blocks)
        homes = self._column_units[self._incidence.columns]
        users = self._row_units[self._incidence.rows]
        lent = (homes != users) & (homes != FIRST) & (users != FIRST)
        borrowers = np.bincount(np.unique(homes[lent] * count + users[lent]) // count)
        private = ~self._incidence.marked(self._incidence.columns[lent])
        sizes = np.bincount(self._column_units[private] + 1, minlength=count + 1)[1:]
        for unit in np.flatnonzero((borrowers > 0) & (2 * borrowers >= count - 1)):
            # A scenario may lend its variables to the rest; it then has others like it.
            siblings = self._siblings[unit]
            if count == 2 or (siblings < 3 and np.count_nonzero(sizes == sizes[unit]) < count - 1):
                yield int(unit)

    def partition(self, first: Flags, *, complete: bool) -> Partition:
        """The blocks, with `first` in the first stage; `complete` if the user listed it whole."""
        incidence = self._incidence
        owners = self._owners(first, complete)
        entries = owners[incidence.columns]
        row_units = _sole(incidence.rows, entries, incidence.num_rows)
        # A row also couples when it sits in one unit and holds another unit's variables.
        strangers = (self._row_units != FIRST) & (row_units != FIRST)
        coupling = (row_units == SEVERAL) | (strangers & (row_units != self._row_units))
        if not coupling.any():
            return self._named(owners, owners, [])
        rows, columns = (
            part[coupling[incidence.rows] & (entries != FIRST)]
            for part in (incidence.rows, incidence.columns)
        )
        options = [
            self._uncoupled(owners, rows, columns, merged)
            for merged in self._merges(rows, columns, owners)
        ]
        return max(options, key=incidence.score)

    def _owners(self, first: Flags, complete: bool) -> Ints:
        """The unit that each column belongs to, before coupling rows are dealt with."""
        incidence = self._incidence
        rows, columns = incidence.rows, incidence.columns
        owners = np.where(first, FIRST, self._column_units)
        outer = (owners == FIRST) & ~first
        if not outer.any():
            return owners
        # A row outside the units counts as part of the one unit whose variables it holds.
        row_units = self._row_units
        loose = (row_units == FIRST)[rows]
        adopted = _sole(rows[loose], owners[columns[loose]], incidence.num_rows)
        row_units = np.where(row_units == FIRST, np.maximum(adopted, FIRST), row_units)
        users = _sole(columns, row_units[rows], incidence.num_columns)
        private = outer & (users >= 0)
        if not complete:
            real = rows < incidence.num_real_rows
            private &= ~incidence.marked(columns[real & (row_units == FIRST)[rows]])
            private &= self._looks_like_recourse(users, private)
        return np.where(private, users, owners)

    def _looks_like_recourse(self, users: Ints, private: Flags) -> Flags:
        """Of the outer columns that one unit uses, those that were not meant as a first stage."""
        families, integer = self._incidence.families, self._incidence.integer
        size = int(families.max()) + 1
        spread = _sole(families[private], users[private], size)[families] == SEVERAL
        shared = np.isin(families, families[users == SEVERAL])
        several = len(np.unique(self._row_units[self._row_units != FIRST])) > 1
        return np.where(integer, spread & ~shared, several)

    def _merges(self, rows: Ints, columns: Ints, owners: Ints) -> Iterator[Flags]:
        """Choices of the entries of coupling rows to settle by merging: none, local ones, all."""
        count = len(self._blocks)
        yield np.zeros(len(rows), dtype=bool)
        spans = np.bincount(np.unique(rows * count + owners[columns]) // count)[rows]
        users = self._row_units[rows] + 1
        reach = np.bincount(np.unique(columns * (count + 1) + users) // (count + 1))[columns]
        yield (np.maximum(spans, reach) <= max(2, count // 4)) & ~self._incidence.binary[columns]
        yield np.ones(len(rows), dtype=bool)

    def _uncoupled(self, owners: Ints, rows: Ints, columns: Ints, merged: Flags) -> Partition:
        """Merge units along the `merged` entries, and promote the other entries' columns."""
        foreign = owners[columns] != self._row_units[rows]
        promoted = np.unique(columns[foreign & ~merged])
        remaining = owners.copy()
        remaining[promoted] = FIRST
        tying = remaining[columns] != FIRST
        count = len(self._blocks)
        # Nodes are the units and then the rows. A row is tied to the unit that it sits in.
        homed = np.unique(rows[tying & (self._row_units[rows] != FIRST)])
        groups = connect(
            np.concatenate([owners[columns[tying]], self._row_units[homed]]),
            count + np.concatenate([rows[tying], homed]),
            count + self._incidence.num_rows,
        )[:count]
        notes = []
        if len(promoted):
            variables = first_few(self._extensive.variables, promoted)
            notes.append(f"Moved to the first stage, as several blocks share them: {variables}.")
        joined = np.flatnonzero(np.bincount(groups)[groups] > 1)
        if len(joined):
            notes.append(f"Merged blocks that are coupled: {first_few(self._blocks, joined)}.")
        return self._named(np.where(remaining == FIRST, FIRST, groups[remaining]), remaining, notes)

    def _named(self, groups: Ints, owners: Ints, notes: list[str]) -> Partition:
        labels = compact(groups)
        label_of = np.full(len(self._blocks) + 1, FIRST)
        label_of[owners] = labels
        members: dict[int, list[Any]] = {}
        for block, label in zip(self._blocks, label_of.tolist(), strict=False):
            if label != FIRST:
                members.setdefault(label, []).append(block)
        names = [
            str(blocks[0]) + (f" (merged with {len(blocks) - 1} more)" if len(blocks) > 1 else "")
            for _, blocks in sorted(members.items())
        ]
        return Partition(labels, names, notes)


def _sole(keys: Ints, units: Ints, size: int) -> Ints:
    """For each key, the one unit listed with it: FIRST if there is none, or SEVERAL."""
    listed = units != FIRST
    keys, units = keys[listed], units[listed]
    sole = np.full(size, FIRST)
    sole[keys] = units
    sole[keys[sole[keys] != units]] = SEVERAL
    return sole

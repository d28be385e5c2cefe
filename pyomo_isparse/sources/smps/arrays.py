"""The core as arrays, into which the values of a scenario or a node go at little cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.model import ROOT, Model, Nesting, round_inward
from pyomo_isparse.core.problem import Block, Floats, Ints, Problem, Program
from pyomo_isparse.sources.smps.instance import Instance
from pyomo_isparse.sources.smps.places import Place
from pyomo_isparse.sources.smps.tree import TreeNode, keeps_zeros
from pyomo_isparse.structure.incidence import FIRST
from pyomo_isparse.structure.slicing import Slicer


class _StageParts(NamedTuple):
    """The core's columns, rows and entries that belong to one stage."""

    columns: Ints
    rows: Ints
    entries: Ints


class _Numbers(NamedTuple):
    """A stage's numbers, with a line for each of some nodes. An absent entry is NaN."""

    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    entries: Floats


class Arrays:
    """All numbers of the core lie in one vector, in which each random place has a position."""

    def __init__(self, instance: Instance) -> None:
        _, core, stages, distribution = instance
        self._core, self._sense, random = core, -1 if core.maximise else 1, distribution.places()
        entries = {(p.row, p.column): np.nan for p in random if p.part == "entry"}
        entries |= {(i, j): a for i, row in enumerate(core.rows) for j, a in row.entries.items()}
        pattern = sorted(pair for pair in entries if pair[0] != core.objective)
        self._rows, self._columns = np.array(pattern, np.int64).reshape(-1, 2).T
        costs = core.rows[core.objective].entries
        parts = {
            "cost": [costs.get(j, 0.0) for j in range(len(core.columns))],
            "lower": [column.lower for column in core.columns],
            "upper": [column.upper for column in core.columns],
            "rhs": [row.rhs for row in core.rows],
            "range": [np.nan if row.range is None else row.range for row in core.rows],
            "entry": [entries[pair] for pair in pattern],
        }
        self._vector = np.concatenate([np.array(part, float) for part in parts.values()])
        self._starts = dict(zip(parts, np.cumsum([0, *map(len, parts.values())]), strict=False))
        slots = {pair: slot for slot, pair in enumerate(pattern)}
        self._positions = {place: self._position(place, slots) for place in random}

        self._integer = np.array([column.integer for column in core.columns], bool)
        self._kinds = np.array([row.kind for row in core.rows])
        self._column_stages = np.array(stages.columns)
        row_stages = np.where(self._kinds == "N", -1, stages.rows)
        owners = self._column_stages, row_stages, row_stages[self._rows]
        self._stages = [
            _StageParts(*(np.flatnonzero(owner == stage) for owner in owners))
            for stage in stages.periods.values()
        ]
        #: The position of each column and each row within its stage.
        self._column_ranks, self._row_ranks = (np.zeros(len(o), np.int64) for o in owners[:2])
        for columns, rows, _ in self._stages:
            self._column_ranks[columns] = np.arange(len(columns))
            self._row_ranks[rows] = np.arange(len(rows))
        #: The names of each stage's columns, and of its rows.
        self.column_names = [tuple(core.columns[j].name for j in s.columns) for s in self._stages]
        self.row_names = [tuple(core.rows[i].name for i in s.rows) for s in self._stages]
        #: The random positions, but for those of second-stage sides and of the constant.
        self._others = [
            at
            for (part, row, _), at in self._positions.items()
            if part not in ("rhs", "range") or row_stages[row] == 0
        ]
        self._plain: tuple[Program, Block] | None = None

    def _position(self, place: Place, slots: Mapping[tuple, int]) -> int:
        part, row, column = place
        if part == "entry" and row != self._core.objective:
            return self._starts[part] + slots[row, column]
        return self._starts["cost" if part == "entry" else part] + (
            row if column is None else column
        )

    def _filled(self, values: Mapping[Place, float]) -> Floats:
        vector = self._vector.copy()
        vector[list(map(self._positions.__getitem__, values))] = list(values.values())
        return vector

    def _offset(self, vector: Floats) -> float:
        return -self._sense * float(vector[self._starts["rhs"] + self._core.objective])

    def _numbers(self, stage: int, values: Sequence[Mapping[Place, float]]) -> _Numbers:
        columns, rows, entries = self._stages[stage]
        chosen = columns, columns, columns, rows, rows, entries
        wanted = [start + own for start, own in zip(self._starts.values(), chosen, strict=True)]
        positions = np.concatenate(wanted)
        table = np.array([self._filled(own)[positions] for own in values])
        ends = np.cumsum([len(own) for own in wanted[:-1]])
        cost, lower, upper, rhs, ranges, found = np.split(table, ends, axis=1)
        return _Numbers(cost, lower, upper, *_sides(self._kinds[rows], rhs, ranges), found)

    def problem(self, values: Mapping[Place, float]) -> Problem:
        """One scenario of two stages, at its full cost. It shares what it does not change."""
        vector = self._filled(values)
        if np.array_equal(vector[self._others], self._vector[self._others], equal_nan=True):
            first, block = self._plain = self._plain or self._two_stages({})
            rows, starts = self._stages[1].rows, self._starts
            lower, upper = _sides(
                self._kinds[rows], vector[starts["rhs"] + rows], vector[starts["range"] + rows]
            )
            block = replace(block, program=replace(block.program, row_lower=lower, row_upper=upper))
        else:
            first, block = self._two_stages(values)
        return Problem(first, [block], self._offset(vector), self._sense)

    def _two_stages(self, values: Mapping[Place, float]) -> tuple[Program, Block]:
        model = self.model([TreeNode("", ROOT, stage, 1.0, values) for stage in (0, 1)])
        whole, nesting = model.program, model.declared_blocks()
        whole.matrix.eliminate_zeros()
        lower, upper = round_inward(whole.lower, whole.upper, whole.integer)
        labels = nesting.column_homes + FIRST, nesting.row_homes + FIRST
        slicer = Slicer(replace(whole, lower=lower, upper=upper), *labels, 1)
        return slicer.first(), slicer.piece(0, "").block

    def model(self, nodes: Sequence[TreeNode]) -> Model:
        """The extensive form: each node has its stage's columns and rows, with the core's names."""
        stages, parents = (
            np.array([getattr(n, key) for n in nodes]) for key in ("stage", "parent")
        )
        widths, heights = (
            np.array([len(own) for own in names])[stages]
            for names in (self.column_names, self.row_names)
        )
        column_starts, row_starts = (np.append(0, np.cumsum(n)) for n in (widths, heights))
        # For each node and each stage up to its own, the first column of its ancestor there.
        starts = np.zeros((len(nodes), len(self._stages)), np.int64)
        vectors, entries, products = [], [], []
        for stage, (columns, _, slots) in enumerate(self._stages):
            own = np.flatnonzero(stages == stage)
            starts[own] = starts[parents[own]]
            starts[own, stage] = column_starts[own]
            weights = self._sense * np.array([[nodes[k].chance] for k in own.tolist()])
            numbers = self._numbers(stage, [nodes[k].values for k in own.tolist()])
            integer = np.broadcast_to(self._integer[columns], numbers.cost.shape)
            vectors.append((weights * numbers.cost, *numbers[1:3], integer, *numbers[3:5]))
            stored = ~np.isnan(numbers.entries)
            if not keeps_zeros(stage, len(self._stages)):
                stored &= numbers.entries != 0
            rows = row_starts[own, None] + self._row_ranks[self._rows[slots]]
            placed = self._placed(self._columns[slots], starts[own])
            entries.append((numbers.entries[stored], rows[stored], placed[stored]))
            products.append(self._products(stage, starts[own], weights))
        cost, lower, upper, integer, row_lower, row_upper = _joined(vectors)
        matrix, half = (
            _matrix(entries, row_starts[-1], len(cost)),
            _matrix(products, *[len(cost)] * 2),
        )
        hessian = half + half.T if half.nnz else None
        homes = [np.repeat(np.arange(len(nodes)), counts) for counts in (widths, heights)]
        siblings = np.append(0, np.bincount(parents[1:])[parents[1:]]).tolist()
        return Model(
            Program(cost, lower, upper, integer, matrix, row_lower, row_upper, hessian),
            list(chain.from_iterable(self.column_names[node.stage] for node in nodes)),
            list(chain.from_iterable(self.row_names[node.stage] for node in nodes)),
            self._offset(self._filled(nodes[ROOT].values)),
            self._sense,
            families=homes[0],
            nesting=Nesting([node.name for node in nodes], parents.tolist(), siblings, *homes),
        )

    def _placed(self, columns: Ints, starts: Ints) -> Ints:
        """Where some of the core's `columns` lie, for each node that has a line in `starts`."""
        return starts[:, self._column_stages[columns]] + self._column_ranks[columns]

    def _products(self, stage: int, starts: Ints, weights: Floats) -> tuple[Floats, Ints, Ints]:
        """The coefficient and the two columns of each quadratic term of a stage's nodes."""
        pairs = np.array(list(self._core.products), np.int64).reshape(-1, 2)
        own = self._column_stages[pairs].max(axis=1) == stage
        values = weights * np.array(list(self._core.products.values()))[own]
        return values, self._placed(pairs[own, 0], starts), self._placed(pairs[own, 1], starts)


def _sides(kinds: np.ndarray, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """`Row.sides` for arrays of L, G and E rows. An absent range is NaN."""
    with np.errstate(invalid="ignore"):
        other = np.where(np.isnan(ranges), rhs, rhs + ranges)
        below = np.where(np.isfinite(ranges), rhs - np.abs(ranges), -np.inf)
        above = np.where(np.isfinite(ranges), rhs + np.abs(ranges), np.inf)
    equation = kinds == "E"
    return (
        np.where(equation, np.minimum(rhs, other), np.where(kinds == "G", rhs, below)),
        np.where(equation, np.maximum(rhs, other), np.where(kinds == "L", rhs, above)),
    )


def _joined(stages: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Each stage gives the same kinds of array. The result has one flat array of each kind."""
    return [np.concatenate(kind, axis=None) for kind in zip(*stages, strict=True)]


def _matrix(stages: Sequence[tuple[Floats, Ints, Ints]], height: int, width: int) -> csr_array:
    values, rows, columns = _joined(stages)
    return csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (height, width))

"""A model from an MPS, LP or SMPS file, and the two kinds of name that its parts have.

Flags and answers use the file's own names, as `wet/buy`. The log and messages use those that the
parts have in Pyomo, as `scenario[wet].y[buy]`, so that they agree with `read_smps`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component_namer import index_repr

from pyomo_isparse.core.model import ROOT, LazyLabels, Model, Nesting
from pyomo_isparse.reductions.widening import only_rows
from pyomo_isparse.sources.listing import Column, Row, add_rows, add_variables, objective_terms


class _Between(Row):
    """A row whose two sides are known as they are: `rhs` is the lower, and `range` the upper."""

    def sides(self) -> tuple[float, float]:
        assert self.range is not None
        return self.rhs, self.range


class FileModel(NamedTuple):
    """The labels of `model` are the bare names in the file."""

    model: Model
    name: str
    #: What Pyomo calls the family of blocks: "scenario", or "block" for those of a .dec file.
    family: str

    @property
    def nesting(self) -> Nesting:
        return self.model.declared_blocks()

    def block_names(self) -> list[str]:
        """The file's name of each block but the root, after those of the blocks around it."""
        return [path[:-1] for path in self._paths("{}/".format)[1:]]

    def block_families(self) -> list[str]:
        """Pyomo's name of the indexed Block that each block but the root belongs to."""
        paths = self._pyomo_paths()
        return [paths[parent] + self.family for parent in self.nesting.parents[1:]]

    def column_names(self) -> list[str]:
        paths, homes = self._paths("{}/".format), self.nesting.column_homes.tolist()
        return [paths[home] + name for home, name in zip(homes, self.model.columns, strict=True)]

    def for_solving(self) -> Model:
        """The model with Pyomo's names, and with the rows that limit something, block by block."""
        paths, nesting, program = self._pyomo_paths(), self.nesting, self.model.program
        rows = np.flatnonzero((program.row_lower > -np.inf) | (program.row_upper < np.inf))
        rows = rows[np.argsort(nesting.row_homes[rows], kind="stable")]
        if not np.array_equal(rows, np.arange(len(program.row_lower))):
            program = only_rows(program, rows)

        def column(at: int) -> str:
            home = nesting.column_homes[at]
            return (
                f"{paths[home]}{'x' if home == ROOT else 'y'}{index_repr(self.model.columns[at])}"
            )

        def row(at: int) -> str:
            return (
                f"{paths[nesting.row_homes[rows[at]]]}rows{index_repr(self.model.rows[rows[at]])}"
            )

        labels = [path[:-1] for path in paths]
        return replace(
            self.model,
            program=program,
            columns=LazyLabels(len(program.cost), column),
            rows=LazyLabels(len(rows), row),
            nesting=nesting._replace(labels=labels, row_homes=nesting.row_homes[rows]),
        )

    def as_pyomo(self) -> pyo.ConcreteModel:
        """An MPS or LP file's model, with `x`, `rows`, `objective` and any `block[number].rows`."""
        given, program, nesting = self.model, self.model.program, self.nesting
        model, matrix = pyo.ConcreteModel(name=self.name), program.matrix.tolil()
        domains = program.lower.tolist(), program.upper.tolist(), program.integer.tolist()
        rows: list[list[Row]] = [[] for _ in nesting.labels]
        for at, home in enumerate(nesting.row_homes.tolist()):
            entries = dict(zip(matrix.rows[at], matrix.data[at], strict=True))
            sides = float(program.row_lower[at]), float(program.row_upper[at])
            rows[home].append(_Between(given.rows[at], "", entries, *sides))
        costs = {j: given.sense * cost for j, cost in enumerate(program.cost.tolist()) if cost}
        products = {(i, j): given.sense * factor for factor, i, j in given.products()}
        with PauseGC():
            columns = list(map(Column, given.columns, *domains))
            variables = dict(enumerate(add_variables(model, "x", columns)))
            if rows[1:]:
                model.block = pyo.Block(nesting.labels[1:])
            for block, own in zip(model.block_data_objects(), rows, strict=True):
                add_rows(block, own, variables)
            cost = Row("", "N", costs, -given.sense * given.offset)
            sense = pyo.minimize if given.sense > 0 else pyo.maximize
            model.objective = pyo.Objective(
                expr=objective_terms(cost, products, variables), sense=sense
            )
        return model

    def _pyomo_paths(self) -> list[str]:
        return self._paths(lambda label: f"{self.family}{index_repr(label)}.")

    def _paths(self, step: Callable[[Any], str]) -> list[str]:
        """For each block, the `step` of each label on the way from the root to it, joined."""
        paths, nesting = [""], self.nesting
        for label, parent in zip(nesting.labels[1:], nesting.parents[1:], strict=True):
            paths.append(paths[parent] + step(label))
        return paths

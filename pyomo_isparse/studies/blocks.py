"""One whole model as scenarios: its Pyomo Blocks, an index, or else the blocks of its matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Problem
from pyomo_isparse.errors import ModelError
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.sources.pyomo.reading import Reading
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.studies import chances
from pyomo_isparse.studies.carving import Carving
from pyomo_isparse.studies.layouts import find_layout
from pyomo_isparse.studies.matching import matched_names
from pyomo_isparse.studies.sources import Sample, plain_head
from pyomo_isparse.studies.tables import NamedProgram, as_problem

_SHARED = (
    "A constant or a first-stage cost counts for all scenarios alike, unless it stands in an "
    "Expression or Objective of one scenario, or on that scenario's copy of the variable."
)
_FLAT = (
    "Each of the {} blocks of the matrix counts as a scenario; if one has several, give it a Pyomo "
    "Block. A constant, a first-stage cost and a row without second-stage variables count for all "
    "scenarios alike."
)
_BY_POSITION = "The blocks' variables and rows are matched by their order."


class ModelScenarios:
    """The scenarios of a model, with the probabilities that it states, or else equal ones."""

    def __init__(self, model: Any, reading: Reading, first_names: tuple[str, ...]) -> None:
        self._reading, self._shared, problem = reading, first_names, reading.problem
        for owner in reading.convex.owners if reading.convex else ():
            raise ModelError(
                f"A study cannot share out the nonlinear '{owner.label}' among the scenarios of "
                "one whole model. Give a scenario_creator."
            )
        blocks = [block for block in problem.blocks if isinstance(block, Block)]
        self._carving, layout, every = None, find_layout(model, reading), range(len(blocks))
        with_rows = len(blocks) > 1 and all(map(reading.block_constraints, every))
        if len(blocks) < len(problem.blocks) or not (layout or with_rows):
            raise ModelError(
                "A study needs a block with rows for each scenario, and this model has no such "
                "blocks. Name them with --blocks, or give a scenario_creator."
            )
        if layout:
            labels = dict(zip(map(id, reading.first_variables), first_names, strict=True))
            self._carving = carving = Carving(model, layout, reading, labels)
            self._shared, self.names = carving.shared, layout.names
            homes, keys = layout.blocks, layout.keys
            factors, costs = carving.factors, carving.own_costs()
            assumed = layout.assumptions + carving.assumptions
            assumed += [] if hasattr(homes[0], "_mpisppy_probability") else [_SHARED]
        else:
            self.names, homes = [block.name for block in blocks], [None] * len(blocks)
            keys = [_common_indices(reading.block_variables(k)) for k in every]
            factors, costs = [], [block.program.cost for block in blocks]
            self._columns, loose = matched_names([reading.block_variables(k) for k in every])
            self._rows, unsure = matched_names([reading.block_constraints(k) for k in every])
            assumed = [_FLAT.format(len(blocks))] + [_BY_POSITION] * (loose or unsure)
        if (weights := chances.of_blocks(homes)) is None:
            weights, source, _ = chances.guessed(model, homes, keys, factors, costs)
            assumed.insert(0, source)
        self._places = {name: (k, weights[k]) for k, name in enumerate(self.names)}
        self._assumed = tuple(assumed)

    def read(self, name: Any, store: Store, clock: Clock, named: bool = False) -> Sample:
        (k, weight), sense = self._places[name], self._reading.problem.sense
        if not weight:
            raise ModelError(
                f"Block '{name}' has the probability 0, so the objective has lost its costs. "
                "Give a scenario_creator."
            )
        if self._carving is None:
            table, problem = self._from_matrix(k, weight)
        else:
            table, offset = self._carving.scenario(k, weight)
            problem = as_problem(table.program, len(self._shared), name)
            problem = replace(problem, offset=problem.offset + offset)
        head = plain_head(name, store(problem.first), problem.offset, sense, self._shared)._replace(
            probability=weight, num_blocks=len(problem.blocks), assumptions=self._assumed
        )
        return Sample(
            head, list(map(store, problem.blocks)), table.stored(store) if named else None
        )

    def _from_matrix(self, k: int, weight: float) -> tuple[NamedProgram, Problem]:
        """Block k with the first stage, at its full cost."""
        reading, problem = self._reading, self._reading.problem
        block = problem.blocks[k]
        assert isinstance(block, Block)
        own = block.program
        hessian = None if own.hessian is None else own.hessian / weight
        block = replace(block, program=replace(own, cost=own.cost / weight, hessian=hessian))
        columns, rows = self._columns[k], self._rows[k]
        rows += tuple(f"link {i + 1}" for i in range(len(own.row_lower) - len(rows)))
        outer = tuple(row.name for row in reading.first_constraints())
        table = NamedProgram(joined(problem.first, [block]), self._shared + columns, outer + rows)
        return table, replace(problem, blocks=[block])


def _common_indices(variables: list[Any]) -> list[Any]:
    """The indices that all of `variables` have, of which one may name their scenario."""
    indices = (variable.index() for variable in variables)
    parts = [set(index) if isinstance(index, tuple) else {index} for index in indices]
    return list(set.intersection(*parts) - {None}) if parts else []

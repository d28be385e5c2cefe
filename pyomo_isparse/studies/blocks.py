"""One whole model as scenarios: its Pyomo Blocks, or else the blocks of its matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.core import Var

from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import ModelError
from pyomo_isparse.model.joining import Store
from pyomo_isparse.model.reading import Reading
from pyomo_isparse.problem import Block, FunctionBlock, Problem
from pyomo_isparse.studies import chances
from pyomo_isparse.studies.carving import Carving
from pyomo_isparse.studies.matching import matched_names
from pyomo_isparse.studies.sources import Sample, plain_head
from pyomo_isparse.studies.tables import Table, as_problem, as_program

_EQUAL = "The blocks have no `probability`, so they count as equally likely scenarios."
_FACTORS = "The factors of the blocks' costs in the objective count as their probabilities."
_SHARED = (
    "A constant or a first-stage cost counts for all scenarios alike, unless it stands in an "
    "Expression or Objective of a scenario's Block, or on that Block's copy of the variable."
)
_FLAT = (
    "The scenarios are the blocks of the matrix. A constant, a first-stage cost and a row without "
    "second-stage variables count for all of them alike."
)
_BY_POSITION = "The blocks' variables and rows are matched by their order."


class Blocks:
    """The scenarios of a model, with the probabilities that it states, or else equal ones."""

    def __init__(self, model: Any, reading: Reading, first_names: tuple[str, ...]) -> None:
        self._reading, self._shared, problem = reading, first_names, reading.problem
        self._carving, homes = None, _homes(model, reading)
        formulas = any(isinstance(block, FunctionBlock) for block in problem.blocks)
        every = range(len(problem.blocks))
        if formulas or not (homes or (every[1:] and all(map(reading.block_constraints, every)))):
            raise ModelError(
                "A study needs a block with rows for each scenario, and this model has no such "
                "blocks. Name them with --blocks, or give a scenario_creator."
            )
        if homes:
            labels = dict(zip(map(id, reading.first_variables), first_names, strict=True))
            self._carving = Carving(model, homes, reading, labels)
            self._shared, self.names = self._carving.shared, [home.name for home in homes]
            keys = [[home.index()] for home in homes]
            assumed = [] if hasattr(homes[0], "_mpisppy_probability") else [_SHARED]
        else:
            self.names = [block.name for block in problem.blocks]
            homes = [None if " " in name else model.find_component(name) for name in self.names]
            keys, assumed = [_common_indices(reading.block_variables(k)) for k in every], [_FLAT]
            self._columns, loose = matched_names([reading.block_variables(k) for k in every])
            self._rows, unsure = matched_names([reading.block_constraints(k) for k in every])
            assumed += [_BY_POSITION] if loose or unsure else []
        weights = chances.of_blocks(homes) or chances.of_parameter(model, keys)
        if weights is None and self._carving is not None:
            weights = chances.as_distribution(self._carving.factors)
            assumed += [] if weights is None else [_FACTORS if len(set(weights)) > 1 else _EQUAL]
        if weights is None:
            weights, assumed = [1 / len(self.names)] * len(self.names), [_EQUAL, *assumed]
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

    def _from_matrix(self, k: int, weight: float) -> tuple[Table, Problem]:
        reading, problem = self._reading, self._reading.problem
        block = problem.blocks[k]
        assert isinstance(block, Block)
        own = block.program
        hessian = None if own.hessian is None else own.hessian / weight
        block = replace(block, program=replace(own, cost=own.cost / weight, hessian=hessian))
        columns, rows = self._columns[k], self._rows[k]
        rows += tuple(f"link {i + 1}" for i in range(len(own.row_lower) - len(rows)))
        outer = tuple(row.name for row in reading.first_constraints())
        table = Table(as_program(problem.first, block), self._shared + columns, outer + rows)
        return table, replace(problem, blocks=[block])


def _homes(model: Any, reading: Reading) -> list[Any]:
    """The Blocks that are scenarios, if there are several and they have variables of their own."""
    homes = chances.weighted_blocks(model)
    if len(homes) < 2:
        found = [
            _home(model, block.name, reading.block_variables(k))
            for k, block in enumerate(reading.problem.blocks)
            if not block.name.startswith("quadratic cost of ")
        ]
        if any(home is None for home in found):
            return []
        homes = list({id(home): home for home in found}.values())
    # A solve has no block for a scenario without a second stage.
    kinds = {id(home.parent_component()): home for home in homes}
    known = set(map(id, homes))
    homes = [
        sibling
        for home in kinds.values()
        for sibling in home.parent_component().values()
        if id(sibling) in known or (sibling.active and _layout(sibling) == _layout(home))
    ]
    return homes if homes[1:] and any(map(_layout, homes)) else []


def _home(model: Any, name: str, variables: list[Any]) -> Any:
    """The Block of that name, or else the outermost one that holds all of `variables`."""
    if not name.startswith("block of "):
        return model.find_component(name)
    outermost = [[None, *chances.ancestors(variable)][-1] for variable in variables]
    return outermost[0] if len(set(map(id, outermost))) == 1 else None


def _layout(block: Any) -> set[str]:
    return {variable.local_name for variable in block.component_objects(Var)}


def _common_indices(variables: list[Any]) -> list[Any]:
    """The indices that all of `variables` have, of which one may name their scenario."""
    indices = (variable.index() for variable in variables)
    parts = [set(index) if isinstance(index, tuple) else {index} for index in indices]
    return list(set.intersection(*parts) - {None}) if parts else []

"""The blocks of one model, as scenarios."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Expression, Objective, Var
from pyomo.core.expr import replace_expressions, value
from pyomo.repn import generate_standard_repn

from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import ModelError
from pyomo_isparse.model.joining import Store
from pyomo_isparse.model.reading import Reading
from pyomo_isparse.problem import Block, Floats
from pyomo_isparse.studies.sources import Labels, Sample, names_in, plain_head

_EQUAL = "The blocks have no `probability`, so they count as equally likely scenarios."
_SHARED = (
    "A constant or a first-stage cost counts for all scenarios alike, unless it stands in an "
    "Expression or Objective of a scenario's Block, or on that Block's copy of the variable."
)


class Blocks:
    """They are equally likely, unless each has a `probability`."""

    def __init__(self, model: Any, reading: Reading, first_names: tuple[str, ...]) -> None:
        self._reading, self._shared, problem = reading, first_names, reading.problem
        self._places = {block.name: k for k, block in enumerate(problem.blocks)}
        self.names = list(self._places)
        if len(self.names) < 2 or not all(isinstance(b, Block) for b in problem.blocks):
            raise ModelError(
                "A study needs a block with rows for each scenario, and this model has no such "
                "blocks. Name them with --blocks, or give a scenario_creator."
            )
        self._homes = [None if " " in name else model.find_component(name) for name in self.names]
        stated = [getattr(home, "probability", None) for home in self._homes]
        equal = any(weight is None for weight in stated)
        self._weights = [1 / len(stated) if equal else value(weight) for weight in stated]
        self.remark = f"{_EQUAL} {_SHARED}" if equal else _SHARED
        self._own = _own_terms(reading, self._homes)
        self._common = np.append(problem.first.cost, problem.offset) - self._own.sum(axis=0)

    def read(self, name: Any, store: Store, clock: Clock) -> Sample:
        k, problem = self._places[name], self._reading.problem
        block, weight, home = problem.blocks[k], self._weights[k], self._homes[k]
        assert isinstance(block, Block)
        if not weight:
            raise ModelError(
                f"Block '{name}' has the probability 0, so the objective has lost its costs. "
                "Give a scenario_creator."
            )
        program, labels = block.program, None
        hessian = None if program.hessian is None else program.hessian / weight
        full = replace(program, cost=program.cost / weight, hessian=hessian)
        terms = self._common + self._own[k] / weight
        first = replace(problem.first, cost=terms[:-1]) if self._own.any() else problem.first
        head = plain_head(name, first, float(terms[-1]), problem.sense, self._shared)
        if home is not None:
            columns, rows = names_in(self._reading, [k], home)
            outer = tuple(map(str, range(len(first.row_lower))))
            labels = Labels(store(columns), store(outer + rows))
        return Sample(head._replace(probability=weight), [replace(block, program=full)], labels)


def _own_terms(reading: Reading, homes: list[Any]) -> Floats:
    """For each block, what it adds to the first stage's costs and, last, to the constant."""
    positions, width = reading.first_positions(), len(reading.problem.first.cost)
    named, marks = [], {}
    for k, home in enumerate(homes):
        for part in (
            home.component_data_objects((Expression, Objective)) if home is not None else ()
        ):
            if part is not reading.objective and part.expr is not None:
                mark = Var()
                mark.construct()
                named.append((k, part, mark))
                marks[id(part)] = mark
    rest = generate_standard_repn(replace_expressions(reading.objective.expr, marks))
    factors = dict(zip(map(id, rest.linear_vars), rest.linear_coefs, strict=True))
    own, copies = np.zeros((2, len(homes), width + 1))
    for k, part, mark in named:
        if factor := factors.get(id(mark)):
            terms = generate_standard_repn(part.expr)
            own[k, -1] += factor * terms.constant
            for variable, cost in zip(terms.linear_vars, terms.linear_coefs, strict=True):
                if variable in positions:
                    own[k, positions[variable]] += factor * cost
    held = np.zeros(copies.shape, bool)
    for k, home in enumerate(homes):
        for variable in home.component_data_objects(Var) if home is not None else ():
            if variable in positions:
                copies[k, positions[variable]] += factors.get(id(variable), 0.0)
                held[k, positions[variable]] = True
    # Where one copy bears all the cost, it stands for the others.
    spread = held.all(axis=0) & (np.count_nonzero(copies, axis=0) > 1)
    return reading.problem.sense * (own + copies * spread)

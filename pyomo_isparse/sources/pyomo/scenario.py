"""Reads one scenario's model, in the convention of mpi-sppy's `scenario_creator`."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr import value

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import of_problem
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.flattening import flatten
from pyomo_isparse.sources.pyomo.outline import check_concrete
from pyomo_isparse.sources.pyomo.reading import Reading
from pyomo_isparse.sources.pyomo.written import as_written
from pyomo_isparse.structure.detection import find_blocks
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition, compact
from pyomo_isparse.structure.joining import Head, Store

_UNSTATED = "Scenarios that have no `_mpisppy_probability` count as equally likely."


def read_scenario(
    model: Any, name: str, store: Store, clock: Clock, written: bool = False
) -> tuple[Reading, Head, Model | None]:
    """The scenario as a problem at its full cost, its head and, if asked, its model as written."""
    try:
        check_concrete(model)
        shared, surrogates = _shared_variables(model)
        flat, _, listed = flattened = flatten(model, clock, shared)
        find = partial(_one_block, name, listed)
        reading = Reading(flattened, clock, find=find, merge_copies=False, shared=listed)
        problem, stated = reading.problem, getattr(model, "_mpisppy_probability", None) is not None
        head = Head(
            name,
            of_problem(problem),
            len(problem.blocks),
            problem.sense,
            problem.offset,
            store(problem.first),
            stated_probability(model),
            store(tuple(v.getname(fully_qualified=True, relative_to=model) for v in shared)),
            store(reading.first_places()[listed]),
            store(reading.constants()[listed]),
            surrogates,
            () if stated else (_UNSTATED,),
        )
        return reading, head, as_written(flat, clock) if written else None
    except ModelError as error:
        raise ModelError(f"Scenario '{name}': {error}") from error


def _one_block(
    name: str, shared: Ints, model: Model, extensive: Extensive, incidence: Incidence, clock: Clock
) -> Partition:
    """All but the `shared` columns form one block, unless it would be nonlinear and integer."""
    listed = extensive.column_of[shared]
    first = incidence.marked(listed[listed != NO_COLUMN]) | incidence.required
    labels = compact(np.where(first, FIRST, 0))
    if len(incidence.integer_convex_blocks(labels)):
        return find_blocks(replace(model, first_stage=shared), extensive, incidence, clock)
    return Partition(labels, [] if first.all() else [name])


def _shared_variables(model: Any) -> tuple[list[Any], tuple[int, ...]]:
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes or not hasattr(nodes[0], "nonant_vardata_list"):
        raise ModelError(
            "Its model has no _mpisppy_node_list with a root node. Call mpi-sppy's "
            "attach_root_node, or give it a list of one object whose nonant_vardata_list holds "
            "the first-stage variables."
        )
    if len(nodes) > 1:
        raise ModelError(
            f"Its _mpisppy_node_list has {len(nodes)} nodes, so it has {len(nodes) + 1} stages, "
            "and solve_scenarios takes two. Build the extensive form, and solve that."
        )
    node = nodes[0]
    listed = [*node.nonant_vardata_list, *getattr(node, "nonant_ef_suppl_vardata_list", ())]
    for item in listed:
        if not getattr(item, "is_variable_type", bool)() or item.is_indexed():
            raise ModelError(
                f"Its nonant_vardata_list holds '{item}', which is not a single variable. List "
                "the members of an indexed Var one by one."
            )
    implied = set(map(id, getattr(node, "surrogate_vardatas", ())))
    surrogates = tuple(at for at, variable in enumerate(listed) if id(variable) in implied)
    return [variable for variable in listed if id(variable) not in implied], surrogates


def stated_probability(model: Any, attribute: str = "_mpisppy_probability") -> float | None:
    """The probability of a scenario's model or Block, or None if it is "uniform" or absent."""
    given = getattr(model, attribute, None)
    if given is None or (isinstance(given, str) and given == "uniform"):
        return None
    number = value(given, exception=False) if hasattr(given, "is_expression_type") else given
    if not isinstance(number, numbers.Real) or not 0 <= float(number) < math.inf:
        raise ModelError(
            f"Its {attribute} is {given!r}; it must be 'uniform', or a number that is zero or more."
        )
    return float(number)

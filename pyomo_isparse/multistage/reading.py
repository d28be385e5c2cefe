"""A stage's model for one outcome, as arrays. Errors name the stage."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import digest, of_constraints
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import FILE_PROBABILITY_MOST
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.multistage.written import DigestedSides
from pyomo_isparse.reductions.widening import only_rows, with_columns
from pyomo_isparse.sources.pyomo.flattening import flatten
from pyomo_isparse.sources.pyomo.outline import check_concrete
from pyomo_isparse.structure.extensive import NO_COLUMN, extensive_of
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.structure.nonlinear import sort_terms

#: For each state, the indices of its members.
Shape = tuple[tuple[Any, ...], ...]


class Outcome(NamedTuple):
    """A stage in one outcome. It minimises; its last column, fixed at 1, bears the constant."""

    program: Program
    sense: int
    #: The columns of the incoming and of the outgoing states, each state's members in one order.
    incoming: Ints
    outgoing: Ints
    #: Each variable's name and its component's, its column, and its value if it has none.
    names: tuple[str, ...]
    components: tuple[str, ...]
    columns: Ints
    constants: Floats
    #: The name of each row's constraint, and of each member of the outgoing state.
    rows: tuple[str, ...]
    outgoing_names: tuple[str, ...]
    #: Tells it from any other outcome, by its numbers as they were written.
    digest: bytes

    @property
    def integer(self) -> Flags:
        """The integer columns, less those whose integrality changes nothing."""
        program = self.program
        used = np.zeros(len(program.cost), bool)
        used[program.matrix.indices] = used[self.incoming] = used[self.outgoing] = True
        if program.hessian is not None:
            used[program.hessian.indices] = True
        return program.integer & used & (program.lower != program.upper)

    def name(self, column: int | np.integer) -> str:
        """The name of a column's variable."""
        if column in self.outgoing:  # a fixed one has a column that `columns` does not list
            return self.outgoing_names[self.outgoing.tolist().index(column)]
        return self.names[self.columns.tolist().index(column)]

    def costless(self) -> Outcome:
        return self._replace(program=self.program.without_costs())

    def values(self, columns: Floats) -> Floats:
        """The values of the model's variables, given those of the program's columns."""
        program = self.program
        columns = program.rounded(columns).clip(program.lower, program.upper) + 0.0
        return np.where(self.columns == NO_COLUMN, self.constants, columns[self.columns])


def probabilities(outcomes: Any) -> list[Floats]:
    if not isinstance(outcomes, Sequence) or isinstance(outcomes, str) or not outcomes:
        raise OptionError(
            "outcomes must be a list that has, for each stage, a list of (probability, data)."
        )
    found = []
    for stage, listed in enumerate(outcomes):
        if not isinstance(listed, Sequence) or not len(listed):
            raise ModelError(
                f"There are no outcomes for stage {stage}. Give it a list of (probability, data); "
                "that of a certain stage is [(1, data)]."
            )
        for pair in listed:
            chance = pair[0] if isinstance(pair, tuple | list) and len(pair) == 2 else None
            if not isinstance(chance, numbers.Real) or not 0 <= float(chance) < math.inf:
                raise ModelError(
                    f"An outcome of stage {stage} is {pair!r:.60}. Make each a pair of a "
                    "probability, which is zero or more, and the data."
                )
        own = np.array([pair[0] for pair in listed], float)
        if abs(own.sum() - 1) > FILE_PROBABILITY_MOST:
            raise ModelError(
                f"The probabilities of stage {stage} sum to {own.sum():.9g}. Make them sum to 1."
            )
        found.append(own / own.sum())
    return found


class Reader:
    def __init__(
        self, creator: Callable[[int, Any], Any], states: Mapping[str, str], count: int
    ) -> None:
        if not callable(creator):
            raise OptionError(
                "The first argument must be a function from (stage, data) to a model."
            )
        pairs = states.items() if hasattr(states, "items") else [(None, None)]
        if not all(isinstance(name, str) for pair in pairs for name in pair):
            raise OptionError(
                f"states is {states!r}; it must map the name of each incoming Var to that of its "
                "outgoing one, as {'stock_in': 'stock_out'} does."
            )
        self.states, self._creator, self._count, self._store = dict(states), creator, count, Store()
        #: For each stage, the shape of the state that enters it.
        self._shapes: dict[int, Shape] = {}

    def read(self, stage: int, data: Any, clock: Clock) -> tuple[Outcome, Any, list[Any]]:
        """Build and read a stage's model. Returns the outcome, the model and its variables."""
        model = self._creator(stage, data)
        try:
            with PauseGC():
                outcome, variables = self._read(model, stage, clock)
        except ModelError as error:
            raise ModelError(f"In stage {stage}: {error}") from error
        return outcome, model, variables

    def vector(self, stage: int, given: Any, argument: str) -> Floats:
        """The state that enters a stage. One number serves all members of an indexed state."""
        names = list(self.states)
        values: list[float] = []
        if not hasattr(given, "keys") or set(given) != set(names):
            raise OptionError(
                f"{argument} is {given!r:.80}, but stage {stage} needs a value for each of its "
                f"incoming states and no others: {', '.join(names)}."
            )
        for name, indices in zip(names, self._shapes[stage], strict=True):
            own = given[name]
            if hasattr(own, "keys"):
                own = [own[index] for index in indices] if set(own.keys()) == set(indices) else None
            own = [own] * len(indices) if isinstance(own, numbers.Real) else own
            fits = isinstance(own, list | tuple | np.ndarray) and np.shape(own) == (len(indices),)
            if not fits or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in own):
                raise OptionError(
                    f"{argument} gives {given[name]!r:.80} for '{name}', which in stage {stage} "
                    f"has {_shown(indices)}. Give one finite number, or one for each index."
                )
            values += list(own)
        return np.array(values, float)

    def _read(self, model: Any, stage: int, clock: Clock) -> tuple[Outcome, list[Any]]:
        check_concrete(model)
        incoming = self._members(model, stage, list(self.states), "incoming")
        last = stage == self._count - 1
        outgoing = (
            [] if last else self._members(model, stage + 1, list(self.states.values()), "outgoing")
        )
        for variable in (one for one in incoming if one.fixed):
            raise ModelError(
                f"The incoming state '{variable.name}' is fixed. Leave it free: the solve sets it."
            )
        flat, _, listed = flatten(model, clock, incoming + outgoing)
        extensive = extensive_of(flat, clock)
        written, nonlinear = DigestedSides.of(flat), sort_terms(extensive, clock)
        width = len(extensive.variables)
        if not width and not outgoing:
            raise ModelError("The model is empty. Give it variables, or leave the stage out.")
        hessian, needed = nonlinear.quadratic.hessian(), np.flatnonzero(extensive.needed_rows())
        whole = replace(extensive.program, cost=extensive.program.cost + nonlinear.cost)
        places = extensive.column_of[listed]
        fixed = listed[places == NO_COLUMN]
        places[places == NO_COLUMN] = width + np.arange(len(fixed))
        ends = places[: len(incoming)], places[len(incoming) :]

        def completed(whole: Program, rows: Ints, values: Floats, offset: float) -> Program:
            part = replace(only_rows(whole, rows), hessian=hessian if hessian.nnz else None)
            return _with_constants(part, values[fixed], offset + nonlinear.constant)

        program = completed(whole, needed, extensive.constant, extensive.offset)
        whole = replace(whole, row_lower=written.lower, row_upper=written.upper)
        plain = completed(whole, np.flatnonzero(written.needed), written.values, written.offset)
        variables, store = list(flat.columns), self._store
        constants = [one.value if one.fixed else math.nan for one in variables]
        outcome = Outcome(
            store(program),
            flat.sense,
            store(ends[0]),
            store(ends[1]),
            store(tuple(one.getname(fully_qualified=True, relative_to=model) for one in variables)),
            store(
                tuple(one.parent_component().getname(True, relative_to=model) for one in variables)
            ),
            store(extensive.column_of),
            store(np.array(constants, float)),
            store(
                tuple(
                    extensive.constraints[i].getname(True, relative_to=model)
                    for i in needed.tolist()
                )
            ),
            store(tuple(one.getname(True, relative_to=model) for one in outgoing)),
            digest(of_constraints(plain), plain.cost, plain.hessian, *ends),
        )
        if nonlinear.functions or (program.hessian is not None and outcome.integer.any()):
            raise ModelError("Its objective is nonlinear beside integer variables. Linearise it.")
        return outcome, variables

    def _members(self, model: Any, enters: int, names: list[str], kind: str) -> list[Any]:
        """The variables of a state, in the order that it had where it was first met."""
        found = []
        for name in names:
            component = model.find_component(name)
            if getattr(component, "ctype", None) is not Var:
                raise ModelError(
                    f"The {kind} state '{name}' is missing: the model has no Var of that name. "
                    "Declare it in every stage, or correct `states`."
                )
            found.append(dict(component.items()) if component.is_indexed() else {None: component})
        shape = self._shapes.setdefault(enters, tuple(tuple(own) for own in found))
        for name, own, indices in zip(names, found, shape, strict=True):
            if set(own) != set(indices):
                raise ModelError(
                    f"The {kind} state '{name}' has {_shown(tuple(own))}, but the state that "
                    f"enters stage {enters} has {_shown(indices)}. Give an outgoing state and the "
                    "next incoming one the same index set, in every outcome."
                )
        return [own[index] for own, indices in zip(found, shape, strict=True) for index in indices]


def _with_constants(program: Program, fixed: Floats, offset: float) -> Program:
    """A column for each outgoing state that the user has fixed, and one for the constant."""
    values = np.append(fixed, 1.0)
    whole = np.append(fixed == np.round(fixed), False)
    return with_columns(program, np.append(np.zeros(len(fixed)), offset), values, values, whole)


def _shown(indices: tuple[Any, ...]) -> str:
    listed = ", ".join(map(repr, indices[:6])) + ", ..." * (len(indices) > 6)
    return "no index" if indices == (None,) else f"the indices [{listed}]"

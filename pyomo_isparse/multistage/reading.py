"""Builds the models of a stage and reads them. Errors name the stage."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Floats, entry_rows
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.outcome import Labels, Names, Outcome, Written, outcomes_of
from pyomo_isparse.multistage.placeholders import VaryingData
from pyomo_isparse.sources.pyomo.flattening import Flattened, flatten
from pyomo_isparse.sources.pyomo.outline import check_concrete
from pyomo_isparse.sources.pyomo.rereading import Rereader
from pyomo_isparse.sources.pyomo.rows import is_turned
from pyomo_isparse.structure.joining import Store

#: For each state, the indices of its members.
Shape = tuple[tuple[Any, ...], ...]

#: With this many outcomes, a model with placeholders and its checks save time.
_MANY = 12


class Reader:
    """Calls the user's `creator`. `graph` says which stage the state of each one enters."""

    def __init__(
        self, creator: Callable[[int, Any], Any], states: Mapping[str, str], graph: Graph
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
        self.states, self._creator, self._graph, self._store = dict(states), creator, graph, Store()
        #: For each stage, the shape of the state that enters it.
        self.shapes: dict[int, Shape] = {}
        self._labels: dict[tuple[Any, ...], Labels] = {}

    def read(self, stage: int, data: Any, clock: Clock) -> tuple[Outcome, Any, Model]:
        """Build and read a stage's model. Returns the outcome, the model, and the `Model` that
        lists its variables and constraints."""
        model = self._creator(stage, data)
        with _naming(stage):
            written, flattened = self._written(model, stage, clock)
            return outcomes_of([written], self._store, clock)[0], model, flattened.model

    def read_all(
        self, stage: int, data: Sequence[Any], clock: Clock, at_once: bool = True
    ) -> list[Outcome]:
        """The outcomes for each of `data`. With `at_once`, from one model if possible."""
        built: dict[int, Written] = {}

        def build(k: int) -> Written:
            if k not in built:
                clock.check()
                model = self._creator(stage, data[k])
                with _naming(stage):
                    built[k] = self._written(model, stage, clock)[0]
            return built[k]

        def plainly(wanted: Sequence[int]) -> list[Outcome]:
            read = list(map(build, wanted))
            with _naming(stage):
                return outcomes_of(read, self._store, clock)

        if at_once and len(data) >= _MANY and (varying := VaryingData.of(data)):
            outcomes, own = self._from_one_model(stage, varying, build(0), clock), varying.witnesses
            if outcomes and all(map(Outcome.matches, [outcomes[k] for k in own], plainly(own))):
                return outcomes
        return plainly(range(len(data)))

    def vector(self, stage: int, given: Any, argument: str) -> Floats:
        """The state that enters a stage. One number serves all members of an indexed state."""
        names = list(self.states)
        values: list[float] = []
        if not hasattr(given, "keys") or set(given) != set(names):
            raise OptionError(
                f"{argument} is {given!r:.80}, but stage {stage} needs a value for each of its "
                f"incoming states and no others: {', '.join(names)}."
            )
        for name, indices in zip(names, self.shapes[stage], strict=True):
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

    def _from_one_model(
        self, stage: int, varying: VaryingData, first: Written, clock: Clock
    ) -> list[Outcome] | None:
        """All outcomes from one model with placeholders, or None if the creator needs numbers.

        `first` is the model of the first outcome. Any true error comes again without placeholders.
        """
        try:
            if first.model.terms or (model := varying.build(self._creator, stage)) is None:
                return None
            with PauseGC():
                written, flattened = self._written(model, stage, clock)
                if written.model.terms or written.labels[:2] != first.labels[:2]:
                    return None
                # `x >= 5` and `x >= placeholder` are read as rows of opposite signs.
                agreement = written.model.program.matrix.multiply(first.model.program.matrix)
                turned, read = agreement.sum(axis=1) < 0, []
                rereader, turn = Rereader(model, flattened, varying.uses, clock), _Turning(turned)
                for _ in varying.each_outcome():
                    if (flat := rereader.read()) is None:
                        return None
                    read.append(Written(turn(flat), first.labels, written.constants))
                return outcomes_of(read, self._store, clock)
        except Stopped:
            raise
        except Exception:
            return None

    def _written(self, model: Any, stage: int, clock: Clock) -> tuple[Written, Flattened]:
        check_concrete(model)
        incoming, outgoing = self._members(model, stage, list(self.states), "incoming"), []
        if (arc := self._graph.arcs[stage]) is not None:
            enters = self._graph.listings[arc.target].number
            outgoing = self._members(model, enters, list(self.states.values()), "outgoing")
        for variable in (one for one in incoming if one.fixed):
            raise ModelError(
                f"The incoming state '{variable.name}' is fixed. Leave it free: the solve sets it."
            )
        flattened = flatten(model, clock, incoming + outgoing)
        flat, listed = flattened.model, tuple(flattened.wanted.tolist())
        signs = tuple(-1 if is_turned(row) else 1 for row in flat.rows)
        rest = signs, listed[: len(incoming)], listed[len(incoming) :]
        if (key := (_keys(flat.columns, model), _keys(flat.rows, model), rest)) not in self._labels:
            self._labels[key] = Labels(_names(flat.columns, model), _names(flat.rows, model), *rest)
        labels = self._labels[key]
        constants = np.array([one.value if one.fixed else math.nan for one in flat.columns], float)
        if not flat.terms:  # nothing of Pyomo's is needed any more
            columns, rows = labels.variables.members, labels.constraints.members
            flat = replace(flat, nesting=None, columns=columns, rows=rows)
        return Written(flat, labels, constants), flattened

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
        shape = self.shapes.setdefault(enters, tuple(tuple(own) for own in found))
        for name, own, indices in zip(names, found, shape, strict=True):
            if set(own) != set(indices):
                raise ModelError(
                    f"The {kind} state '{name}' has {_shown(tuple(own))}, but the state that "
                    f"enters stage {enters} has {_shown(indices)}. Give an outgoing state and the "
                    "next incoming one the same index set, in every outcome."
                )
        return [own[index] for own, indices in zip(found, shape, strict=True) for index in indices]


class _Turning:
    """Negates the rows `turned` of models. Those that share a matrix still do afterwards."""

    def __init__(self, turned: np.ndarray) -> None:
        self._turned = turned
        self._last: tuple[csr_array | None, csr_array | None] = None, None

    def __call__(self, model: Model) -> Model:
        if not (turned := self._turned).any():
            return model
        program, matrix = model.program, model.program.matrix
        if matrix is not self._last[0]:
            entries = np.where(turned[entry_rows(matrix)], -matrix.data, matrix.data)
            self._last = matrix, csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        lower = np.where(turned, -program.row_upper, program.row_lower)
        upper = np.where(turned, -program.row_lower, program.row_upper)
        program = replace(program, matrix=self._last[1], row_lower=lower, row_upper=upper)
        return replace(model, program=program)


@contextmanager
def _naming(stage: int) -> Iterator[None]:
    try:
        with PauseGC():
            yield
    except ModelError as error:
        raise ModelError(f"In stage {stage}: {error}") from error


def _keys(items: Sequence[Any], model: Any) -> tuple[Any, ...]:
    """What decides the names of variables or constraints. It is far quicker to find than those."""
    owners = [item.parent_component() for item in items]
    names = {id(one): one for one in owners}
    names = {key: one.getname(True, relative_to=model) for key, one in names.items()}
    return *map(names.get, map(id, owners)), *(item.index() for item in items)


def _names(items: Sequence[Any], model: Any) -> Names:
    members = tuple(item.getname(True, relative_to=model) for item in items)
    return Names(members, _keys(items, model)[: len(items)])


def _shown(indices: tuple[Any, ...]) -> str:
    listed = ", ".join(map(repr, indices[:6])) + ", ..." * (len(indices) > 6)
    return "no index" if indices == (None,) else f"the indices [{listed}]"

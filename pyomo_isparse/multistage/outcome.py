"""A stage in one outcome, as arrays. Outcomes that differ in a few numbers share all the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import digest, of_constraints
from pyomo_isparse.core.model import LazyLabels, Model
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import CANCELLATION
from pyomo_isparse.errors import ModelError
from pyomo_isparse.multistage.written import DigestedSides
from pyomo_isparse.structure.exactness import Expressions
from pyomo_isparse.structure.extensive import NO_COLUMN, extensive_of
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.structure.nonlinear import sort_terms

_VECTORS = "cost", "lower", "upper", "row_lower", "row_upper"


class Names(NamedTuple):
    """The names of a model's variables or of its constraints, and those of their components."""

    members: tuple[str, ...]
    components: tuple[str, ...]


class Labels(NamedTuple):
    """What a stage's model calls its parts, and which of its variables are states."""

    variables: Names
    constraints: Names
    #: For each constraint: -1 if its row is the negative of Pyomo's body, and else 1.
    signs: tuple[int, ...]
    incoming: tuple[int, ...]
    outgoing: tuple[int, ...]


class Written(NamedTuple):
    """A stage's model as it was read."""

    model: Model
    labels: Labels
    #: The value of each fixed variable, and NaN for the others.
    constants: Floats

    def is_like(self, other: Written) -> bool:
        """Whether the two differ at most in costs, bounds, sides and fixed values."""
        one, two = self.model, other.model
        if self.labels is not other.labels or one.terms or two.terms or one.sense != two.sense:
            return False
        pairs = [(one.program.integer, two.program.integer), (one.used, two.used)]
        if one.fixed is not two.fixed:
            pairs.append((np.isnan(one.fixed), np.isnan(two.fixed)))  # type: ignore[arg-type]
        pairs += zip(_parts(one.program.matrix), _parts(two.program.matrix), strict=True)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]


class Outcome(NamedTuple):
    """A stage in one outcome. It minimises; its last column, fixed at 1, bears the constant."""

    program: Program
    sense: int
    #: The columns of the incoming and of the outgoing states, each state's members in one order.
    incoming: Ints
    outgoing: Ints
    #: The integer columns, less those whose integrality changes nothing.
    integer: Flags
    labels: Labels
    #: Each variable's column, and its value if it has none; and each row's constraint.
    columns: Ints
    constants: Floats
    rows: Ints
    #: The program with its numbers as they were written.
    written: Program
    #: Its convex terms, whose columns and rows follow the model's.
    expressions: Expressions | None = None

    @property
    def digest(self) -> bytes:
        """Tells it from any other outcome."""
        plain = self.written
        return digest(
            of_constraints(plain), plain.cost, plain.hessian, self.incoming, self.outgoing
        )

    def matches(self, other: Outcome) -> bool:
        """Whether the two are the same, but for the last digits of computed numbers."""
        one, two = self.program, other.program
        pairs = [(getattr(one, name), getattr(two, name)) for name in (*_VECTORS, "integer")]
        pairs += [(self.columns, other.columns), (self.constants, other.constants)]
        pairs += zip(_parts(one.matrix), _parts(two.matrix), strict=True)
        pairs += zip(_parts(one.hessian), _parts(two.hessian), strict=True)
        return (self.labels, self.sense) == (other.labels, other.sense) and all(
            a.shape == b.shape and np.allclose(a, b, CANCELLATION, 0.0, equal_nan=True)
            for a, b in pairs
        )

    def name(self, column: int | np.integer) -> str:
        """The name of a column's variable."""
        names = self.labels.variables.members
        if column not in self.outgoing and column not in self.columns:
            return "a convex term"
        if column in self.outgoing:  # a fixed one has a column that `columns` does not list
            return names[self.labels.outgoing[self.outgoing.tolist().index(column)]]
        return names[self.columns.tolist().index(column)]

    def costless(self) -> Outcome:
        return self._replace(program=self.program.without_costs())

    def values(self, columns: Floats) -> Floats:
        """The values of the model's variables, for each line of values of the program's columns."""
        program = self.program
        columns = program.rounded(columns[..., : len(program.cost)])
        columns = columns.clip(program.lower, program.upper) + 0.0
        if self.expressions is not None:
            own = columns[..., : self.expressions.width]
            own[...] = np.apply_along_axis(self.expressions.defined, -1, own) if own.size else own
        return np.where(self.columns == NO_COLUMN, self.constants, columns[..., self.columns])

    def outgoing_state(self, columns: Floats) -> Floats:
        """The state that these values of the program's columns pass on."""
        program = self.program
        columns = program.rounded(columns[: len(program.cost)])
        return columns.clip(program.lower, program.upper)[self.outgoing]

    def duals(self, multipliers: Floats) -> Floats:
        """The duals of the model's constraints, with Pyomo's signs, for each line of the rows'."""
        duals = np.zeros((*multipliers.shape[:-1], len(self.labels.signs)))
        duals[..., self.rows] = multipliers[..., : len(self.rows)]
        duals[..., self.expressions.cones if self.expressions else []] = np.nan
        return self.sense * duals * self.labels.signs + 0.0


def outcomes_of(read: Sequence[Written], store: Store, clock: Clock) -> list[Outcome]:
    """The outcomes of models. Neighbours that are alike are worked on as one."""
    outcomes: list[Outcome] = []
    alike: list[Written] = []
    for written in read:
        if alike and not written.is_like(alike[0]):
            outcomes += _alike_outcomes(alike, store, clock)
            alike = []
        alike.append(written)
    return outcomes + _alike_outcomes(alike, store, clock)


def _alike_outcomes(alike: Sequence[Written], store: Store, clock: Clock) -> list[Outcome]:
    (first, labels, _), count = alike[0], len(alike)
    flat = first if count == 1 else _side_by_side([written.model for written in alike])
    extensive, written = extensive_of(flat, clock), DigestedSides.of(flat)
    nonlinear = sort_terms(extensive, clock, labels.incoming + labels.outgoing)
    whole, convex = nonlinear.as_one(extensive.program), nonlinear.convex
    declared, (height, width) = len(first.program.cost), np.floor_divide(whole.matrix.shape, count)
    if not width and not labels.outgoing:
        raise ModelError("The model is empty. Give it variables, or leave the stage out.")

    def by_outcome(array: np.ndarray) -> np.ndarray:
        return array.reshape(count, len(array) // count)

    def shared(lines: np.ndarray) -> list[Any]:
        same = np.array_equal(lines[1:], lines[:-1], equal_nan=True)
        return [store(lines[0])] * count if same else list(lines)

    # An outgoing state that the user has fixed gets a column, and so does the constant.
    column_of = store(extensive.column_of[:declared])
    listed = np.array(labels.incoming + labels.outgoing, np.int64)
    places = column_of[listed]
    fixed = listed[places == NO_COLUMN]
    places[places == NO_COLUMN] = width + np.arange(len(fixed))
    ends = store(places[: len(labels.incoming)]), store(places[len(labels.incoming) :])
    more, hessian, curves = len(fixed) + 1, whole.hessian, whole.curves
    if hessian is not None:
        hessian.resize((width + more, width + more))
    costs, parts = by_outcome(whole.cost), _parts(whole.matrix[:height])[::-1]
    matrix = csr_array(parts, (height, width + more))

    def programs(values: Floats, lower: Floats, upper: Floats, needed: Flags) -> list[Program]:
        values, rows = by_outcome(values), shared(by_outcome(needed))
        offsets = [
            one.model.offset + float(one.model.program.cost @ own) + nonlinear.constant
            for one, own in zip(alike, values, strict=True)
        ]
        held = np.column_stack([values[:, fixed], np.ones(count)])
        whole_numbers = (held == np.round(held)) & (np.arange(more) < len(fixed))
        columns = (
            shared(np.column_stack([costs, np.zeros((count, len(fixed))), offsets])),
            *(shared(np.hstack([by_outcome(own), held])) for own in (whole.lower, whole.upper)),
            shared(np.hstack([by_outcome(whole.integer), whole_numbers])),
        )
        matrices = {key: store(matrix[own]) for key, own in _by_identity(rows).items()}
        lines = zip(*columns, rows, by_outcome(lower), by_outcome(upper), strict=True)
        return [
            Program(
                c, low, high, integer, matrices[id(own)], below[own], above[own], hessian, curves
            )
            for c, low, high, integer, own, below, above in lines
        ]

    needed = np.append(
        extensive.needed_rows(), np.ones(len(convex.row_owners) if convex else 0, bool)
    )
    solved = programs(np.nan_to_num(extensive.constant), whole.row_lower, whole.row_upper, needed)
    plain = (
        solved if convex else programs(written.values, written.lower, written.upper, written.needed)
    )
    used = np.zeros(width + more, bool)
    used[matrix.indices] = used[places] = used[solved[0].curved] = True
    integer = shared(np.array([p.integer & used & (p.lower != p.upper) for p in solved]))
    if nonlinear.functions or (not whole.is_linear and integer[0].any()):
        raise ModelError("It is nonlinear beside integer variables. Linearise it.")
    constants = shared(np.array([one.constants for one in alike]))
    kept = shared(by_outcome(extensive.needed_rows()))
    expressions = None if convex is None else Expressions(convex, extensive.program)
    rows = {key: np.flatnonzero(own) for key, own in _by_identity(kept).items()}
    return [
        Outcome(
            p,
            first.sense,
            *ends,
            own,
            labels,
            column_of,
            values,
            rows[id(at)],
            written,
            expressions,
        )
        for p, own, values, at, written in zip(solved, integer, constants, kept, plain, strict=True)
    ]


def _side_by_side(models: Sequence[Model]) -> Model:
    """Alike models as one, in which they have nothing in common."""
    first, count = models[0], len(models)
    matrix, (height, width) = first.program.matrix, first.program.matrix.shape
    steps = np.arange(count)[:, None]
    starts = np.append(0, matrix.indptr[1:] + len(matrix.data) * steps)
    parts = np.tile(matrix.data, count), (matrix.indices + width * steps).ravel(), starts
    vectors: dict[str, Any] = {
        name: np.concatenate([getattr(model.program, name) for model in models])
        for name in (*_VECTORS, "integer")
    }
    return Model(
        replace(first.program, matrix=csr_array(parts, (count * height, count * width)), **vectors),
        LazyLabels(count * width, lambda j: first.columns[j % width]),
        LazyLabels(count * height, lambda i: first.rows[i % height]),
        fixed=np.concatenate([model.fixed for model in models]),
        used=np.concatenate([model.used for model in models]),
    )


def _parts(matrix: csr_array | None) -> tuple[np.ndarray, ...]:
    if matrix is None:
        return (np.empty(0, np.int64),) * 3
    return matrix.indptr, matrix.indices, matrix.data


def _by_identity(arrays: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
    return {id(array): array for array in arrays}

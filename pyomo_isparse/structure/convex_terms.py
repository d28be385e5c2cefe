"""The convex terms of a model's rows and objective, as new columns, rows and curves.

Each new column and row has an *owner*: the model's row that it serves, or a term of the objective.
Those are numbered on from the rows. Blocks are found without the new parts, which then follow their
owners.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import VALUE, Curves
from pyomo_isparse.core.formulas import OBJECTIVE, Formula, Term
from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.core.reach import propagated
from pyomo_isparse.core.tolerances import CANCELLATION, NO_LIMIT
from pyomo_isparse.errors import ModelError
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reductions.widening import padded, with_columns
from pyomo_isparse.structure.algebra import Ranges, combined
from pyomo_isparse.structure.convexity import Lifter, NotConvex
from pyomo_isparse.structure.defining import Definition, Definitions
from pyomo_isparse.structure.extensive import NO_COLUMN, Extensive, linear_rows_of, nonlinear_rows

#: The rounds in which rows tighten bounds, and the deepest nesting of functions that is evaluated.
_ROUNDS, _NESTING = 4, 50
_REMEDY = "Rewrite it in a form that docs/convex-models.md lists, tighten bounds, or linearise it."


class Owner(NamedTuple):
    """A nonlinear row or a term of the objective: its nonlinear part, and the affine stand-in."""

    number: int
    label: Any
    formula: Formula
    form: Formula
    #: What the row has been divided by, if it is a cone. Its `form` then cancels its linear part.
    divisor: Formula | None = None


@dataclass(frozen=True, eq=False)
class ConvexTerms:
    """`added` has the model's declared columns and then the new ones, and likewise the rows.

    Its matrix and costs add to the model's. Of the model's rows it has sides for the owners' only.
    """

    added: Program
    offset: float
    owners: list[Owner]
    column_owners: Ints
    row_owners: Ints
    #: What each new column equals at best, or None for a curve's value.
    meanings: list[Formula | None]
    definitions: list[Definition]
    #: The extensive form's column for each declared one.
    column_of: Ints

    @property
    def height(self) -> int:
        """The number of the model's rows."""
        return len(self.added.row_lower) - len(self.row_owners)

    def supports(self) -> tuple[Ints, Ints]:
        """Pairs of an owner and a column of the extensive form that its terms hold."""
        pairs = [(owner.number, j) for owner in self.owners for j in owner.formula.columns()]
        numbers, columns = np.array(pairs, np.int64).reshape(-1, 2).T
        return numbers, self.column_of[columns]

    def applied(self, program: Program) -> Program:
        """The extensive form's `program` with the terms, whose columns and rows come last."""
        added, count, height = self.added, len(self.column_owners), self.height
        places = np.append(self.column_of, len(program.cost) + np.arange(count))
        program = with_columns(
            program, np.zeros(count), added.lower[len(self.column_of) :], np.inf, False
        )
        known = np.flatnonzero(places != NO_COLUMN)
        gather = csr_array(
            (np.ones(len(known)), (known, places[known])), (len(places), len(program.cost))
        )
        matrix = csr_array(padded(program.matrix, len(added.row_lower)) + added.matrix @ gather)
        matrix.eliminate_zeros()
        sides = np.array([added.row_lower, added.row_upper])
        linear = np.setdiff1d(np.arange(height), [owner.number for owner in self.owners])
        sides[:, linear] = program.row_lower[linear], program.row_upper[linear]
        return replace(
            program,
            cost=program.cost + added.cost @ gather,
            matrix=matrix.sorted_indices(),
            row_lower=sides[0],
            row_upper=sides[1],
            curves=None if added.curves is None else added.curves.moved(places),
        )

    def undivided(self, duals: Floats, values: Floats) -> Floats:
        """The duals of the model's rows as they were written. At a cone's apex there is none."""
        duals, point = duals.copy(), values.tolist()
        for owner in self.owners:
            if owner.divisor is not None and duals[owner.number]:
                duals[owner.number] /= owner.divisor.at(point) or math.nan
        return duals

    @np.errstate(all="ignore")
    def completed(self, declared: Floats) -> Floats:
        """The values of the declared columns, followed by the exact ones of the new columns."""
        values, curves = np.append(declared, np.zeros(len(self.meanings))), self.added.curves
        meant = [(len(declared) + k, one) for k, one in enumerate(self.meanings) if one is not None]
        for _ in range(_NESTING):
            before, numbers = values, values.tolist()
            for column, meaning in meant:
                numbers[column] = meaning.at(numbers)
            values = np.array(numbers)
            if curves is not None:
                values[curves.columns[:, VALUE]] = curves.heights(values)
            if np.array_equal(values, before, equal_nan=True):
                break
        return values


def convex_terms(
    terms: Sequence[Term], extensive: Extensive, clock: Clock, shared: Iterable[int]
) -> ConvexTerms | None:
    """Translate `terms`. Raises `ModelError` unless each row and each term is proved convex.

    No equation defines a `shared` column, since others may gain from moving it.
    """
    return _Translation(terms, extensive, clock, shared).run() if terms else None


def declared_bounds(extensive: Extensive) -> tuple[list[float], list[float]]:
    """For each declared column, the bounds that its own and the linear rows imply."""
    program = as_meant(linear_rows_of(extensive.program, nonlinear_rows(extensive.terms)))
    rows = csr_array(vstack([program.matrix, -program.matrix], format="csr"))
    sides, found = np.append(program.row_upper, -program.row_lower), []
    for rounding in CANCELLATION, 0.0:
        bounds = program.lower, program.upper
        for _ in range(_ROUNDS):
            bounds = propagated(rows, sides, *bounds, rounding)
        found.append(bounds)
    (lower, upper), (least, most) = found
    # A sign decides a proof, so it must not be lost to the room for rounding.
    lower, upper = (
        np.where(least >= 0, lower.clip(0), lower),
        np.where(most <= 0, upper.clip(max=0), upper),
    )
    if (lower > upper).any():  # the solve will show that the model is infeasible
        lower, upper = np.sort(np.clip([lower, upper], program.lower, program.upper), axis=0)
    return tuple(np.append(b, np.nan)[extensive.column_of].tolist() for b in (lower, upper))  # type: ignore[return-value]


class _Translation:
    def __init__(
        self, terms: Sequence[Term], extensive: Extensive, clock: Clock, shared: Iterable[int]
    ) -> None:
        self._terms, self._extensive, self._program = terms, extensive, extensive.program
        binary = np.append(self._program.binary, False)[extensive.column_of]
        binaries = set(np.flatnonzero(binary).tolist())
        self._lifter = Lifter(*declared_bounds(extensive), extensive.declared, clock, binaries)
        held = [*shared, *(j for term in extensive.terms for j in term.columns)]
        is_held = np.isin(np.arange(len(self._program.cost)), extensive.column_of[held])
        self._definitions = Definitions(as_meant(self._program), is_held)

    def run(self) -> ConvexTerms:
        lifter, owners, counts = self._lifter, list[Owner](), [(0, 0)]
        for number, label, formula in self._groups():
            if number < len(self._program.row_lower):
                owners.append(Owner(number, label, formula, *self._row(number, label, formula)))
            else:
                owners.append(Owner(number, label, formula, self._cost(label, formula)))
            counts.append((len(lifter.floors), len(lifter.rows)))
        definitions = self._definitions.in_order()
        self._check_bounds(definitions, {owner.number: owner.formula for owner in owners})
        numbers = [owner.number for owner in owners]
        homes = (np.repeat(numbers, own) for own in np.diff(counts, axis=0).T)
        added, offset = self._added(owners)
        rest = lifter.meanings, definitions, self._extensive.column_of
        return ConvexTerms(added, offset, owners, *homes, *rest)  # type: ignore[arg-type, call-arg]

    def _groups(self) -> Iterator[tuple[int, Any, Formula]]:
        """Each row's terms, and each of the objective's. Ratios over one sum stay together."""
        groups: dict[Any, list[Term]] = {}
        for place, term in enumerate(self._terms):
            key: Any = term.row
            if key == OBJECTIVE:
                function, arguments = term.call
                is_ratio = function is np.divide and not any(part.calls for part in arguments)
                key = arguments[1].form() if is_ratio else (place,)
            groups.setdefault(key, []).append(term)
        number = len(self._program.row_lower)
        for own in groups.values():
            formula, row = Formula(calls=[(term.factor, term.call) for term in own]), own[0].row
            if row == OBJECTIVE:
                yield number, own[0].label, formula
                number += 1
            else:
                yield row, self._extensive.constraints[row], formula

    def _cost(self, label: Any, formula: Formula) -> Formula:
        try:
            return self._lifter.above(formula)
        except NotConvex as fault:
            raise ModelError(
                f"The objective's term {label} is not known to be convex when minimising, or "
                f"concave when maximising: {fault}. {_REMEDY}"
            ) from None

    def _row(self, row: int, label: Any, formula: Formula) -> tuple[Formula, Formula | None]:
        """The affine stand-in for the row's terms, and its divisor."""
        lifter, linear = self._lifter, self._linear(row)
        if (chords := lifter.as_chords(formula)) is not None:
            return chords, None
        lower, upper = self._program.row_lower[row], self._program.row_upper[row]
        least, most = lifter.ranges.of(combined((1.0, linear), (1.0, formula)))
        # A sign of 1 keeps the terms under the upper side. The other side must then see to itself.
        open_ended = {1: lower <= max(least, -NO_LIMIT), -1: upper >= min(most, NO_LIMIT)}
        sides = {sign: side for sign, side in ((1, upper), (-1, lower)) if abs(side) < NO_LIMIT}
        faults: list[str] = []
        for sign in sorted(sides, key=lambda sign: not open_ended[sign]):
            signed = combined((sign, formula))
            try:
                with lifter.undone_on_failure():
                    form = lifter.above(signed)
                    if not open_ended[sign] and not self._defines(row, sign):
                        faults.insert(0, _TWO_SIDED[bool(lower == upper)])
                        raise NotConvex
                    return combined((sign, form)), None
            except NotConvex as fault:
                faults.append(str(fault))
            whole = combined((1.0, signed), (sign, linear), (-sign * sides[sign], Formula(1.0)))
            if len(sides) == 1 and (cone := lifter.cone(whole)) is not None:
                rest = (-1.0, linear), (sides[sign], Formula(1.0))
                return combined((sign, cone[0]), *rest), cone[1]
        if not sides:
            return Formula(), None
        raise ModelError(f"Constraint '{label}' is not known to be convex: {faults[0]}. {_REMEDY}")

    def _defines(self, row: int, sign: int) -> bool:
        is_equation = self._program.row_lower[row] == self._program.row_upper[row]
        return is_equation and self._definitions.absorbs(row, -sign)

    def _linear(self, row: int) -> Formula:
        matrix = self._program.matrix
        run = slice(*matrix.indptr[row : row + 2])
        columns = self._extensive.kept[matrix.indices[run]].tolist()
        return Formula(0.0, dict(zip(columns, matrix.data[run].tolist(), strict=True)))

    def _check_bounds(self, definitions: list[Definition], formulas: dict[int, Formula]) -> None:
        """Refuse a defined variable whose own bound might keep it from its value."""
        program, known = as_meant(self._program), self._lifter.ranges
        ranges = Ranges(list(known.lower), list(known.upper))
        for row, column, direction in definitions:
            rest, own = self._linear(row), int(self._extensive.kept[column])
            rest.constant, entry = -program.row_lower[row], rest.linear.pop(own)
            low, high = ranges.of(
                combined((-1 / entry, rest), (-1 / entry, formulas.get(row, Formula())))
            )
            lower, upper = program.lower[column], program.upper[column]
            if high > upper if direction > 0 else low < lower:
                raise ModelError(
                    f"Constraint '{self._extensive.constraints[row]}' makes "
                    f"'{self._extensive.declared[own]}' a nonlinear function, whose "
                    f"{'upper' if direction > 0 else 'lower'} bound is not convex and might bind. "
                    "Drop that bound, or write the constraint as an inequality."
                )
            ranges.lower[own], ranges.upper[own] = max(low, lower), min(high, upper)

    def _added(self, owners: list[Owner]) -> tuple[Program, float]:
        lifter, program = self._lifter, self._program
        height, declared = len(program.row_lower), len(self._extensive.column_of)
        width, cost = declared + len(lifter.floors), Formula()
        forms = {height + k: form for k, (form, _) in enumerate(lifter.rows)}
        for owner in owners:
            if owner.number < height:
                forms[owner.number] = owner.form
            else:
                cost.add_affine(1.0, owner.form)
        shape, constants = (height + len(lifter.rows), width), np.zeros(height + len(lifter.rows))
        constants[list(forms)] = [form.constant for form in forms.values()]
        rows = np.repeat(list(forms), [len(form.linear) for form in forms.values()]).astype(int)
        columns = np.array([j for form in forms.values() for j in form.linear], int)
        entries = [a for form in forms.values() for a in form.linear.values()]
        costs = np.zeros(width)
        costs[list(cost.linear)] = list(cost.linear.values())
        curves = Curves(*map(np.array, zip(*lifter.curves, strict=True))) if lifter.curves else None
        added = Program(
            costs,
            np.append(np.full(declared, -math.inf), lifter.floors),
            np.full(width, math.inf),
            np.zeros(width, bool),
            csr_array((entries, (rows, columns)), shape, float),
            np.append(program.row_lower, np.zeros(len(lifter.rows))) - constants,
            np.append(program.row_upper, [upper for _, upper in lifter.rows]) - constants,
            curves=curves,
        )
        return added, cost.constant


_TWO_SIDED = (
    "it limits a nonlinear function from both sides",
    "it is a nonlinear equation, and defines no variable that the rest of the model would let lie "
    "on its convex side. If an inequality will do, write that",
)

"""A whole model as flat arrays: what every source produces, before any blocks are found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import triu

from pyomo_isparse.core.formulas import Term
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import INTEGRALITY
from pyomo_isparse.errors import ModelError, OptionError

#: The position of the model itself among its declared blocks.
ROOT = 0


class LazyLabels(Sequence[Any]):
    """A sequence of `count` labels, each of which `make(position)` builds when it is asked for."""

    def __init__(self, count: int, make: Callable[[int], Any]) -> None:
        self._positions, self._make = range(count), make

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        chosen = self._positions[position]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)

    def __iter__(self) -> Iterator[Any]:
        return map(self._make, self._positions)


class Nesting(NamedTuple):
    """The tree of blocks that a source declares. ROOT comes first, and parents before children."""

    labels: Sequence[Any]
    parents: Sequence[int]
    #: For each block, the size of the indexed family that it belongs to, or 0 if it stands alone.
    siblings: Sequence[int]
    #: The position of the block that declares each column, and each row.
    column_homes: Ints
    row_homes: Ints

    @staticmethod
    def flat(labels: Sequence[Any], column_blocks: Ints, row_blocks: Ints) -> Nesting:
        """One family of blocks, at positions 1, 2, ... The arrays index `labels`; -1 is none."""
        size, homes = len(labels), (column_blocks + 1, row_blocks + 1)
        return Nesting(["the model", *labels], [ROOT] * (size + 1), [0] + [size] * size, *homes)

    def check_not_nested(self, positions: Sequence[int]) -> None:
        """Raise `OptionError` if one of these blocks lies inside another."""
        chosen = {ROOT, *positions}
        for position in positions:
            outer = self.parents[position]
            while outer not in chosen:
                outer = self.parents[outer]
            if outer != ROOT:
                raise OptionError(
                    f"Option 'blocks' holds both '{self.labels[outer]}' and "
                    f"'{self.labels[position]}', which is inside it. List only one of them."
                )

    def common_ancestor(self, one: int, other: int) -> int:
        while one != other:
            one, other = min(one, other), self.parents[max(one, other)]
        return one


@dataclass(frozen=True, eq=False)
class Model:
    """It minimises `offset + program + terms`. The user's objective is `sense` times that.

    `program` may be as written: its matrix may store zeros and repeat an entry, integer columns
    may have fractional bounds, and its Hessian need not be convex. A solve changes none of it.

    `columns` and `rows` hold a label for each: any object whose `str` is the name for messages.
    """

    program: Program
    columns: Sequence[Any]
    rows: Sequence[Any]
    offset: float = 0.0
    sense: int = 1
    #: The nonlinear parts of the rows and of the objective, beside any Hessian.
    terms: Sequence[Term] = ()
    #: For each column, a small number that the members of one indexed variable share.
    families: Ints | None = None
    nesting: Nesting | None = None
    #: The user's choice of blocks, as positions in `nesting`, and of first-stage columns.
    blocks: Sequence[int] | None = None
    first_stage: Ints | None = None
    #: The value of each column that stands for a constant, and NaN for the others.
    fixed: Floats | None = None
    #: The columns that the model mentions. By default, those with an entry or a cost.
    used: Flags | None = None

    def declared_blocks(self) -> Nesting:
        """`nesting`, or else one that has everything in the root."""
        height, width = self.program.matrix.shape
        return self.nesting or Nesting.flat([], np.full(width, -1), np.full(height, -1))

    def products(self) -> list[tuple[float, int, int]]:
        """The Hessian as terms `factor * x[i] * x[j]` with i <= j, each as (factor, i, j)."""
        if self.program.hessian is None:
            return []
        half = triu(self.program.hessian).tocoo()
        factors = np.where(half.row == half.col, half.data / 2, half.data)
        found = zip(factors.tolist(), half.row.tolist(), half.col.tolist(), strict=True)
        return [product for product in found if product[0]]

    def check(self) -> None:
        """Raise `ModelError` for the first number that is NaN, or infinite where it may not be."""
        program, matrix = self.program, self.program.matrix
        for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
            raise ModelError(
                f"Constraint '{self.rows[row]}' has a NaN or infinite coefficient on "
                f"'{self.columns[matrix.indices[entry]]}'. Correct its data."
            )
        wrong = "that is NaN, or infinite on the wrong side"
        for kind, labels, sound, fault in (
            ("Constraint", self.rows, _sound(program.row_lower, program.row_upper), "constant"),
            ("Variable", self.columns, _sound(program.lower, program.upper), "bound"),
        ):
            for at in np.flatnonzero(~sound)[:1]:
                raise ModelError(f"{kind} '{labels[at]}' has a {fault} {wrong}. Correct its data.")
        for column in np.flatnonzero(~np.isfinite(program.cost))[:1]:
            raise ModelError(
                f"The objective has a NaN or infinite coefficient on '{self.columns[column]}'. "
                "Correct its data."
            )


def _sound(lower: Floats, upper: Floats) -> Flags:
    return (lower < np.inf) & (upper > -np.inf)


def round_inward(lower: Floats, upper: Floats, integer: Flags) -> tuple[Floats, Floats]:
    """The bounds, with those of integer columns made whole. Adding zero removes -0.0."""
    return (
        np.where(integer, np.ceil(lower - INTEGRALITY) + 0.0, lower),
        np.where(integer, np.floor(upper + INTEGRALITY) + 0.0, upper),
    )


def first_few(labels: Sequence[Any], chosen: Sequence[int] | Ints | None = None) -> str:
    """The names of the first three of the `chosen` labels, or of all, and a count of the rest."""
    chosen = range(len(labels)) if chosen is None else chosen
    names = ", ".join(f"'{labels[at]}'" for at in chosen[:3])
    return names if len(chosen) <= 3 else f"{names} and {len(chosen) - 3} more"

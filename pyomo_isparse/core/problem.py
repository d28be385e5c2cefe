"""The problem as plain arrays, always minimising.

    min  offset + c x + sum_k Q_k(x[linking_k])   over the first-stage rows and bounds

Nothing is changed in place once it is built, so blocks may share arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pyomo_isparse.core.tolerances import PRECISION, ROUNDING, TAME, ZERO

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

#: The most binaries in a table of values, and so in a support or a nonlinear term.
MAX_SUPPORT = 22
#: The most scenarios that are listed or drawn for one solve.
MAX_SCENARIOS = 100_000


class Status(Enum):
    """Why a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    ROOT_ONLY = "root_only"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Program:
    """min cost y + y hessian y / 2  with  row_lower <= matrix y <= row_upper, within bounds.

    An absent bound is infinite. `hessian` is symmetric and positive semidefinite, stored whole.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    matrix: csr_array
    row_lower: Floats
    row_upper: Floats
    hessian: csr_array | None = None

    @property
    def binary(self) -> Flags:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @property
    def is_linear(self) -> bool:
        return self.hessian is None

    def value(self, values: Floats) -> float:
        """The objective at `values`."""
        total = float(self.cost @ values)
        if self.hessian is not None:
            total += 0.5 * float(values @ (self.hessian @ values))
        return total

    def violation(self, values: Floats, shift: Floats | float = 0.0) -> float:
        """By how much `values` miss a bound, or a row with `shift` added to it.

        A row's miss is first reduced by what rounding can explain. Integer columns are exact, so
        a big-M explains next to nothing.
        """
        activity = self.matrix @ values + shift
        miss = np.maximum(self.row_lower - activity, activity - self.row_upper)
        if miss.max(initial=0.0) > ZERO:
            errors = np.where(self.integer, ROUNDING, PRECISION) * np.abs(values)
            miss -= abs(self.matrix) @ errors + ROUNDING * np.abs(shift)
        outside = np.maximum(self.lower - values, values - self.upper) - PRECISION * np.abs(values)
        return float(np.concatenate([miss, outside]).max(initial=0.0))

    def tidied(self, values: Floats) -> Floats:
        """A solver's `values`, rounded and within the bounds.

        A value that all but touches a bound is put on it, lest a penalty be paid on noise.
        """
        values, near = self.rounded(values), np.where(np.abs(self.cost) > TAME, ZERO, PRECISION)
        values = np.where(values < self.lower + near, self.lower, values)
        return np.where(values > self.upper - near, self.upper, values)

    def terms(self, values: Floats) -> float:
        """The sum of the sizes of the objective's terms."""
        linear = self.cost * values
        return float(np.abs(linear).sum()) + abs(self.value(values) - float(linear.sum()))

    def part(self, columns: Ints | Flags, rows: Ints | slice, matrix: csr_array) -> Program:
        """Some of a linear program's columns and rows, whose entries are `matrix`."""
        bounds = self.lower[columns], self.upper[columns]
        sides = self.row_lower[rows], self.row_upper[rows]
        return Program(self.cost[columns], *bounds, self.integer[columns], matrix, *sides)

    def rounded(self, values: Floats) -> Floats:
        """`values` with the integer columns at the nearest integer."""
        return np.where(self.integer, np.round(values) + 0.0, values)


class Units(NamedTuple):
    """Powers of two. A value of a column or of the objective, times its unit, is the user's."""

    columns: Floats
    objective: float


class Origin(NamedTuple):
    """The block that presolve was given, and the units of its own and its linking variables."""

    block: AnyBlock
    units: Units
    links: Floats
    #: The units of its rows.
    rows: Floats | float = 1.0


@dataclass(frozen=True, eq=False)
class Block:
    """Q(x) is the optimum of `program` with `technology @ x[linking]` added to its rows.

    `linking` holds sorted, distinct first-stage positions. `program.matrix` is the paper's W and
    `technology` its T, with one column for each entry of `linking`.
    """

    name: str
    linking: Ints
    program: Program
    technology: csr_array
    origin: Origin | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the block is an LP or a MIP, which any solver takes as it is."""
        return self.program.is_linear

    @property
    def has_integers(self) -> bool:
        """Whether some of the block's own columns are integer."""
        return bool(self.program.integer.any())

    @property
    def width(self) -> int:
        """The number of the block's own columns."""
        return len(self.program.cost)

    @property
    def size(self) -> int:
        """The entries that the block would add to the extensive form."""
        return self.program.matrix.nnz + self.width + self.technology.nnz


@dataclass(frozen=True, eq=False)
class FunctionBlock:
    """Q(x) is a formula in at most `MAX_SUPPORT` binaries.

    `function` maps an array of 0/1 points, one a row and one column for each entry of `linking`,
    to their values. A value that is not finite means that the formula is undefined there.
    """

    name: str
    linking: Ints
    function: Callable[[Floats], Floats]
    origin: Origin | None = None

    is_linear = has_integers = False
    width = size = 0


#: Every kind of block has `name`, `linking`, `origin` and the properties of `Block`.
AnyBlock = Block | FunctionBlock


def program_blocks(blocks: Iterable[AnyBlock]) -> dict[int, Block]:
    """The blocks that have columns and rows of their own, by position."""
    return {index: block for index, block in enumerate(blocks) if isinstance(block, Block)}


def origin_of(block: AnyBlock) -> Origin:
    """A block that presolve has not seen is its own origin."""
    return block.origin or Origin(
        block, Units(np.ones(block.width), 1.0), np.ones(len(block.linking))
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """A first stage (with a linear objective) and its blocks.

    The user's objective is `sense` (1 or -1) times ours, in its unit.
    """

    first: Program
    blocks: Sequence[AnyBlock]
    offset: float = 0.0
    sense: int = 1
    #: Those of the first stage, after presolve.
    scaled: Units | None = None
    row_units: Floats | float = 1.0

    @property
    def units(self) -> Units:
        return self.scaled or Units(np.ones(len(self.first.cost)), 1.0)


class Minorant(NamedTuple):
    """Q(x) >= constant + slope @ x, with one slope for each linking variable of a block.

    It must hold wherever the first stage is feasible and integral. With `feasibility`, 0 stands on
    the left instead, and it must hold wherever the block is feasible too.
    """

    constant: float
    slope: Floats
    feasibility: bool = False

    def at(self, point: Floats) -> float:
        return self.constant + float(self.slope @ point)


class Cut(NamedTuple):
    """theta[block] >= constant + coefficients @ x[indices], in first-stage positions.

    A feasibility cut has 0 on the left instead.
    """

    block: int
    indices: Ints
    coefficients: Floats
    constant: float
    feasibility: bool = False


class Cuts(NamedTuple):
    """Many cuts in few arrays. Each has a run of `lengths` entries."""

    #: Each cut's block. A pool numbers feasibility cuts on from the last block.
    owners: Ints
    constants: Floats
    lengths: Ints
    indices: NDArray[np.int32]
    coefficients: Floats


class Solution(NamedTuple):
    """Values of the first stage, and of each block's columns (none for a `FunctionBlock`)."""

    first: Floats
    recourse: Sequence[Floats]


def entry_rows(matrix: csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def inexact_blocks(problem: Problem) -> list[int]:
    """Blocks with integer variables and links that are not binary: no cuts are exact for them."""
    plain = problem.first.binary | (problem.first.lower == problem.first.upper)
    return [
        index
        for index, block in enumerate(problem.blocks)
        if block.has_integers and not plain[block.linking].all()
    ]

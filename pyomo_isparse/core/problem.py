"""The problem as plain arrays, always minimising.

    min  offset + c x + sum_k Q_k(x[linking_k])   over the first-stage rows and bounds

Nothing is changed in place once it is built, so blocks may share arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.curves import VALUE, Curves
from pyomo_isparse.core.fingerprints import digest, of_constraints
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
    The columns must also satisfy the `curves`.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    matrix: csr_array
    row_lower: Floats
    row_upper: Floats
    hessian: csr_array | None = None
    curves: Curves | None = None

    @property
    def binary(self) -> Flags:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @property
    def is_linear(self) -> bool:
        return self.hessian is None and self.curves is None

    @property
    def curved(self) -> Flags:
        """Which columns are in a quadratic cost or in a curve."""
        flags = np.zeros(len(self.cost), bool)
        if self.hessian is not None:
            flags[self.hessian.indices] = True
        if self.curves is not None:
            flags[self.curves.used_columns] = True
        return flags

    @property
    def cost_arrays(self) -> list[Floats]:
        """The arrays that hold the objective's coefficients."""
        return [self.cost] if self.hessian is None else [self.cost, self.hessian.data]

    def only_priced(self) -> Flags:
        """Which curves have a value that nothing but the cost depends on."""
        assert self.curves is not None
        inputs = np.delete(self.curves.columns, VALUE, axis=1)
        return ~np.isin(self.curves.columns[:, VALUE], np.append(self.matrix.indices, inputs))

    def value(self, values: Floats) -> float:
        """The objective at `values`."""
        total = float(self.cost @ values)
        if self.hessian is not None:
            total += 0.5 * float(values @ (self.hessian @ values))
        return total

    def violation(self, values: Floats, shift: Floats | float = 0.0) -> float:
        """By how much `values` miss a bound, a curve, or a row with `shift` added to it.

        A row's miss is first reduced by what rounding can explain. Integer columns are exact, so
        a big-M explains next to nothing.
        """
        activity = self.matrix @ values + shift
        miss = np.maximum(self.row_lower - activity, activity - self.row_upper)
        if miss.max(initial=0.0) > ZERO:
            errors = np.where(self.integer, ROUNDING, PRECISION) * np.abs(values)
            miss -= abs(self.matrix) @ errors + ROUNDING * np.abs(shift)
        outside = np.maximum(self.lower - values, values - self.upper) - PRECISION * np.abs(values)
        least = 0.0 if self.curves is None else self.curves.violation(values)
        return float(np.concatenate([miss, outside]).max(initial=least))

    def tidied(self, values: Floats) -> Floats:
        """A solver's `values`, with the integers rounded and all within their bounds.

        A value that all but touches a bound is put on it, lest a penalty be paid on noise. One
        that lies under its curve is raised to it.
        """
        values, near = self.rounded(values), np.where(np.abs(self.cost) > TAME, ZERO, PRECISION)
        values = np.where(values < self.lower + near, self.lower, values)
        values = np.where(values > self.upper - near, self.upper, values)
        return values if self.curves is None else self.curves.lifted(values)

    def terms(self, values: Floats) -> float:
        """The sum of the magnitudes of the objective's terms at `values`."""
        linear = self.cost * values
        return float(np.abs(linear).sum()) + abs(self.value(values) - float(linear.sum()))

    def reduced_costs(self, values: Floats, duals: Floats) -> Floats:
        """The columns' reduced costs at an optimum, given the duals of the rows."""
        reduced = self.cost - duals @ self.matrix
        if self.hessian is not None:
            reduced += self.hessian @ values
        return reduced if self.curves is None else reduced + self.curves.slopes(values, reduced)

    def part(self, columns: Ints | Flags, rows: Ints | slice, matrix: csr_array) -> Program:
        """The linear program on some of the columns and rows, whose entries are `matrix`."""
        bounds = self.lower[columns], self.upper[columns]
        sides = self.row_lower[rows], self.row_upper[rows]
        return Program(self.cost[columns], *bounds, self.integer[columns], matrix, *sides)

    def in_cost_unit(self, unit: float) -> Program:
        """The same program with its objective divided by `unit`."""
        hessian = None if self.hessian is None else self.hessian / unit
        return replace(self, cost=self.cost / unit, hessian=hessian)

    def without_costs(self) -> Program:
        """The same rows and bounds, with an objective of zero."""
        return replace(self, cost=np.zeros_like(self.cost), hessian=None)

    def linear_part(self) -> Program:
        """The relaxation without the curves and the quadratic cost."""
        return replace(self, hessian=None, curves=None)

    def with_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Program:
        """The same program with the rows  lower <= matrix y <= upper  appended."""
        return replace(
            self,
            matrix=csr_array(vstack([self.matrix, matrix], format="csr")),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def rounded(self, values: Floats) -> Floats:
        """`values` with the integer columns at the nearest integer."""
        return np.where(self.integer, np.round(values) + 0.0, values)


class Units(NamedTuple):
    """The powers of two by which scaled columns and the scaled objective give the user's values."""

    columns: Floats
    objective: float


class Origin(NamedTuple):
    """The block that presolve was given, and the units of its own and its linking variables."""

    block: AnyBlock
    units: Units
    links: Floats
    #: The units of its rows.
    rows: Floats | float = 1.0


class Counts(NamedTuple):
    """A block's sizes, as the log gives them. `integer` includes the binaries."""

    variables: int
    integer: int
    rows: int
    nonzeros: int
    linking: int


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
    def kind(self) -> str:
        """The name of the block's kind, which selects its oracle (see `blocks/base.py`)."""
        kind = "NLP" if self.program.curves is not None else "LP" if self.is_linear else "QP"
        return ("MI" if self.has_integers else "") + kind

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

    @property
    def counts(self) -> Counts:
        own, nonzeros = self.program, len(self.program.matrix.data) + len(self.technology.data)
        integer = int(np.count_nonzero(own.integer))
        return Counts(self.width, integer, len(own.row_lower), nonzeros, len(self.linking))

    def violation(self, columns: Floats, point: Floats) -> float:
        """By how much `columns` miss the block's rows and bounds, at the linking `point`."""
        return self.program.violation(columns, self.technology @ point)

    def fingerprint(self) -> bytes:
        """A digest of all the block's numbers. Checkpoints store it, so it must never change."""
        own = self.program
        return digest(self.linking, of_constraints(own), own.cost, own.hessian, self.technology)


@dataclass(frozen=True, eq=False)
class FunctionBlock:
    """Q(x) is a formula in at most `MAX_SUPPORT` binaries, or a submodular one in any number.

    `function` maps an array of 0/1 points, one a row and one column for each entry of `linking`,
    to their values. A value that is not finite means that the formula is undefined there.
    """

    name: str
    linking: Ints
    function: Callable[[Floats], Floats]
    origin: Origin | None = None
    #: If Q is a concave function of one sum, the sum's coefficients.
    summed: Floats | None = None

    is_linear = has_integers = False
    width = size = 0

    @property
    def kind(self) -> str:
        return "formula" if self.summed is None else "submodular"

    @property
    def counts(self) -> Counts:
        return Counts(0, 0, 0, 0, len(self.linking))

    def violation(self, columns: Floats, point: Floats) -> float:
        return 0.0

    def fingerprint(self) -> bytes:
        """A digest of the values at some vertices. It tells formulas apart, but proves nothing."""
        points = np.random.default_rng(0).integers(0, 2, (64, len(self.linking))).astype(float)
        more = []
        if self.summed is not None:  # random vertices of a large cube all have about one sum
            ranks = np.argsort(np.argsort(np.abs(self.summed), kind="stable"))
            chain = np.tri(len(ranks) + 1, len(ranks), -1)[:, ranks]
            points, more = np.abs(chain - (self.summed < 0)), [self.summed]
        # Processors differ in the last bits of functions such as exp.
        with np.errstate(over="ignore"):
            values = np.nan_to_num(self.function(points).astype(np.float32))
        return digest(self.linking, values, *more)


#: Every kind of block pickles, and has `name`, `linking`, `origin` and the methods of `Block`.
AnyBlock = Block | FunctionBlock


def program_blocks(blocks: Iterable[AnyBlock]) -> dict[int, Block]:
    """The blocks that have columns and rows of their own, by position."""
    return {index: block for index, block in enumerate(blocks) if isinstance(block, Block)}


def origin_of(block: AnyBlock) -> Origin:
    """Where a block came from. One that presolve has not seen is its own origin."""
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
    #: The units of the first stage, once presolve has scaled it.
    scaled: Units | None = None
    row_units: Floats | float = 1.0
    #: Whether the package chose the split, so that a solve may choose another.
    detected: bool = False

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
    """Many cuts, stored end to end. `lengths` says how many entries each has."""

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
    #: The duals of the rows of the first stage and of each block, if the solve gave them.
    duals: Solution | None = None


def entry_rows(matrix: csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def inexact_blocks(problem: Problem) -> list[int]:
    """The blocks that no cut describes exactly: those with integers and a non-binary link."""
    plain = problem.first.binary | (problem.first.lower == problem.first.upper)
    return [
        index
        for index, block in enumerate(problem.blocks)
        if block.has_integers and not plain[block.linking].all()
    ]

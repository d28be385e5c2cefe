"""The problem as plain arrays, always minimising.

    min  offset + c x + sum_k Q_k(x[linking_k])   over the first-stage rows and bounds

Nothing is changed in place once it is built, so blocks may share arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

#: The most binaries in a table of values, and so in a support or a nonlinear term.
MAX_SUPPORT = 22
#: The most by which a solution may miss a row or a bound.
FEASIBILITY = 1e-6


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

    def value(self, values: Floats) -> float:
        """The objective at `values`."""
        total = float(self.cost @ values)
        if self.hessian is not None:
            total += 0.5 * float(values @ (self.hessian @ values))
        return total

    def violation(self, values: Floats, shift: Floats | float = 0.0) -> float:
        """By how much `values` miss a bound, or a row with `shift` added to it.

        A row's miss is first reduced by what rounding in its terms can explain.
        """
        activity = self.matrix @ values + shift
        miss = np.maximum(self.row_lower - activity, activity - self.row_upper)
        if miss.max(initial=0.0) > 1e-9:
            miss -= 1e-9 * (abs(self.matrix) @ np.abs(values) + np.abs(shift))
        outside = np.maximum(self.lower - values, values - self.upper) - 1e-9 * np.abs(values)
        return float(np.concatenate([miss, outside]).max(initial=0.0))

    def rounded(self, values: Floats) -> Floats:
        """`values` with the integer columns at the nearest integer."""
        return np.where(self.integer, np.round(values) + 0.0, values)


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


@dataclass(frozen=True, eq=False)
class FunctionBlock:
    """Q(x) is a formula in at most `MAX_SUPPORT` binaries.

    `function` maps an array of 0/1 points, one a row and one column for each entry of `linking`,
    to their values. A value that is not finite means that the formula is undefined there.
    """

    name: str
    linking: Ints
    function: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Problem:
    """A first stage (with a linear objective) and its blocks.

    The user's objective is `sense` (1 or -1) times ours.
    """

    first: Program
    blocks: Sequence[Block | FunctionBlock]
    offset: float = 0.0
    sense: int = 1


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


class Solution(NamedTuple):
    """Values of the first stage, and of each block's columns (none for a `FunctionBlock`)."""

    first: Floats
    recourse: Sequence[Floats]

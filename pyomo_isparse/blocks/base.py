"""The oracle: what the algorithm may ask of a block, whatever its kind.

Q(x) is the block's optimal cost when its linking variables have the values x.

A kind of block is a class with the methods of `core.problem.Block`, and an `Oracle` that `serves`
its `kind`. Only the abstract methods are required. The others declare what the kind can do beyond
them. `tests/blocks/test_contract.py` holds every kind to this interface.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Minorant, Program
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.implied import Recourse

if TYPE_CHECKING:
    from pyomo_isparse.blocks.batch import Batch, CompiledBlock
    from pyomo_isparse.blocks.table import CubeTable


class Exact(NamedTuple):
    """A block at an integer point: bound <= Q <= value, the cost of `columns`.

    Both are infinite, with no columns, where the block is infeasible.
    """

    bound: float
    value: float
    columns: Floats | None


class OracleContext(NamedTuple):
    """What the oracles of one process are built with."""

    first: Program
    solver: Solver
    options: Options
    clock: Clock
    #: Where blocks may join the compiled simplex, unless the user has named a solver.
    batch: Batch | None
    #: The most blocks that may share a solver object.
    group_size: int


class Oracle(ABC):
    """Values and minorants of one block's Q. A point has one entry for each linking variable."""

    #: The solves so far, and how many of them only priced a basis that was found for other blocks.
    solves = priced = 0
    #: The typical size of the block's costs, to which tolerances are relative.
    unit = 1.0
    #: The rows and columns that the oracle solves, if it has any. It then has `extended` too.
    recourse: Recourse | None = None
    #: The block within the compiled simplex, if that can solve it.
    compiled: CompiledBlock | None = None
    #: The seconds that MIPs have taken in the blocks that this one has replaced.
    earlier = 0.0
    #: Whether Q is a formula that has a gradient everywhere.
    is_smooth = False

    @classmethod
    @abstractmethod
    def groups(
        cls, blocks: Mapping[int, Any], setting: OracleContext
    ) -> Iterator[dict[int, Oracle]]:
        """The oracles of `blocks`, by index. Those of a group share state, and so one thread."""

    @abstractmethod
    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        """The value of a convex function under Q, and a plane that supports it at `point`.

        The value is proven. The plane may pass under it by the rounding of its own terms.
        Where that function is infinite, the plane is a feasibility cut that `point` violates.
        """

    @abstractmethod
    def attained(self, point: Floats) -> Exact | None:
        """Straight after a finite `relaxed` at an integer point: its solution, if that solves Q."""

    @abstractmethod
    def exact(self, point: Floats, tolerance: float) -> Exact:
        """Q at an integer point, with value - bound within `tolerance`."""

    @abstractmethod
    def seconds(self) -> tuple[float, float]:
        """Estimates of the time of `relaxed`: alone, and within a compiled pass (or NaN)."""

    def floor(self) -> float:
        """A lower bound on Q that takes no solve; -inf if there is none."""
        return -math.inf

    def columns(self) -> Floats:
        """Straight after a finite `relaxed`: its solution, integral or not."""
        return np.empty(0)

    def multipliers(self, plane: Minorant) -> Floats:
        """Straight after `relaxed`: the rows' multipliers that make its `plane`."""
        return np.empty(0)

    def restored(self, columns: Floats, point: Floats) -> Floats:
        """The block's own columns, for a solution at `point` of the rows that the oracle solves."""
        return columns if self.recourse is None else self.recourse.restored(columns, point)

    def refined(self, point: Floats) -> Minorant | None:
        """The plane of `relaxed` with nothing left to a solver's tolerance, if the kind has one."""
        return None

    @property
    def bunched(self) -> bool:
        """Whether `relaxed` is far cheaper at a point where the other blocks are asked too."""
        return False

    def has_passed(self, point: Floats) -> bool:
        """Whether the last compiled pass has solved the block, and at this first-stage point."""
        return self.compiled is not None and self.compiled.has_passed(point)

    def is_worth_compiling(self) -> bool:
        """Whether the block's MIPs have cost enough to go to the compiled branch and bound."""
        return False

    @property
    def table(self) -> CubeTable | None:
        """Q at every vertex, if the oracle itself works from such a table."""
        return None

    def table_seconds(self) -> float:
        """An estimate of the time of `tabulate`; infinite if it is out of the question."""
        return math.inf

    def table_key(self) -> bytes:
        """A key that is equal only for blocks of this process whose tables are the same."""
        return b"%d" % id(self)

    def tabulate(self) -> Floats | None:
        """The value of `relaxed` at every vertex, for binary links. None if that has failed."""
        return None

    def extended(
        self, recourse: Recourse, key: Hashable, costed: bool, compiled: bool, last: Oracle | None
    ) -> Oracle:
        """An oracle for `recourse`, which is this one's with more rows and columns.

        Only if `costed` does it keep this one's objective. Equal keys mean equal
        matrices. If `compiled`, it tries the compiled simplex first, from the basis of `last`.
        """
        raise NotImplementedError


Kind = TypeVar("Kind", bound=type[Oracle])
#: The class of oracle for each `kind` of block.
ORACLES: dict[str, type[Oracle]] = {}


def serves(*kinds: str) -> Callable[[Kind], Kind]:
    """Register the decorated class as the oracle of these kinds of block."""

    def register(oracle: Kind) -> Kind:
        ORACLES.update(dict.fromkeys(kinds, oracle))
        return oracle

    return register

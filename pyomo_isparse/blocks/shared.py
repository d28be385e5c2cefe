"""One solver object for blocks that have the same matrix."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pyomo_isparse.backends.base import Backend, Solver
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.base import Exact
from pyomo_isparse.blocks.batch import CompiledBlock
from pyomo_isparse.blocks.bunches import FEWEST, Credit
from pyomo_isparse.blocks.recent_bases import RecentBases
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program, Status

#: One solve in `_TRIAL` tries the other start. Changing the basis costs `_FACTORING` pivots.
_TRIAL, _FACTORING = 16, 10
#: The bytes for the blocks' earlier bases.
_BASES = 5e6


class SharedProgram:
    """A back end that blocks take turns on. Each starts from its own basis or the last block's.

    Which of the two is the better start depends on how much the blocks differ, and how far the
    point moves. So both are tried now and then, and their pivots counted.

    The back end also solves bunches (see `bunches.py`) until the compiled simplex takes them.
    """

    def __init__(self, solver: Solver, clock: Clock) -> None:
        self.solver = solver
        self.clock = clock
        self._backend: Backend | None = None
        self._bunches: dict[Hashable, list[Floats]] = {}
        self._members = 0
        self.credit = Credit()
        #: The bunch and point whose summed solve the back end holds, its basis and its solution.
        self._held: tuple[Hashable, bytes] | None = None
        self._basic = np.empty(0, np.int64)
        self.columns = np.empty(0)
        #: That solution, once a member has tidied it and found it feasible.
        self.checked: Exact | None = None
        #: Each block's bases, and the block whose basis the back end has.
        self._bases: dict[Hashable, RecentBases] = {}
        self._user: Hashable | None = None
        #: The mean pivots from the last block's basis and from a block's own, and the solves.
        self._pivots, self._solves = [0.0, 0.0], 0
        self._siblings: dict[Hashable, SharedProgram] = {}
        #: The last restricted problem to go to the compiled simplex, whose basis starts the next.
        self.last_compiled: CompiledBlock | None = None

    def sibling(self, key: Hashable) -> SharedProgram:
        """A second back end for the same blocks. Blocks that give equal keys share it."""
        if key not in self._siblings:
            self._siblings[key] = SharedProgram(self.solver, self.clock)
        return self._siblings[key]

    def join(self, bunch: Hashable, cost: Floats) -> None:
        """Add a block with this `cost` to a bunch."""
        self._bunches.setdefault(bunch, []).append(cost)
        self._members += 1

    def holding(self, program: Program) -> Backend:
        """The back end, set to the costs and bounds of `program`."""
        self._held = self._user = None
        if self._backend is None:
            self._backend = self.solver.load(program, self.clock)
        self._backend.set_costs(program.cost)
        self._backend.set_bounds(program.lower, program.upper)
        self._backend.set_row_bounds(program.row_lower, program.row_upper)
        return self._backend

    def solve(self, program: Program, user: Hashable, point: Floats) -> tuple[Backend, Status]:
        """Solve a block's LP at `point`, count the pivots for its start, and save its basis."""
        again, backend = user is self._user, self.holding(program)
        self._user = user
        if not isinstance(backend, HighsBackend) or self._members <= 1:
            return backend, backend.solve_lp()
        if user not in self._bases:
            size = sum(program.matrix.shape)
            self._bases[user] = RecentBases(size, len(point), _BASES / self._members)
        own, basis = None, None if again else self._bases[user].nearest(point)
        if basis is not None:
            self._solves += 1
            own = (self._pivots[True] < self._pivots[False]) != (self._solves % _TRIAL == 0)
            if own:
                backend.restore(basis)
        status = backend.solve_lp()
        if own is not None:
            self._pivots[own] += 0.2 * (backend.iterations() + _FACTORING * own - self._pivots[own])
        if status is Status.OPTIMAL:
            self._bases[user].save(point, backend.keepsake())
        return backend, status

    def bunches(self, bunch: Hashable) -> bool:
        """Whether solving this bunch as one is worth a try."""
        return (
            bool(self.credit)
            and len(self._bunches.get(bunch, ())) >= FEWEST
            and isinstance(self._backend, HighsBackend)
        )

    def holds(self, bunch: Hashable, point: Floats) -> bool:
        """Whether the back end still holds the bunch's solve at `point`."""
        return self._held == (bunch, point.tobytes())

    def solve_bunch(self, bunch: Hashable, point: Floats, program: Program) -> bool:
        """Solve for the summed costs within the bounds of `program`; False if no basis came."""
        backend = self.holding(program)
        assert isinstance(backend, HighsBackend)
        backend.set_costs(np.sum(self._bunches[bunch], axis=0))
        basic = backend.basis() if backend.solve_lp() is Status.OPTIMAL else None
        if basic is None or not program.matrix.nnz:
            self.credit.score(0, 1)
            return False
        self._held, self._basic = (bunch, point.tobytes()), basic
        self.columns, self.checked = backend.values(), None
        return True

    def price(self, cost: Floats) -> Floats:
        """The duals that the bunch's basis gives to `cost`."""
        assert isinstance(self._backend, HighsBackend)
        return self._backend.price(np.where(self._basic < 0, 0.0, cost[self._basic.clip(min=0)]))

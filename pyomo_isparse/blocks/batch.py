"""The small blocks of one process, packed for the compiled simplex, each with its basis."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.base import Exact
from pyomo_isparse.blocks.bunches import FEWEST, Credit
from pyomo_isparse.blocks.convex_batch import ConvexBatch
from pyomo_isparse.blocks.packer import Packer, inner_rows
from pyomo_isparse.blocks.recent_bases import RecentBases
from pyomo_isparse.core import effort
from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import Cuts, Floats, Ints, Minorant, Program
from pyomo_isparse.kernels import blocks as kernel
from pyomo_isparse.kernels.bunches import solve_bunch
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.dual_simplex import AT_LOWER, BASIC, INFEASIBLE, OPTIMAL, UNFINISHED
from pyomo_isparse.reductions.implied import Recourse

#: The most rows, bounds apart, on which the compiled simplex beats HiGHS on a block alone.
TALLEST = 2000
#: Blocks with no more rows than this are solved alone, even if they could form a bunch.
_SHORT = 250
#: A larger bunch is divided, so that threads can share it.
_BUNCH = 128
#: The bytes for the bases of earlier passes.
_BASES = 5e7
#: A pass is cut into at least this many calls, and no call has much more than so many nonzeros.
#: The clock is read between calls, and threads share them. Results do not depend on the threads.
_CALLS, _NONZEROS = 16, 100_000
#: But a call is not worth making for fewer nonzeros than this.
_FEWEST = 2000
#: The planes of this many passes wait for blocks that may want them, with at most so many slopes.
_REMEMBERED, _SLOPES = 64, 10_000_000


class Request(NamedTuple):
    """What a pass is asked: a first-stage point, and each block's level for a cut and its floor."""

    point: Floats
    levels: Floats
    floors: Floats
    #: Whether the point is integral, and the values are to be those of solutions, or else NaN.
    trying: bool = False
    #: Whether only bunches are to be solved.
    bunches: bool = False


class Member(NamedTuple):
    """A block of a batch. Its `cost` is in `unit`s."""

    block: int
    linking: Ints
    recourse: Recourse
    cost: Floats
    unit: float
    #: Its curves, whose slots are its last rows, and whether it is one curve of a sum of binaries.
    curves: Curves | None = None
    is_sum: bool = False
    #: A key that it shares with the blocks that differ from it in their costs alone.
    bunch: Hashable | None = None


class _Call(NamedTuple):
    """The members that one thread solves in one go. Only a bunch has a `credit`."""

    members: Ints
    credit: Credit | None = None


class Pass(NamedTuple):
    """The blocks that a pass has solved, by index, with their values, floors and violated cuts."""

    blocks: Ints
    values: Floats
    floors: Floats
    cuts: Cuts


def is_compiled(convex: bool, work: float) -> bool:
    """Whether to start a batch after `work` seconds. One with curves asks for its own kernels."""
    return work >= effort.WARM if convex else pays(kernel.solve_blocks, work)


class Batch:
    """The blocks that the compiled simplex solves. It loads no kernel until `start`."""

    def __init__(self) -> None:
        self.packed: kernel.PackedBlocks | None = None
        self._members: list[Member] = []
        #: What solves the members, once the batch has started, if some have curves.
        self.convex: ConvexBatch | None = None
        self._history: deque[kernel.PassPlanes] = deque()
        self._recent: RecentBases | None = None
        #: The number of passes, and the point of the last.
        self._passes, self._point = 0, b""

    def __len__(self) -> int:
        return len(self._members)

    def join(self, member: Member, tallest: int) -> CompiledBlock | None:
        """Add a block, unless it has over `tallest` inner rows."""
        if np.count_nonzero(inner_rows(member.recourse.program)) > tallest:
            return None
        self._members.append(member)
        return CompiledBlock(self, len(self._members) - 1)

    def start(self) -> None:
        """Pack the blocks for the kernel, and divide them into calls."""
        if self.packed is not None or not self._members:
            return
        packer = Packer()
        places = np.array([packer.place(m.linking, m.recourse, m.cost) for m in self._members])
        widths, links = places[:, kernel.WIDTH], places[:, kernel.LINKS]
        heights = places[:, kernel.HEIGHT]
        rooms = np.column_stack([widths + places[:, kernel.INNER_COUNT], widths, links, heights])
        ends = rooms.cumsum(axis=0)
        self._history = deque(maxlen=min(_REMEMBERED, 2 + _SLOPES // (1 + int(links.sum()))))
        self._indices = np.array([member.block for member in self._members])
        self._linking = np.concatenate([m.linking for m in self._members]).astype(np.int32)
        self._owners = np.repeat(np.arange(len(places)), links)
        self._turns = np.arange(ends[-1, 2]) - (ends - rooms)[self._owners, 2]
        self._calls = self._divided(places)
        #: The credit of each member's bunch, and the members that are too tall to solve alone.
        self._credits = {k: call.credit for call in self._calls for k in call.members.tolist()}
        in_bunch = np.array([self._credits[k] is not None for k in range(len(places))])
        self._tall = in_bunch & (places[:, kernel.INNER_COUNT] > TALLEST)
        self.floors = np.full(len(places), -np.inf)
        #: The blocks that the last trial has settled, and their values there.
        self._tried, self._values = np.zeros(len(places), bool), np.empty(0)
        packed = kernel.PackedBlocks(
            np.column_stack([places, ends - rooms]),
            *packer.arrays(),
            np.array([member.unit for member in self._members]),
            np.full(ends[-1, 0], AT_LOWER, np.int8),
            np.full(len(places), -1),
            np.zeros(ends[-1, 1]),
            np.zeros(ends[-1, 1]),
            np.zeros(ends[-1, 2]),
            np.zeros(ends[-1, 3]),
        )
        parts, sums = zip(*((m.curves, m.is_sum) for m in self._members), strict=True)
        self.convex = ConvexBatch(packed, parts, sums) if any(parts) else None
        self.packed = packed

    def _divided(self, places: np.ndarray) -> list[_Call]:
        """A call for each bunch, and then some for the other members."""
        bunches: dict[Hashable, list[int]] = {}
        for number, member in enumerate(self._members):
            if member.bunch is not None and places[number, kernel.INNER_COUNT] > _SHORT:
                bunches.setdefault(member.bunch, []).append(number)
        calls, alone = [], np.ones(len(places), bool)
        for numbers in bunches.values():
            if len(numbers) >= FEWEST:
                parts = np.array_split(numbers, -(-len(numbers) // _BUNCH))
                calls += [_Call(part, Credit()) for part in parts]
                alone[numbers] = False
        rest = np.flatnonzero(alone)
        nonzeros = sum(self._members[number].recourse.program.matrix.nnz for number in rest)
        count = max(min(_CALLS, 1 + nonzeros // _FEWEST), nonzeros // _NONZEROS)
        return calls + [_Call(part) for part in np.array_split(rest, count)]

    def relax(
        self,
        request: Request,
        first: Program,
        capping: bool,
        share: Callable[[Callable[[_Call], None], list[_Call]], None],
    ) -> Pass | None:
        """Benders cuts from all blocks, with slopes capped as by `tidy` if `capping`.

        `share` runs a function on each of a list of arguments.
        """
        if (packed := self.packed) is None:
            return None
        point, levels, floors, trying, only_bunches = request
        calls = [call for call in self._calls if call.credit or not only_bunches]
        if not calls:
            return None
        count, room = len(self._indices), len(packed.slopes)
        values, violated = np.full(count, np.nan), np.zeros(count, bool)
        planes = kernel.PassPlanes(
            np.full(count, UNFINISHED, np.int8),
            np.empty(count),
            np.zeros(count, np.int64),
            np.zeros(room, np.int32),
            np.empty(room),
        )
        self.floors = np.maximum(self.floors, floors[self._indices])
        box = first.lower, first.upper, first.binary
        given = point, box, capping, trying, levels[self._indices], self.floors
        solve = self.convex.solve_blocks if self.convex else partial(kernel.solve_blocks, packed)

        if self.convex is None:  # a convex block's basis fits only its present tangents
            self._recent = self._recent or RecentBases(len(packed.states), len(point), _BASES)
            if (states := self._recent.nearest(point)) is not None:
                packed.states[:] = states

        def run(call: _Call) -> None:
            members, credit = call
            if credit and pays(solve_bunch, math.inf):
                feasible = solve_bunch(packed, members, *given, values, violated, planes)
                members = members[planes.outcomes[members] == UNFINISHED]
                credit.score(len(call.members) - len(members), len(members) if feasible else 1)
            solve(members[~self._tall[members]], *given, values, violated, planes)

        share(run, calls)
        if self._recent is not None:
            self._recent.save(point, packed.states.copy())
        self._point = point.tobytes()
        self._history.append(planes)
        self._passes += 1
        used = np.flatnonzero(violated[self._owners] & (self._turns < planes.counts[self._owners]))
        cuts = Cuts(
            (self._indices + len(levels) * (planes.outcomes == INFEASIBLE))[violated],
            planes.constants[violated],
            planes.counts[violated],
            self._linking[used - self._turns[used] + planes.indices[used]],
            planes.coefficients[used],
        )
        solved = planes.outcomes != UNFINISHED
        if trying:
            self._tried, self._values = solved.copy(), values
        return Pass(self._indices[solved], values[solved], self.floors[solved], cuts)


class CompiledBlock:
    """One block of a batch, for solving it alone and for fetching what passes have found."""

    def __init__(self, batch: Batch, number: int) -> None:
        self.batch = batch
        self._number = number
        #: The number of passes whose planes have been fetched.
        self._fetched = 0

    @property
    def active(self) -> bool:
        """Whether the batch has started. Until then the block is solved by its solver."""
        return self.batch.packed is not None

    @property
    def bunched(self) -> bool:
        """Whether passes solve the block in a bunch, once the batch has started."""
        return bool(self.batch._credits[self._number])

    def has_passed(self, point: Floats) -> bool:
        """Whether the last pass has solved the block, and at this first-stage point."""
        history, same = self.batch._history, self.batch._point == point.tobytes()
        return same and bool(history) and history[-1].outcomes[self._number] != UNFINISHED

    @property
    def packed(self) -> kernel.PackedBlocks:
        assert self.batch.packed is not None
        return self.batch.packed

    @property
    def floor(self) -> float:
        return float(self.batch.floors[self._number]) if self.active else -math.inf

    def relaxed(self, point: Floats) -> tuple[float, Minorant] | None:
        """As `Oracle.relaxed`; None unless the kernel proves its answer."""
        outcome, value, constant = self._solve(point, False)
        if outcome == UNFINISHED:
            return None
        slope = self._copy(self.packed.slopes, kernel.OWN_SLOPE, kernel.LINKS)
        return value, Minorant(constant, slope, outcome == INFEASIBLE)

    def attained(self, point: Floats) -> Exact | None:
        """A solution at an integer point, if the kernel finds one. Its bound is its value."""
        self.forget_trial()
        outcome, value, _ = self._solve(point, True)
        if outcome != OPTIMAL or math.isnan(value):
            return None
        return Exact(value, value, self._copy(self.packed.trials, kernel.OWN_VALUES, kernel.WIDTH))

    def _solve(self, point: Floats, trying: bool) -> tuple[int, float, float]:
        packed, convex = self.batch.packed, self.batch.convex
        if packed is None or self.batch._tall[self._number]:
            return UNFINISHED, 0.0, 0.0
        if convex is None:
            return kernel.solve_block(packed, self._number, point, trying)
        return convex.solve_block(self._number, point, trying)

    def columns(self) -> Floats:
        """The solution of the last `relaxed`."""
        return self._copy(self.packed.values, kernel.OWN_VALUES, kernel.WIDTH)

    def duals(self) -> Floats:
        """The multipliers of the last `relaxed`."""
        return self._copy(self.packed.duals, kernel.OWN_DUALS, kernel.HEIGHT)

    def take_basis(self, older: CompiledBlock, before: Ints, after: Ints) -> None:
        """Start from the basis of a block that differs in its last rows, with these sorted keys."""
        (old, was), (new, now) = older._basis(len(before)), self._basis(len(after))
        if len(old) - len(was) != len(new) - len(now):
            return
        new[:], common = BASIC, len(new) - len(now)
        new[:common] = old[:common]
        _, here, there = np.intersect1d(after[now], before[was], True, return_indices=True)
        new[common + here] = old[common + there]
        self.packed.pivots[self._number] = 0

    def _basis(self, last: int) -> tuple[np.ndarray, Ints]:
        """The variables' states, and which of the `last` rows have one."""
        place = self.packed.places[self._number]
        inner = self.packed.whole[place[kernel.INNER] :][: place[kernel.INNER_COUNT]]
        rows = inner - place[kernel.HEIGHT] + last
        states = self.packed.states[place[kernel.OWN_STATES] :][: place[kernel.WIDTH] + len(inner)]
        return states, rows[rows >= 0]

    @property
    def tried(self) -> bool:
        """Whether the block's last solve at an integer point was within a pass."""
        return self.active and bool(self.batch._tried[self._number])

    def trial(self) -> Exact | None:
        """The solution that this pass found, if any."""
        value = float(self.batch._values[self._number])
        columns = self._copy(self.packed.trials, kernel.OWN_VALUES, kernel.WIDTH)
        return Exact(-math.inf, value, columns) if value < math.inf else None

    def forget_trial(self) -> None:
        if self.active:
            self.batch._tried[self._number] = False

    def new_planes(self) -> Iterator[tuple[float, Ints, Floats]]:
        """The planes that passes have found for the block since the last call."""
        history, number = self.batch._history, self._number
        missed, self._fetched = self.batch._passes - self._fetched, self.batch._passes
        for back in range(min(missed, len(history)), 0, -1):
            outcomes, constants, counts, indices, slopes = history[-back]
            if outcomes[number] == OPTIMAL:
                start = self.packed.places[number, kernel.OWN_SLOPE]
                own = slice(start, start + counts[number])
                yield constants[number], indices[own].astype(np.int64), slopes[own]

    def _copy(self, array: Floats, start: int, count: int) -> Floats:
        """The block's part of `array`. `start` and `count` name entries of its line of places."""
        place = self.packed.places[self._number]
        return array[place[start] : place[start] + place[count]].copy()

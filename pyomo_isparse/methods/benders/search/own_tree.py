"""Branch and cut on the master LP, for solvers that take no lazy constraints."""

from __future__ import annotations

import heapq
import itertools
import math
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import INTEGRALITY, ZERO
from pyomo_isparse.masters.master import Relaxation
from pyomo_isparse.methods.benders.heuristics import (
    diving,
    dropping,
    exchanges,
    flips,
    neighbourhood,
    rounding,
)
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.search.branching import Brancher, half
from pyomo_isparse.methods.benders.search.ration import Ration
from pyomo_isparse.methods.benders.state import State

#: A reduced cost that leaves a variable more room than this may be mere rounding.
_REACH = 1000
#: A node gets another round of cuts while the last closed this share of its gap.
_WORTHWHILE = 0.15
_ROUNDS = 5
#: While first rounds close less than this share, only one node in so many gets any.
_POOR, _SELDOM = 0.05, 8
#: A dive goes on while its bound is in this lower share of the gap.
_DIVE = 0.25
#: The first shares of the work for searching neighbourhoods, and for exchanges.
_EXPLORING, _EXCHANGING = 0.1, 0.05


class Separator(Protocol):
    def separate(self, point: Floats, depth: int = 0) -> int:
        """Pool cuts that a fractional point violates, and count them."""

    def observe(self, gain: float) -> None:
        """What the last `separate` has added to the node's bound."""


class _Node(NamedTuple):
    bound: float
    number: int
    lower: Floats
    upper: Floats
    depth: int
    #: The branching that made it: column, side, the distance moved, and the parent's bound.
    origin: tuple[int, int, float, float] | None


class Tree:
    """Best bound first, with dives. All cuts are globally valid, so all nodes share one LP."""

    def __init__(self, state: State, separator: Separator, within: Tree | None = None) -> None:
        self._state = state
        self._separator = separator
        #: A tree within another only looks for solutions.
        self._proves = within is None
        self._brancher: Brancher = Brancher(state.master) if within is None else within._brancher
        self._numbers = itertools.count(1)
        first = state.first
        self._open = [_Node(state.progress.bound, 0, first.lower, first.upper, 0, None)]
        #: The least bound of all that has been discarded.
        self._discarded = math.inf
        #: The share of a node's gap that its first round of cuts has closed, of late.
        self._payoff = 1.0
        self._next_heuristic = 0 if self._proves else math.inf
        self._exploring, self._exchanging = Ration(state, _EXPLORING), Ration(state, _EXCHANGING)
        self._random = np.random.default_rng(0)

    def run(self, budget: float = math.inf) -> bool:
        """Search for `budget` seconds of work. True if nothing is left to search."""
        state, progress = self._state, self._state.progress
        state.begin_search("tree on highs", own_tree=True)
        began, node = state.work, None
        while (node or self._open) and not progress.closed:
            if state.work - began > budget:
                self._push(node)
                return False
            node = node or heapq.heappop(self._open)
            if node.bound >= progress.cutoff:
                self._discard(node.bound)
                node = None
            else:
                state.count_nodes(1)
                node = self._process(node)
                if state.nodes % max(1, state.nodes // 200) == 0:
                    state.monitor.record()
            lowest = min(self._lowest(), node.bound if node else math.inf, self._discarded)
            if self._proves:
                progress.prove(min(lowest, progress.objective))
        return True

    def _improve(self, point: Floats) -> None:
        """Run the dear heuristics whose turn it is."""
        state = self._state
        if self._exploring.is_due():
            attempt(state, point, partial(neighbourhood.propose, explore=self._explore))
        if state.incumbent is not None and self._exchanging.is_due():
            with self._exchanging.spending() as work:
                attempt(state, point, partial(exchanges.propose, budget=work, random=self._random))

    def _explore(self, lower: Floats, upper: Floats) -> None:
        inner = Tree(self._state, self._separator, self)
        inner._open = [inner._open[0]._replace(lower=lower, upper=upper)]
        with self._exploring.spending() as work:
            inner.run(work)

    def run_while_gaining(self, budget: float, share: float) -> bool:
        """`run` again and again, for as long as each time closes `share` of the gap."""
        progress = self._state.progress
        while True:
            # Without a solution, the gap is measured to a guess at one.
            guess = progress.objective
            if guess == math.inf:
                guess = self._state.root_bound + 0.1 * progress.magnitude
            before = guess - progress.bound
            if self.run(budget):
                return True
            if not 0 < min(progress.objective, guess) - progress.bound < (1 - share) * before:
                return False

    def _lowest(self) -> float:
        return self._open[0].bound if self._open else math.inf

    def _push(self, node: _Node | None) -> None:
        if node is not None:
            heapq.heappush(self._open, node)

    def _discard(self, bound: float) -> None:
        self._discarded = min(self._discarded, bound)

    def _process(self, node: _Node) -> _Node | None:
        """Bound a node, and branch if need be. Returns the child to dive into."""
        state, progress = self._state, self._state.progress
        bound, rounds, before, settled = node.bound, 0, -math.inf, np.empty(0)
        carefully = False
        while True:
            state.set_tolerance(progress.objective)
            relaxed = state.master.solve(node.lower, node.upper, progress.cutoff, carefully)
            bound = math.inf if relaxed is None else max(bound, relaxed.bound)
            if rounds:
                self._separator.observe(min(bound, progress.cutoff) - before)
            if rounds == 1 and math.isfinite(before):
                self._rate(bound - before, self._room(before))
            if relaxed is None or bound >= progress.cutoff:
                self._learn(node, bound)
                self._discard(bound)
                return None
            fractional = self._fractional(relaxed.point)
            if len(fractional):
                if rounds == _ROUNDS or bound - before < _WORTHWHILE * self._room(before):
                    break
                if not rounds and self._payoff < _POOR and state.nodes % _SELDOM:
                    break
                rounds, before = rounds + 1, bound
                if not self._separator.separate(relaxed.point, node.depth):
                    self._separator.observe(0.0)
                    if rounds == 1:
                        self._rate(0.0, 1.0)
                    break
            elif self._may_wait(bound):
                if np.array_equal(settled, relaxed.point) or not state.cut_integer_point(
                    relaxed.point, False
                ):
                    self._learn(node, bound)
                    self._push(node._replace(bound=bound, origin=None))
                    return None
                settled = relaxed.point
            elif not self._settle(relaxed, settled):
                if bound >= progress.cutoff:
                    self._discard(bound)
                    return None
                if bound == -math.inf:
                    state.master.widen()
                elif carefully or self._leak(relaxed, node.lower, node.upper).any():
                    break
                else:  # the blocks agree with the LP, so only its tolerances keep the node open
                    carefully, settled = True, np.empty(0)
            else:
                settled = relaxed.point
        self._learn(node, bound)
        return self._branch(node._replace(bound=bound), relaxed, fractional)

    def _rate(self, gain: float, room: float) -> None:
        self._payoff += 0.1 * ((gain / room if gain < room else 1.0) - self._payoff)

    def _may_wait(self, bound: float) -> bool:
        """Exact block solves are dear, so they wait until no node is more promising."""
        state = self._state
        urgent = state.incumbent is None and state.affords_mips()
        return state.integer_recourse and bound > self._lowest() and not urgent

    def _settle(self, relaxed: Relaxation, settled: Floats) -> bool:
        """Whether an integer point has new cuts that are worth another solve."""
        state = self._state
        objective = state.progress.objective
        cuts = state.cut_integer_point(relaxed.point)
        if state.progress.objective < objective and state.incumbent is not None:
            attempt(state, state.incumbent, dropping.propose, flips.propose)
        if cuts and cuts.feasibility == cuts.cuts:
            # The LP may keep a point that misses a feasibility cut by less than its tolerance.
            return not np.array_equal(settled, relaxed.point)
        # A better solution may also have lowered the violation that counts as a cut.
        tolerance = state.master.tolerance
        state.set_tolerance(state.progress.objective)
        return bool(cuts) or state.master.tolerance < 0.5 * tolerance

    def _leak(self, relaxed: Relaxation, lower: Floats, upper: Floats) -> Floats:
        """How far each variable that is not fixed is from an integer, if it should be one."""
        return np.abs(relaxed.point - self._state.first.rounded(relaxed.point)) * (upper > lower)

    def _room(self, bound: float) -> float:
        """How far `bound` is from pruning."""
        progress = self._state.progress
        return min(progress.cutoff - bound, 0.05 * progress.magnitude)

    def _fractional(self, point: Floats) -> Ints:
        return np.flatnonzero(np.abs(point - self._state.first.rounded(point)) > INTEGRALITY)

    def _learn(self, node: _Node, bound: float) -> None:
        if node.origin is not None:
            column, side, distance, parent = node.origin
            gain = min(bound, self._state.progress.cutoff) - parent
            self._brancher.observe(column, side, distance, gain)

    def _branch(self, node: _Node, relaxed: Relaxation, candidates: Ints) -> _Node | None:
        state, progress = self._state, self._state.progress
        lower, upper = self._fix(node, relaxed)
        if not len(candidates):
            candidates = self._unsettled(node, relaxed, lower, upper)
            if not len(candidates):
                return None
        candidates = candidates[upper[candidates] > lower[candidates]]
        if not len(candidates):
            return node._replace(lower=lower, upper=upper, origin=None)
        column, split, bounds, gains = self._brancher.choose(
            relaxed, candidates, lower, upper, progress.cutoff
        )
        if state.nodes >= self._next_heuristic:  # now that the probes are made
            self._next_heuristic = 2 * state.nodes + 20
            dive = partial(diving.propose, box=(lower, upper))
            attempt(state, relaxed.point, dive, rounding.propose, dropping.propose, flips.propose)
        if self._proves:
            self._improve(relaxed.point)
        children = [
            _Node(
                max(node.bound, float(bounds[side])),
                -next(self._numbers),
                *half(lower, upper, column, split, side),
                node.depth + 1,
                (column, side, abs(split + side - relaxed.point[column]), node.bound),
            )
            for side in (0, 1)
        ]
        near = int(gains[1] <= gains[0])
        self._push(children[1 - near])
        lowest = min(self._lowest(), children[near].bound)
        if not self._proves or not children[near].bound - lowest > _DIVE * (
            progress.cutoff - lowest
        ):
            return children[near]
        self._push(children[near])
        return None

    def _unsettled(self, node: _Node, relaxed: Relaxation, lower: Floats, upper: Floats) -> Ints:
        """A variable to branch on where the LP's tolerances hide an integer point's true value.

        With none left, the node is discarded.
        """
        state, first = self._state, self._state.first
        leak = self._leak(relaxed, lower, upper)
        if leak.any():
            return np.array([leak.argmax()])
        free = np.flatnonzero(first.integer & (upper > lower) & (upper - lower < _REACH))
        if not len(free):
            single = (upper == lower).all()
            self._discard(state.estimated_objective(lower) if single else node.bound)
        return free[:1]

    def _fix(self, node: _Node, relaxed: Relaxation) -> tuple[Floats, Floats]:
        """Shrink the box by reduced costs."""
        cutoff, lower, upper = self._state.progress.cutoff, node.lower, node.upper
        if not math.isfinite(cutoff - relaxed.bound) or cutoff <= relaxed.bound:
            return lower, upper
        rate = np.abs(relaxed.reduced)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.floor((cutoff - relaxed.bound) / rate + ZERO)
            anchor = np.where(relaxed.reduced > 0, lower, upper)
            shrunk = (
                self._state.first.integer
                & (reach < np.minimum(upper - lower, _REACH))
                & np.isfinite(anchor)
            )
            if not shrunk.any():
                return lower, upper
            self._discard(relaxed.bound + float(((reach + 1) * rate)[shrunk].min()))
            return (
                np.where(shrunk & (relaxed.reduced < 0), upper - reach, lower),
                np.where(shrunk & (relaxed.reduced > 0), lower + reach, upper),
            )

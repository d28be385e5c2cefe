"""Our own branch and cut on the master LP."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_isparse.core.nodes import Box, Node, NodeQueue
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import INTEGRALITY, REACH, ZERO
from pyomo_isparse.masters.master import Bookmark, MasterOptimum
from pyomo_isparse.methods.benders.heuristics import dropping, flips
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.search.branching import Brancher
from pyomo_isparse.methods.benders.search.node_heuristics import NodeHeuristics
from pyomo_isparse.methods.benders.search.node_threads import NodeThreads
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.progress import Pace, Progress

#: A node gets up to so many rounds of cuts, while the last closed this share of its gap.
_ROUNDS, _WORTHWHILE = 5, 0.4
#: While first rounds close less than this share, only one node in so many gets any.
_POOR, _SELDOM = 0.05, 8
#: A dive goes on while its bound is in this lower share of the gap.
_DIVE = 0.25
#: A tree is judged once it has had this share of all work. It may need this multiple of that work.
_FAIR, _HOPELESS = 0.3, 4
#: The master is kept lean while it takes over this share of the work of bounding nodes.
_LEAN = 0.3
#: The bytes that the open nodes' bookmarks may hold.
_BOOKMARKS = 3e8


class NodeCuts(Protocol):
    """The source of cuts at a search's fractional points."""

    def separate(self, point: Floats, depth: int = 0) -> int:
        """Pool cuts that a fractional point violates, and count them."""

    def observe(self, gain: float) -> None:
        """Take note of what the last `separate` has added to the node's bound."""


def gained_little(progress: Progress, before: float, bound: float) -> bool:
    """Whether a round of cuts has raised a node's bound too little to be worth another."""
    return bound - before < _WORTHWHILE * _node_gap(progress, before)


def _node_gap(progress: Progress, bound: float) -> float:
    """How far `bound` is from pruning its node. A poor incumbent does not widen this."""
    return min(progress.cutoff - bound, 0.05 * progress.magnitude)


@dataclass(eq=False)
class _TreeNode(Node):
    depth: int = 0
    #: The branching that made it: column, side, the distance moved, and the parent's bound.
    origin: tuple[int, int, float, float] | None = None
    #: The parent's optimum, from which its LP starts.
    bookmark: Bookmark | None = None


class Tree:
    """Best bound first, with dives. All cuts are globally valid, so all nodes share one pool.

    A tree `within` a box of another shares its pseudocosts, and only looks for solutions.
    """

    def __init__(
        self, state: State, separator: NodeCuts, within: tuple[Tree, Box] | None = None
    ) -> None:
        self._state, self._separator, self._proves = state, separator, within is None
        self._brancher: Brancher = (
            within[0]._brancher if within else Brancher(len(state.first.cost), state.smooth)
        )
        box = within[1] if within else Box(state.first.lower, state.first.upper)
        self._open = NodeQueue(_TreeNode(state.progress.bound, box))
        #: The node that each thread has out of the queue, by seat.
        self._taken: dict[int, _TreeNode] = {}
        self._threads = NodeThreads(state, self._step, self._put_back)
        #: The share of a node's gap that its first round of cuts has closed, of late.
        self._payoff = 1.0
        #: The pace of the bound, and the work that was not spent on it: earlier, or on heuristics.
        self._pace, self._aside = Pace(), state.work
        #: The work of bounding nodes, and the part of it that the master LPs have had.
        self._bounding = self._in_masters = 0.0
        self._heuristics = None if within else NodeHeuristics(state, self._search_within)

    def run(self, budget: float = math.inf) -> bool:
        """Search for `budget` seconds of work. Returns whether nothing is left to search."""
        state, progress, threads = self._state, self._state.progress, self._threads
        state.begin_search("tree on highs")
        until = state.work + budget
        self._aside = state.work - self._pace.seconds
        with threads.leading():
            while state.work <= until and not progress.closed:
                if not self._step(0) and not threads.wait():
                    break
                threads.recruit(len(self._open) if self._proves else 0)
            self._put_back(0)
        return progress.closed or not self._open

    @property
    def is_stalled(self) -> bool:
        """Whether the tree has had a fair try, and would need many times the work so far."""
        state, pace = self._state, self._pace
        needed = pace.seconds_to_reach(state.progress.cutoff)
        return pace.seconds >= _FAIR * state.work and needed > _HOPELESS * state.work

    def open_boxes(self) -> list[Box] | None:
        """Boxes that hold all better solutions, even after a stop. None if a node was given up."""
        cutoff, nodes = self._state.progress.cutoff, [*self._open, *self._taken.values()]
        if self._open.discarded < cutoff:
            return None
        return [node.box for node in nodes if node.bound < cutoff]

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

    def _step(self, seat: int) -> bool:
        """Process the next node of a thread. False if there is none."""
        state, progress, queue, taken = self._state, self._state.progress, self._open, self._taken
        if progress.closed or (seat not in taken and not queue):
            return False
        taken[seat] = node = taken.get(seat) or queue.pop()
        child = None
        if node.bound >= progress.cutoff:
            queue.discard(node.bound)
        else:
            state.count_nodes(1)
            child = self._process(node)
            if state.nodes % max(1, state.nodes // 200) == 0:
                state.monitor.record()
        if child is None:
            del taken[seat]
        else:
            taken[seat] = child
        if self._proves:
            bound = min(queue.bound, progress.objective, *(other.bound for other in taken.values()))
            self._pace.seconds = state.work - self._aside
            self._pace.reach(bound)
            progress.prove(bound)
        return True

    def _put_back(self, seat: int) -> None:
        if seat in self._taken:
            self._open.push(self._taken.pop(seat))

    def _process(self, node: _TreeNode) -> _TreeNode | None:
        """Bound a node, and branch if need be. Returns the child to dive into."""
        state = self._state
        state.master.lean = self._in_masters > _LEAN * self._bounding
        state.master.resume(node.bookmark)
        work, in_masters = state.work, state.seats.work
        relaxed = self._bound(node)
        self._bounding += state.work - work
        self._in_masters += state.seats.work - in_masters
        if node.origin is not None:
            column, side, distance, parent = node.origin
            gain = min(node.bound, state.progress.cutoff) - parent
            self._brancher.observe(column, side, distance, gain)
            node.origin = None
        return None if relaxed is None else self._branch(node, relaxed)

    def _bound(self, node: _TreeNode) -> MasterOptimum | None:
        """Cut until the node must be branched on. None if it is discarded or put back instead."""
        state, progress = self._state, self._state.progress
        rounds, before, last_cut_at, carefully = 0, -math.inf, np.empty(0), False
        while True:
            state.set_tolerance(progress.objective)
            relaxed = state.master.solve(
                *node.box, progress.cutoff, carefully, pivoting=self._threads.unlocked
            )
            node.bound = bound = math.inf if relaxed is None else max(node.bound, relaxed.bound)
            if rounds:
                self._separator.observe(min(bound, progress.cutoff) - before)
            if rounds == 1 and math.isfinite(before):
                self._rate_first_round(bound - before, _node_gap(progress, before))
            if relaxed is None or bound >= progress.cutoff:
                self._open.discard(bound)
                return None
            point, repeated = relaxed.point, np.array_equal(last_cut_at, relaxed.point)
            if (self._distances(point) > INTEGRALITY).any():
                skipped = not rounds and self._payoff < _POOR and state.nodes % _SELDOM
                if skipped or rounds == _ROUNDS or gained_little(progress, before, bound):
                    return relaxed
                rounds, before = rounds + 1, bound
                if not self._separator.separate(point, node.depth):
                    self._separator.observe(0.0)
                    if rounds == 1:
                        self._rate_first_round(0.0, 1.0)
                    return relaxed
            elif self._mips_may_wait(bound):
                if repeated or not state.cut_integer_point(point, mips=False):
                    self._open.push(node)
                    return None
                last_cut_at = point
            elif self._cut_integer_point(point, repeated):
                last_cut_at = point
            elif bound >= progress.cutoff:
                node.origin = None  # the cutoff has fallen, which is no gain of the branching
                self._open.discard(bound)
                return None
            elif bound == -math.inf:
                state.master.widen()
            elif carefully or self._distances(point)[node.box.upper > node.box.lower].any():
                return relaxed
            else:  # the blocks agree with the LP, so only its tolerances keep the node open
                carefully, last_cut_at = True, np.empty(0)

    def _rate_first_round(self, gain: float, gap: float) -> None:
        self._payoff += 0.1 * ((gain / gap if gain < gap else 1.0) - self._payoff)

    def _mips_may_wait(self, bound: float) -> bool:
        """The blocks' MIPs are dear, so they wait until no node is more promising."""
        state = self._state
        urgent = state.incumbent is None and state.affords_mips()
        return state.integer_recourse and bound > self._open.lowest and not urgent

    def _cut_integer_point(self, point: Floats, repeated: bool) -> bool:
        """Ask the blocks about an integer point. Returns whether the LP is worth another solve."""
        state = self._state
        objective = state.progress.objective
        cuts = state.cut_integer_point(point)
        if state.progress.objective < objective and state.incumbent is not None:
            attempt(state, state.incumbent, dropping.propose, flips.propose)
        if cuts and cuts.feasibility == cuts.cuts:
            # The LP may keep a point that misses a feasibility cut by less than its tolerance.
            return not repeated
        # A better solution may also have lowered the violation that counts as a cut.
        tolerance = state.master.tolerance
        state.set_tolerance(state.progress.objective)
        return bool(cuts) or state.master.tolerance < 0.5 * tolerance

    def _distances(self, point: Floats) -> Floats:
        """How far each variable is from an integer, if it should be one."""
        return np.abs(point - self._state.first.rounded(point))

    def _branch(self, node: _TreeNode, relaxed: MasterOptimum) -> _TreeNode | None:
        """Open the node's children, except for the one to dive into, which is returned."""
        progress = self._state.progress
        node.box = box = self._fixed_by_reduced_costs(node.box, relaxed)
        candidates = np.flatnonzero(self._distances(relaxed.point) > INTEGRALITY)
        if not len(candidates) and not len(candidates := self._last_resort(node, relaxed.point)):
            return None
        candidates = candidates[box.upper[candidates] > box.lower[candidates]]
        if not len(candidates):
            return node
        column, split, bounds, gains = self._brancher.choose(
            self._state.master, relaxed, candidates, box, progress.cutoff
        )
        bookmark = self._state.master.bookmark()
        if bookmark is not None and bookmark.size * len(self._open) > _BOOKMARKS:
            bookmark = None
        if self._heuristics is not None:  # only now, as the probes need the node's basis
            began = self._state.work
            self._heuristics.run(relaxed.point, box, self.is_stalled)
            self._aside += self._state.work - began
        children = [
            _TreeNode(
                max(node.bound, float(bounds[side])),
                half,
                node.depth + 1,
                (column, side, abs(split + side - relaxed.point[column]), node.bound),
                bookmark,
            )
            for side, half in enumerate(box.halves(column, split, split + 1))
        ]
        far, near = children if gains[1] <= gains[0] else children[::-1]
        self._open.push(far)
        lowest = min(self._open.lowest, near.bound)
        if self._proves and near.bound - lowest > _DIVE * (progress.cutoff - lowest):
            self._open.push(near)
            return None
        return near

    def _search_within(self, box: Box, work: float) -> None:
        Tree(self._state, self._separator, (self, box)).run(work)

    def _last_resort(self, node: _TreeNode, point: Floats) -> Ints:
        """A variable to branch on where the LP's tolerances hide an integer point's true value.

        With none left, the node is discarded.
        """
        state, (lower, upper) = self._state, node.box
        if (distances := self._distances(point) * (upper > lower)).any():
            return np.array([distances.argmax()])
        free = np.flatnonzero(state.first.integer & (upper > lower) & (upper - lower < REACH))
        if not len(free):
            single = (upper == lower).all()
            self._open.discard(state.estimated_objective(lower) if single else node.bound)
        return free[:1]

    def _fixed_by_reduced_costs(self, box: Box, relaxed: MasterOptimum) -> Box:
        """`box` without the integer values that reduced costs lift beyond the cutoff."""
        gap, (lower, upper) = self._state.progress.cutoff - relaxed.bound, box
        if not 0 < gap < math.inf:
            return box
        rate = np.abs(relaxed.reduced)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.floor(gap / rate + ZERO)
            # A reduced cost that leaves more room than REACH may be mere rounding.
            shrunk = self._state.first.integer & (room < np.minimum(upper - lower, REACH))
            shrunk &= np.isfinite(np.where(relaxed.reduced > 0, lower, upper))
            if not shrunk.any():
                return box
            self._open.discard(relaxed.bound + float(((room + 1) * rate)[shrunk].min()))
            return Box(
                np.where(shrunk & (relaxed.reduced < 0), upper - room, lower),
                np.where(shrunk & (relaxed.reduced > 0), lower + room, upper),
            )

"""The default choice of cuts: tables where they pay, and cuts from the blocks' planes elsewhere."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats
from pyomo_isparse.cuts import automatic
from pyomo_isparse.masters.master import MasterOptimum
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.heuristics import flips, rounding
from pyomo_isparse.methods.benders.heuristics.base import attempt
from pyomo_isparse.methods.benders.root import rounded_cuts
from pyomo_isparse.methods.benders.root.priced_cuts import Pricing
from pyomo_isparse.methods.benders.root.tables import TablePlan
from pyomo_isparse.methods.benders.search.own_tree import Tree
from pyomo_isparse.methods.benders.state import State

#: Tables of up to this many estimated seconds are filled without a second thought.
_CHEAP = 3.0
#: With no search to measure them against, tables may take this long.
_AFFORDABLE = 300.0
#: Dearer tables wait until other cuts, and then a search, have each had this share of their price.
#: Tables that enumerate most of the first stage wait for all of it.
_TRIAL = 0.02
#: A cut from a block's planes has so many binaries, and at the root so many solves at vertices.
SUPPORT, ROOT_PROBES = 10, 4
#: Cuts whose violations add up to less than this share of the gap are not worth their rows.
_MARGIN = 0.02
#: The root ends when three rounds close less than this share of the gap that is left.
_STALL = 0.03
#: A gap beyond this share of the bound is put down to a poor solution.
_WIDEST_GAP = 0.1
#: At a node, one round in so many is of the kind that has gained less. Older rounds fade.
_RETRY, _MEMORY = 25, 0.9
#: Without binary links, passes at the tree's fractional points get this share of its work.
_AT_NODES = 0.15


class DefaultCuts:
    """The `Strategy` of the default options."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._tilted = state.options.cuts == "auto"
        self._rounder = rounded_cuts.Rounder(state)
        self._pricing = Pricing(state)
        binary = state.first.binary
        #: With no binary among the links, the best cut from a block's planes is its Benders cut.
        self._benders_only = not any(binary[block.linking].any() for block in state.profiles)
        #: Whether there are tables beyond a sample.
        self._has_tables = False
        self._turn = 0
        #: The work before which `_benders_at_node` makes no pass.
        self._resting_until = 0.0
        #: At nodes, for I-sparse and for Benders cuts: the recent gain of the bound, and the work.
        self._gains, self._works = np.zeros(2), np.zeros(2)
        #: The kind of the last round at a node, and the work before it.
        self._last: tuple[int, float] | None = None

    def root(self, relaxed: MasterOptimum, searching: bool) -> MasterOptimum:
        """Fill the cheap tables and cut. Dear tables follow only if all else leaves a gap."""
        if self._benders_only:
            return self._rounds(relaxed, math.inf)
        state = self._state
        plan = TablePlan(state)
        plan.build(plan.within(max(_CHEAP / (6 if plan.exhaustive else 1), state.work)))
        self._has_tables = bool(state.tabulated.any())
        self._raise_floors(relaxed.point)
        rest = plan.within(math.inf if searching else _AFFORDABLE)
        price = plan.seconds(rest)
        if state.options.reformulate:
            most = _TRIAL * price if rest.any() else math.inf
            relaxed = self._pricing.root(relaxed, self.separate, most)
        share = 1.0 if plan.exhaustive else _TRIAL
        relaxed = self._rounds(relaxed, share * price if rest.any() else math.inf)
        if not rest.any() or state.progress.closed:
            return relaxed
        if searching and self._search_beats_tables(price, share):
            return relaxed
        rest = plan.within(min(price, state.monitor.clock.remaining() * state.team.workers))
        if searching and rest.any() and not self._tables_would_help(plan, rest):
            return state.solve_root_lp()
        plan.build(rest & ~state.tabulated)
        self._has_tables = bool(state.tabulated.any())
        return self._rounds(relaxed, math.inf)

    def _raise_floors(self, point: Floats) -> None:
        """Solve each block where its planes are lowest, and bunches where all cuts' sum is."""
        state, first = self._state, self._state.first
        slope = state.pool.matrix(len(point))[~state.pool.feasibility].sum(axis=0)
        common = np.where(first.binary, np.where(slope > 0, first.lower, first.upper), point)
        state.passes.relax_bunches(common)
        state.passes.sweep(tasks.lowest_corner, point, common)

    def separate(self, point: Floats, depth: int = 0) -> int:
        state = self._state
        found = self._from_blocks(point, depth)
        if state.options.reformulate and state.options.presolve:
            found += self._rounder.separate(point, searching=depth > 0)
        return found

    def _from_blocks(self, point: Floats, depth: int) -> int:
        state = self._state
        self._turn += 1
        self._last = None
        if self._benders_only and depth:
            return self._benders_at_node(point)
        # A smooth block's cut in closed form is nearly as high as one from its planes, and cheap.
        if self._benders_only or (depth and state.smooth):
            return state.passes.relax(point)[1].cuts
        if depth and state.passes.relaxes_quickly and not self._has_tables:
            self._last = self._kind(), state.work
            if self._last[0]:
                return state.passes.relax(point)[1].cuts
        # Blocks that share their solves are all asked at one point: this one, or a rounding of it.
        snap = (np.asarray, np.ceil, np.floor)[self._turn % 3]
        common = np.where(state.first.binary, snap(np.round(point, 9)), point)
        arguments = common, SUPPORT, self._tilted, 1 if depth else ROOT_PROBES
        progress = state.progress
        margin = _MARGIN * min(progress.objective - progress.bound, 0.01 * progress.magnitude)
        self._pricing.before_cuts(point if depth else None)
        state.passes.relax_bunches(common)
        return len(state.passes.sweep(automatic.separate, point, *arguments, margin=margin))

    def _benders_at_node(self, point: Floats) -> int:
        """Benders cuts at a fractional point of the tree, within their share of its work.

        With no binary among the links, an integer point gives cuts as good, and a solution too.
        """
        state = self._state
        if (began := state.work) < self._resting_until:
            return 0
        cuts = state.passes.relax(point)[1].cuts
        self._resting_until = began + (state.work - began) / _AT_NODES
        return cuts

    def observe(self, gain: float) -> None:
        if self._last is not None and math.isfinite(gain):
            kind, began = self._last
            self._gains[kind] = _MEMORY * self._gains[kind] + gain
            self._works[kind] = _MEMORY * self._works[kind] + self._state.work - began
        self._last = None

    def _kind(self) -> int:
        """0 for I-sparse cuts or 1 for Benders cuts: mostly, what has gained more for its work."""
        if not self._works.all():
            return int(self._works.argmin())
        best = int((self._gains / self._works).argmax())
        return 1 - best if self._turn % _RETRY == 0 else best

    def _rounds(self, relaxed: MasterOptimum, budget: float) -> MasterOptimum:
        """Separate at the root until that stalls, or has used `budget` seconds of work."""
        state, progress = self._state, self._state.progress
        bounds, began = [relaxed.bound], state.work
        with state.monitor.phase("cuts"):
            while not progress.closed and state.work - began < budget:
                self.separate(relaxed.point)
                relaxed = state.solve_root_lp()
                bounds.append(relaxed.bound)
                if len(bounds) % 8 == 0 and not state.integer_recourse:
                    attempt(state, relaxed.point, rounding.propose, flips.propose)
                left = progress.cutoff - bounds[-1]
                left = left if state.smooth else min(left, bounds[-1] - bounds[0])
                if len(bounds) > 3 and not bounds[-1] - bounds[-4] > _STALL * left:
                    break
        return relaxed

    def _tables_would_help(self, plan: TablePlan, rest: Flags) -> bool:
        """Fill a sample of the tables, and judge by it whether all would move the root's bound.

        The bound cannot rise by more than the hulls lie above the estimates at the LP's point.
        """
        state, sample = self._state, plan.sample(rest)
        relaxed = state.solve_root_lp()
        if state.progress.objective == math.inf or np.array_equal(sample, rest):
            return True
        plan.build(sample)
        before = state.pool.estimates(relaxed.point)[sample]
        cuts = state.passes.sweep(automatic.from_table, relaxed.point)
        rise = (state.pool.estimates(relaxed.point)[sample] - before).mean() * rest.sum()
        gap = min(state.progress.objective - relaxed.bound, _WIDEST_GAP * abs(relaxed.bound))
        return any(cut.feasibility for cut in cuts) or not rise <= _STALL * gap

    def _search_beats_tables(self, price: float, share: float) -> bool:
        """Search in slices of that `share` of the tables' price, while it promises to beat them."""
        with self._state.monitor.phase("search"):
            return Tree(self._state, self).run_while_gaining(share * price, min(0.5, 5 * share))

"""The root and the search for blocks that are pieces of time.

Their first stage has a few integers, if any, and many continuous columns, on which plain Benders
cuts converge slowly. So the root follows the central path. The tree asks the blocks only at integer
points, and there the level method settles the continuous columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import numpy as np

from pyomo_isparse.blocks.elastic import ElasticOracle
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Problem, Solution
from pyomo_isparse.core.tolerances import FRACTIONAL
from pyomo_isparse.methods.benders.central import CentralCuts
from pyomo_isparse.methods.benders.level import LevelMethod, OutOfPasses
from pyomo_isparse.methods.benders.prices import prices
from pyomo_isparse.methods.benders.search.own_tree import Tree
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.duals import with_integers_fixed
from pyomo_isparse.methods.warm_start import WarmStart


def solve_through_time(problem: Problem, state: State, warm: WarmStart | None) -> None:
    """Solve the root, and search if the first stage has integers."""
    monitor, central, method = state.monitor, CentralCuts(problem, state, warm), LevelMethod(state)
    has_integers, linear = state.first.integer.any(), all(b.is_linear for b in problem.blocks)
    with monitor.phase("lp"):
        # An LP gets a pass in any case, which gives each piece a solution at a vertex.
        if not central.follow() or (linear and not has_integers):
            method.descend(start=central.point)
    state.end_lp_phase()
    monitor.report.root_bound = monitor.report.lp_bound
    if not has_integers or state.progress.closed:
        return
    if central.point is not None:
        with monitor.phase("heuristic"):  # more capacity seldom makes a plan infeasible
            node = _fixed_at(np.ceil(central.point - FRACTIONAL), state)
            if state.master.solve(*node) is not None and central.follow(node) and linear:
                method.descend(node, central.point)
    with monitor.phase("search"):
        _LevelTree(state, method, central, linear).run()
        monitor.record()


def find_duals(problem: Problem, state: State, warm: WarmStart | None) -> Solution | None:
    """The duals that prove the incumbent optimal, which may improve meanwhile.

    Cuts from an earlier solve come without multipliers. The central path makes up for them.
    """
    duals = None

    def suffices() -> bool:
        nonlocal duals
        return (duals := prices(problem, state)) is not None

    if not suffices():
        assert state.incumbent is not None
        node = _fixed_at(state.incumbent, state) if state.first.integer.any() else None
        CentralCuts(problem, state, warm).follow(node, suffices)
    return duals


@contextmanager
def sharing_bases(state: State, warm: WarmStart | None) -> Iterator[None]:
    """Give the pieces the last solve's bases, and keep theirs. Bases cannot cross ranks."""
    if warm is None or not state.elastic or state.options.comm is not None:
        yield
        return
    with state.monitor.clock.overtime():
        state.team.map(_take_basis, warm.bases)
    yield
    with state.monitor.clock.overtime():
        warm.bases = dict(enumerate(state.team.map(_basis)))


def _take_basis(block: Epigraph, bases: dict[int, Any]) -> None:
    cast(ElasticOracle, block.oracle).first_basis = bases.get(block.index)


def _basis(block: Epigraph) -> Any:
    return cast(ElasticOracle, block.oracle).basis()


def _fixed_at(point: Floats, state: State) -> Box:
    first = state.first
    fixed = with_integers_fixed(first, point.clip(first.lower, first.upper))
    return Box(fixed.lower, fixed.upper)


class _NoCuts:
    """See `NodeCuts`. A pass costs far more than a node, so fractional points get none."""

    def separate(self, point: Floats, depth: int = 0) -> int:
        return 0

    def observe(self, gain: float) -> None:
        """There is nothing to learn."""


class _LevelTree(Tree):
    """An integer point is settled by the level method or the central path, whichever is cheaper.

    A pass over `linear` pieces costs about a step of the path. So they get as many passes as the
    longest path had steps, and then the path. Convex pieces are dearer, and begin with the path.
    """

    def __init__(
        self, state: State, method: LevelMethod, central: CentralCuts, linear: bool
    ) -> None:
        super().__init__(state, _NoCuts())
        self._method, self._central, self._linear = method, central, linear
        # The heuristics would ask the blocks at vertices of the master, which are poor points.
        self._heuristics = None

    def _cut_integer_point(self, point: Floats, repeated: bool) -> bool:
        node = _fixed_at(point, self._state)
        if not repeated:
            if self._linear:
                with suppress(OutOfPasses):
                    return self._method.descend(node, passes=self._central.steps)
            if self._central.follow(node):
                return True
        return self._method.descend(node)

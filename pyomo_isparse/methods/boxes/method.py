"""The search over boxes as a method."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import limit_threads
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Problem, Solution, origin_of
from pyomo_isparse.methods.base import Context, Ending, final_status
from pyomo_isparse.methods.boxes.tree import BoxTree
from pyomo_isparse.methods.checkpointing import Checkpointer
from pyomo_isparse.reductions.listing import Listing
from pyomo_isparse.reductions.widening import Row
from pyomo_isparse.storage.checkpoint import Checkpoint


class BoxSearch:
    """See `Decomposition`. Its cuts hold in one box each, so it neither shares nor saves any."""

    is_safer = adding_root_cuts = False

    def __init__(
        self,
        problem: Problem,
        listings: dict[int, Listing],
        context: Context,
        checkpointer: Checkpointer | None,
    ) -> None:
        self._problem, self._listings = problem, listings
        self._context, self._checkpointer = context, checkpointer
        self._tree: BoxTree | None = None
        self.on_safe_point: Callable[[], None] = lambda: None

    @property
    def work(self) -> float:
        return 0.0 if self._tree is None else self._tree.work

    def solution(self) -> Solution | None:
        return None if self._tree is None else self._tree.solution()

    def shared_cuts(self) -> list[Row]:
        return []

    def run(self, start: Floats | None) -> Ending:
        limit_threads(1)
        checkpointer = self._checkpointer
        with self._context.monitor.phase("search"):
            try:
                self._tree = tree = BoxTree(self._problem, self._listings, *self._context[:3])
                tree.after_node = self._after_node
                if checkpointer is not None:
                    given = (origin_of(block).block for block in self._problem.blocks)
                    checkpointer.identify([block.fingerprint() for block in given])
                    self._try(tree, checkpointer.begin(self._with_solution))
                    checkpointer.use_bound()
                if start is not None:
                    self._try(tree, start)
            except Stopped as stop:
                return Ending(stop.status, self.solution())
            status, reason = tree.run()
        if checkpointer is not None:
            checkpointer.finish()
            status, reason = final_status(self._context.progress, status, reason)
        return Ending(status, self.solution(), reason)

    def _try(self, tree: BoxTree, values: Floats) -> None:
        if len(values):
            with suppress(Trouble):
                tree.try_point(values / self._problem.units.columns)

    def _after_node(self) -> None:
        self.on_safe_point()
        if self._checkpointer is not None:
            self._checkpointer.tick()

    def _with_solution(self, known: Checkpoint) -> Checkpoint:
        if (found := self.solution()) is None:
            return known
        return known._replace(incumbent=found.first)

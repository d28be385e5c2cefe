"""Branch and bound in which every discarded node has a proof, for MIPs that mislead solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.backends.careful import solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.integers import halves
from pyomo_isparse.backends.proofs import proven_bound, refutation
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.nodes import Box, Node, NodeQueue
from pyomo_isparse.core.problem import Floats, Program, Status
from pyomo_isparse.core.tolerances import BLOCK_DUAL, FEASIBILITY, INTEGRALITY, ZERO

#: With more nonzeros, the first LP is presolved.
_LARGE = 50_000


def solve_with_proof(
    program: Program, clock: Clock, closed: Callable[[float, float], bool], most: int
) -> MipAnswer:
    """Search up to `most` nodes, depth first. The status is FAILED if that is not enough.

    `closed(value, bound)` says whether a bound is near enough to a solution's value.
    """
    tree = _ProvenTree(program, clock, closed)
    status = Status.FAILED
    try:
        while tree.open and tree.nodes < most and not tree.unbounded:
            tree.process()
        if tree.unbounded:
            return _unbounded(program, clock, most)
        if not tree.open and tree.best is not None:
            status = Status.OPTIMAL if tree.open.bound > -math.inf else Status.FAILED
        elif not tree.open and tree.open.bound == math.inf:
            status = Status.INFEASIBLE
    except Stopped as stop:
        status = stop.status
    return MipAnswer(status, tree.best, min(tree.value, tree.open.bound), tree.nodes)


def _unbounded(program: Program, clock: Clock, most: int) -> MipAnswer:
    """A MIP whose relaxation is unbounded is so too, if it has a solution."""
    answer = solve_with_proof(
        program.without_costs(), clock, lambda value, _: value < math.inf, most
    )
    if answer.status is Status.INFEASIBLE:
        return answer
    status = Status.UNBOUNDED if answer.status is Status.OPTIMAL else answer.status
    return MipAnswer(status, None, -math.inf, answer.nodes)


class _ProvenTree:
    def __init__(
        self, program: Program, clock: Clock, closed: Callable[[float, float], bool]
    ) -> None:
        self._program, self._clock, self._closed = program, clock, closed
        self._backend = HighsBackend(program, clock, dual_feasibility_tolerance=BLOCK_DUAL)
        self.open = NodeQueue(Node(-math.inf, Box(program.lower, program.upper)), depth_first=True)
        self.best: Floats | None = None
        self.value = math.inf
        self.nodes = 0
        self.unbounded = False

    def process(self) -> None:
        """Discard the next node, or put its children in its place."""
        node, children = self.open.pop(), list[Node]()
        if not self._closed(self.value, node.bound):
            self.nodes += 1
            try:
                node.bound, boxes = self._examine(node.bound, node.box)
            except Stopped:
                self.open.push(node)
                raise
            children = [Node(node.bound, Box(*box)) for box in boxes]
        self.open.push(*children)
        if not children:
            self.open.discard(node.bound)

    def _examine(self, bound: float, box: Box) -> tuple[float, Sequence[tuple[Floats, Floats]]]:
        """The proven bound in `box`, and the boxes to branch into."""
        node, backend = replace(self._program, lower=box[0], upper=box[1]), self._backend
        backend.set_bounds(*box)
        status, values = backend.solve_lp(self.nodes == 1 and node.matrix.nnz > _LARGE), None
        if status is Status.INFEASIBLE and refutation(node, backend.ray()) is not None:
            return math.inf, []
        guess = (backend.values(), backend.duals()) if status is Status.OPTIMAL else None
        if guess is not None and (proven := proven_bound(node, guess[1])) > -math.inf:
            bound, values = max(bound, proven), guess[0]
            self._offer(node.tidied(values), ZERO)
            if self._closed(self.value, bound):
                return bound, []
        if values is None or np.abs(values - node.rounded(values)).max() <= INTEGRALITY:
            verdict = solve_carefully(node, self._clock, guess=guess or status)
            self.unbounded = verdict.status is Status.UNBOUNDED and self.nodes == 1
            bound = max(bound, verdict.bound)
            if verdict.values is not None:
                values = verdict.values
                self._offer(node.tidied(values), FEASIBILITY)
            if bound == math.inf or self._closed(self.value, bound):
                return bound, []
        values = np.clip(0.0 if values is None else values, *box)
        return bound, halves(self._program, values, box, anyway=True)

    def _offer(self, values: Floats, miss: float) -> None:
        value = self._program.value(values)
        if value < self.value and self._program.violation(values) <= miss:
            self.best, self.value = values, value

"""The nodes of a branch-and-bound tree, and the queue that every such tree keeps them in."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_isparse.core.problem import Floats

_BIRTHS = itertools.count()


class Box(NamedTuple):
    """Lower and upper bounds on some columns or expressions."""

    lower: Floats
    upper: Floats

    def halves(self, axis: int, below: float, above: float) -> tuple[Box, Box]:
        """The parts up to `below` and from `above` on. Arrays that stay the same are shared."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[axis], upper[axis] = above, below
        return Box(self.lower, upper), Box(lower, self.upper)

    def near_origin(self, radius: float) -> Box:
        """The part within `radius` of the box's point nearest zero: bounds for an unbounded LP."""
        centre = np.clip(0.0, *self)
        return Box(np.maximum(self.lower, centre - radius), np.minimum(self.upper, centre + radius))


@dataclass(eq=False)
class Node:
    """A box of the columns, with a proven lower bound on the objective within it."""

    bound: float
    box: Box
    birth: int = field(init=False, default_factory=_BIRTHS.__next__)


AnyNode = TypeVar("AnyNode", bound=Node)


class NodeQueue(Generic[AnyNode]):
    """The open nodes, lowest bound first and youngest among equals; or just youngest first."""

    def __init__(self, root: AnyNode, depth_first: bool = False) -> None:
        self._depth_first = depth_first
        self._heap: list[tuple[float, int, AnyNode]] = []
        #: The least bound of all that has been discarded.
        self.discarded = math.inf
        self.push(root)

    def __len__(self) -> int:
        return len(self._heap)

    def __iter__(self) -> Iterator[AnyNode]:
        return (node for _, _, node in self._heap)

    def push(self, *nodes: AnyNode) -> None:
        for node in nodes:
            rank = 0.0 if self._depth_first else node.bound
            heapq.heappush(self._heap, (rank, -node.birth, node))

    def pop(self) -> AnyNode:
        """Take out the next node. Until it is pushed or discarded, `bound` leaves it out."""
        return heapq.heappop(self._heap)[2]

    def discard(self, bound: float) -> None:
        """Give up a part of the tree, in which no solution is better than `bound`."""
        self.discarded = min(self.discarded, bound)

    @property
    def lowest(self) -> float:
        """The least bound of an open node."""
        entries = self._heap if self._depth_first else self._heap[:1]
        return min((node.bound for _, _, node in entries), default=math.inf)

    @property
    def bound(self) -> float:
        """A lower bound on the objective in all open and discarded nodes."""
        return min(self.lowest, self.discarded)

"""The queue of open nodes gives them in order, and never loses a bound."""

import math

import numpy as np
import pytest

from pyomo_isparse.core.nodes import Box, Node, NodeQueue

BOX = Box(np.zeros(2), np.full(2, 3.0))


@pytest.mark.parametrize(("depth_first", "order"), [(False, [3, 1, 0, 2]), (True, [3, 2, 1, 0])])
def test_order_and_bounds(depth_first, order):
    nodes = [Node(bound, BOX) for bound in (2.0, 1.0, 5.0, 1.0)]
    queue = NodeQueue(nodes[0], depth_first)
    queue.push(*nodes[:0:-1])
    queue.discard(1.5)
    for turn, index in enumerate(order):
        lowest = min(nodes[k].bound for k in order[turn:])
        assert (queue.lowest, queue.bound) == (lowest, min(lowest, 1.5))
        assert queue.pop() is nodes[index]
    assert (len(queue), queue.lowest, queue.bound) == (0, math.inf, 1.5)


def test_halves_leave_the_box_as_it_was():
    below, above = BOX.halves(1, 1.0, 2.0)
    assert np.array_equal(
        [below, above, BOX], [[[0, 0], [3, 1]], [[0, 2], [3, 3]], [[0, 0], [3, 3]]]
    )

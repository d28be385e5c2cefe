"""The connected components of a graph that is given by its edges."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_isparse.core.problem import Ints


def connect(one: Ints, other: Ints, size: int) -> Ints:
    """The component of each of `size` nodes, given the ends of the edges."""
    edges = np.array([one, other], dtype=np.int32)
    graph = csr_array((np.ones(len(one)), edges), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)

"""The duals of the rows `a == b` that reading has merged away."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from pyomo_isparse.core.problem import Flags, Floats, Ints


class Ties(NamedTuple):
    """The variables that have copies, as they were written."""

    #: Their places among the declared variables, and those of the copies that stand for them.
    columns: Ints
    leaders: Ints
    matrix: csc_array
    #: Their slopes in the objective are `cost + curvature @ values`, over all declared variables.
    cost: Floats
    curvature: csr_array
    lower: Floats
    upper: Floats
    #: Whether one is fixed, by the user or as an integer, and so may have any reduced cost.
    held: Flags
    #: The rows that tie two of them.
    rows: Ints

    def spread(self, duals: Floats, values: Floats, slopes: Floats) -> Floats:
        """Fill in the ties' `duals`, and return the variables' reduced costs.

        What a set of copies has in all goes to one whose own bound can bear it. `slopes` is what
        convex terms add to the reduced cost of each declared variable.
        """
        duals[self.rows] = 0.0
        reduced = self.cost + self.curvature @ values - duals @ self.matrix + slopes[self.columns]
        count = len(self.columns)
        _, sets = np.unique(self.leaders, return_inverse=True)
        tightness = np.where(np.bincount(sets, reduced)[sets] > 0, self.lower, -self.upper)
        order = np.lexsort((-tightness, ~self.held))
        roots = order[np.unique(sets[order], return_index=True)[1]]
        ties = csr_array(self.matrix.tocsr()[self.rows])
        pairs, entries = ties.indices.reshape(-1, 2), ties.data.reshape(-1, 2)
        ends = np.append(pairs[:, 0], roots), np.append(pairs[:, 1], np.full(len(roots), count))
        graph = csr_array((np.ones(len(ends[0])), np.array(ends, np.int32)), (count + 1, count + 1))
        order, parents = breadth_first_order(graph, count, directed=False)
        tie, side = np.nonzero(parents[pairs] == pairs[:, ::-1])
        links = dict(zip(pairs[tie, side].tolist(), zip(tie, side, strict=True), strict=True))
        for copy in order[:0:-1].tolist():
            if copy in links:
                duals[self.rows[links[copy][0]]] = reduced[copy] / entries[links[copy]]
                reduced[parents[copy]] += reduced[copy]
                reduced[copy] = 0.0
        return reduced

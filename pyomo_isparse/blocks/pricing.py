"""Computes the duals that one basis gives to many cost vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.kernels.duality import arrays
from pyomo_isparse.kernels.triangular import substitute

#: HiGHS hands over about this many duals in the time that a factorisation of our own takes.
_HANDED = 15_000


def pricing(
    backend: HighsBackend, matrix: csr_array, count: int
) -> Callable[[Floats], Floats] | None:
    """A function from costs to the duals of the back end's basis, for `count` uses; or None."""
    basic = backend.basis()
    if basic is None or not matrix.nnz:
        return None
    if count * len(basic) < _HANDED:
        places = np.where(basic < 0, matrix.shape[1], basic)
        return lambda cost: backend.price(np.append(cost, 0.0)[places])
    try:
        return Pricer(matrix, basic).duals
    except RuntimeError:
        return None


class Pricer:
    """A basis as sparse LU factors, which price a cost vector quicker than HiGHS does."""

    def __init__(self, matrix: csr_array, basic: Ints) -> None:
        """`basic` is as from `HighsBackend.basis`. Raises `RuntimeError` if it is singular."""
        self._count = len(basic)
        self._columns = basic[basic >= 0]
        tight = np.ones(self._count, bool)
        tight[-1 - basic[basic < 0]] = False
        self._rows = np.flatnonzero(tight)
        if len(self._columns):
            # SciPy's object leaks if another thread drops it, so only its arrays are kept.
            lu = splu(matrix[self._rows][:, self._columns].T, relax=1, panel_size=1)
            self._factors = arrays(lu.L), arrays(lu.U), lu.U.diagonal()
            self._columns = self._columns[np.argsort(lu.perm_r)]
            self._rows = self._rows[np.argsort(lu.perm_c)]

    def duals(self, cost: Floats) -> Floats:
        duals, vector = np.zeros(self._count), cost[self._columns]
        if len(vector):
            substitute(*self._factors, vector)
            duals[self._rows] = vector
        return duals

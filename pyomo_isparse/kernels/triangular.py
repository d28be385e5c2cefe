"""Solves with the sparse factors of a matrix."""

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.kernels.compiler import kernel
from pyomo_isparse.kernels.duality import Rows


@kernel
def substitute(lower: Rows, upper: Rows, diagonal: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution of L U y = vector.

    The factors come by column. L has a diagonal of ones, and U has `diagonal`.
    """
    starts, rows, entries = lower
    for j in range(len(vector)):
        if vector[j] != 0:
            for at in range(starts[j], starts[j + 1]):
                if rows[at] > j:
                    vector[rows[at]] -= entries[at] * vector[j]
    starts, rows, entries = upper
    for j in range(len(vector) - 1, -1, -1):
        if vector[j] != 0:
            vector[j] /= diagonal[j]
            for at in range(starts[j], starts[j + 1]):
                if rows[at] < j:
                    vector[rows[at]] -= entries[at] * vector[j]

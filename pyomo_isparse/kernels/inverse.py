"""The dense inverse of a small square matrix whose rows and columns come and go.

The inverse fills the top left `size` by `size` corner of its array. Its entry [i, a] belongs to
column i and row a of the matrix.
"""

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import DROP, SINGULAR
from pyomo_isparse.kernels.compiler import lean_helper, vector_helper


@lean_helper
def clear(target: Floats) -> None:
    for k in range(len(target)):
        target[k] = 0.0


@vector_helper
def add_multiple(target: Floats, factor: float, source: Floats, size: int) -> None:
    for k in range(size):
        target[k] += factor * source[k]


@vector_helper
def inner(left: Floats, right: Floats, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += left[k] * right[k]
    return total


@lean_helper
def invert(matrix: Floats, size: int, swaps: Ints) -> bool:
    """Invert in place, by Gauss-Jordan elimination. Returns False if it is nearly singular."""
    for k in range(size):
        best = k
        for i in range(k, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot = matrix[best, k]
        if not abs(pivot) > SINGULAR:
            return False
        swaps[k] = best
        matrix[best, k] = 1.0
        for j in range(size):
            matrix[best, j], matrix[k, j] = matrix[k, j], matrix[best, j] / pivot
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0.0
                add_multiple(matrix[i], -factor, matrix[k], size)
    for i in range(size):
        for k in range(size - 1, -1, -1):
            matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]
    return True


@lean_helper
def grow(inverse: Floats, size: int, column: Floats) -> None:
    """Update the inverse as the matrix gains `column`, and a row that is 1 in that column alone."""
    for i in range(size):
        inverse[i, size] = -inner(inverse[i], column, size)
        inverse[size, i] = 0.0
    inverse[size, size] = 1.0


@lean_helper
def replace_row(inverse: Floats, size: int, row: int, combination: Floats) -> None:
    """Update the inverse as the matrix's `row` is replaced by a `combination` of its rows."""
    for i in range(size):
        factor = inverse[i, row] / combination[row]
        if abs(factor) > DROP:
            add_multiple(inverse[i], -factor, combination, size)
        inverse[i, row] = factor


@lean_helper
def shrink(inverse: Floats, size: int, row: int, column: int) -> None:
    """Drop `column`, and a `row` with no other entry. The last row and column take their places."""
    for k in range(size):
        inverse[column, k] = inverse[size - 1, k]
    for k in range(size):
        inverse[k, row] = inverse[k, size - 1]

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Program
from pyomo_isparse.reporting.shape import describe, range_warnings, ranges


def program(matrix, cost, integer=False, upper=np.inf):
    matrix = np.array(matrix, dtype=float).reshape(-1, len(cost))
    rows, columns = matrix.shape
    return Program(
        cost=np.array(cost, dtype=float),
        lower=np.zeros(columns),
        upper=np.full(columns, upper, dtype=float),
        integer=np.full(columns, integer),
        matrix=csr_array(matrix),
        row_lower=np.full(rows, 30.0),
        row_upper=np.full(rows, np.inf),
    )


def problem(link=-400.0, cost=2.0):
    first = program([[1, 1, 1]], [1, 0, 1], integer=True, upper=1)
    blocks = [
        Block("a", np.array([0]), program([[0.5, 1]], [cost, 1]), csr_array([[link]])),
        Block("b", np.array([1]), program([[1], [2]], [1], True), csr_array([[1.0], [0.0]])),
        FunctionBlock("c", np.arange(3), lambda points: points.sum(axis=1)),
    ]
    return Problem(first, blocks, sense=-1)


def test_banner_counts_every_kind_of_block():
    assert describe(problem()) == [
        "Objective    maximise",
        "First stage  3 variables (binary), 1 row",
        "Blocks       3 (1 continuous, 1 with integers, 1 given by a formula)",
        "Each block   1 to 3 linking variables, 1 to 2 variables, 1 to 2 rows",
        "All blocks   3 variables, 3 rows, 6 nonzeros",
        "Ranges       matrix [5e-01, 4e+02], cost [1e+00, 2e+00], bounds [1e+00, 1e+00], "
        "rhs [3e+01, 3e+01]",
    ]


def test_kinds_without_a_finite_nonzero_have_no_range():
    bare = Problem(program([], [0.0]), [])
    assert ranges(bare) == {}
    assert describe(bare)[-1] == "Blocks       none"


def test_ranges_reach_across_batches():
    wide = program(np.ones((1, 70_000)), np.ones(70_000))
    last = Block("last", np.array([0]), program([[7]], [1]), csr_array([[1e-3]]))
    assert ranges(Problem(wide, [last]))["matrix"] == (1e-3, 7)


def test_warnings_name_the_kind_at_fault():
    assert range_warnings(problem()) == []
    (warning,) = range_warnings(problem(link=1e10))
    assert "matrix span [5e-01, 1e+10]" in warning and "big-Ms" in warning
    (warning,) = range_warnings(problem(cost=1e-12))
    assert "penalties" in warning and "big-Ms" not in warning
    (warning,) = range_warnings(Problem(program([[1e10, 1]], [1, 1]), []))
    assert "matrix" in warning and "big-Ms" not in warning

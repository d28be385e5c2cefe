"""The rule for when given numbers satisfy a bound or a row."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.core.holding import broken_rows, holds, snapped
from pyomo_isparse.core.problem import Program

INF = np.inf


@pytest.mark.parametrize(
    ("value", "lower", "upper", "integer", "meant"),
    [
        (-1e-15, 0, 9, False, 0),
        (-9e-7, 0, INF, False, 0),
        (5 + 1e-8, -INF, 5, False, 5),
        (1e12 + 1, 0, 1e12, False, 1e12),
        (0.9999999, 0, 1, True, 1),
        (3e-10, 0, 9, False, 3e-10),
        (-1e-5, 0, 9, False, None),
        (1.5e-6, 0, 1e-6, False, None),
        (1e12 + 1, 0, 1e12, True, None),
        (np.nan, 0, 1, False, None),
    ],
)
def test_only_a_solvers_rounding_is_taken_off_a_value(value, lower, upper, integer, meant):
    arrays = [np.array([number], float) for number in (value, lower, upper)]
    np.testing.assert_equal(
        snapped(*arrays, np.array([integer])), value if meant is None else meant
    )
    assert integer or holds(*arrays) == (meant is not None)


@pytest.mark.parametrize(
    ("values", "broken"),
    [([0, 9e-7], []), ([0, 1e-4], [0]), ([1, 1e9], [1]), ([np.nan, 8], [1]), ([1, 7 + 1e-7], [])],
)
def test_the_rows_that_values_break_are_found_beside_a_big_m(values, broken):
    none, matrix = np.zeros(2), csr_array([[-1e9, 1.0], [0.0, 1.0]])
    integer = np.array([True, False])
    program = Program(none, none, none + INF, integer, matrix, none - INF, np.array([0.0, 7.0]))
    assert broken_rows(program, np.array(values, float)).tolist() == broken

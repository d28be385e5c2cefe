"""Feasibility cuts that a master's tolerance hides."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_isparse.core.problem import Cut
from pyomo_isparse.errors import SolverError
from pyomo_isparse.plugins.transformations.separation import CutFinder, _no_good, height
from tests.kernels.cubes import cube
from tests.masters.problems import covering


@pytest.mark.parametrize("seed", range(20))
def test_a_no_good_removes_its_point_and_none_that_the_faint_cut_allows(seed):
    rng, points = np.random.default_rng(seed), cube(5).astype(float)
    point, indices, slopes = points[rng.integers(32)], np.array([0, 2, 3, 4]), rng.normal(size=4)
    faint = Cut(0, indices, slopes, 1e-8 - slopes @ point[indices], True)
    firm = _no_good(faint, point)
    assert height(firm, point) == 1
    assert all(height(firm, x) <= 0 for x in points if height(faint, x) <= 0)


def test_a_hidden_cut_on_general_integers_is_rounded_or_else_an_error():
    finder = CutFinder(covering(0, first={"upper": np.full(9, 3.0)}), None)
    finder._engine = SimpleNamespace(recourse=lambda point: None)
    hidden = Cut(1, np.array([0, 1]), np.array([-0.5, 1.0]), 1e-8, True)
    (firm,) = finder._ruled_out(np.zeros(9), [hidden])
    for point in np.array(list(itertools.product(range(4), repeat=2)), float):
        assert height(firm, point) >= 1 if height(hidden, point) > 0 else height(firm, point) <= 0
    with pytest.raises(SolverError, match=r"b1 is infeasible.*that tolerance\.$"):
        finder._ruled_out(np.zeros(9), [hidden._replace(coefficients=np.array([-0.7, 1.0]))])

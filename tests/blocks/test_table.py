import numpy as np
import pytest

from pyomo_isparse.blocks.function import FunctionOracle
from pyomo_isparse.blocks.table import CubeTable
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import FunctionBlock
from tests.blocks.blocks import assert_valid
from tests.kernels.cubes import awkward_points, cube, lowest_mixture


@pytest.mark.parametrize("size", [1, 2, 4, 7])
@pytest.mark.parametrize("share", [0.3, 0.9, 1.0])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_infeasible_vertices_get_feasibility_cuts(size, share, spread):
    rng, vertices = np.random.default_rng(size), cube(size)
    values = np.where(rng.random(1 << size) < share, np.inf, spread * rng.normal(size=1 << size))
    table = CubeTable(values)
    for point in awkward_points(rng, size):
        plane = table.cut(point)
        assert_valid(plane, vertices, values, 1e-11)
        assert plane.feasibility == (lowest_mixture(values, point) == np.inf)
    for vertex, value in zip(vertices, values, strict=True):
        plane = table.cut(vertex)
        assert plane.feasibility == (value == np.inf)
        assert plane.at(vertex) == pytest.approx(1.0 if plane.feasibility else value, abs=1e-9)


def test_a_formula_is_tabulated_across_batches():
    weights = np.random.default_rng(0).normal(size=15)

    def formula(points):
        return np.where(points @ weights > 0, points @ weights, np.nan)

    expected = np.nan_to_num(formula(cube(15)), nan=np.inf)
    found = FunctionOracle(FunctionBlock("term", np.arange(15), formula), Clock()).tabulate()
    np.testing.assert_allclose(found, expected, atol=1e-12)

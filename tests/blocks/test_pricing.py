"""The duals of a basis, against their definition."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.pricing import Pricer, pricing
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from tests.masters.problems import program


@pytest.mark.parametrize("size", range(9))
def test_basic_columns_and_rows_have_no_reduced_cost(size):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(8, 12)) * (rng.random((8, 12)) < 0.4)
    rows, columns = rng.permutation(8), rng.permutation(12)[:size]
    matrix[rows[:size], columns] = 3.0
    basic = rng.permutation(np.concatenate([columns, -1 - rows[size:]]))
    cost = rng.normal(size=12)
    duals = Pricer(csr_array(matrix), basic).duals(cost)
    assert (duals @ matrix)[columns] == pytest.approx(cost[columns])
    assert not duals[rows[size:]].any()


def test_a_singular_basis_is_refused():
    with pytest.raises(RuntimeError):
        Pricer(csr_array(np.ones((2, 2))), np.arange(2))


@pytest.mark.parametrize("uses", [1, 10**6])
def test_the_costs_that_were_solved_get_the_solvers_duals(uses):
    rng = np.random.default_rng(0)
    lp = program(rng.uniform(1, 2, 12), np.inf, False, rng.random((8, 12)), 1.0, np.inf)
    backend = HighsBackend(lp, Clock())
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.duals().any()
    assert pricing(backend, lp.matrix, uses)(lp.cost) == pytest.approx(backend.duals())

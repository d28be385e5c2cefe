"""The master takes no solver's word for infeasibility."""

import pytest

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.masters.layout import Layout, group_blocks
from pyomo_isparse.masters.master import Master
from tests.masters.problems import program


def master_that_is_told_infeasible(need):
    pool = CutPool(1)
    pool.floors[:] = 0.0
    first = program([1, 1], 1, True, [[1, 1]], need, 9)
    master = Master(Layout(first, group_blocks([b""], 2), pool), 0.0, Clock())
    assert isinstance(master.backend, HighsBackend)
    master.backend.solve_lp = lambda afresh: Status.INFEASIBLE
    return master


def test_a_true_verdict_without_a_ray_is_proven():
    assert master_that_is_told_infeasible(need=3).solve() is None


def test_a_false_verdict_is_not_believed():
    assert master_that_is_told_infeasible(need=2).solve().bound == pytest.approx(2)

"""The master takes no solver's word for infeasibility, and goes on from bookmarks."""

from contextlib import contextmanager

import numpy as np
import pytest

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Cut, Status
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


def master_with_cuts(rng, width=12, blocks=5):
    pool = CutPool(blocks)
    pool.floors[:] = -50.0
    slopes = rng.normal(size=(200, width))
    pool.add([Cut(c % blocks, np.arange(width), slopes[c], rng.normal()) for c in range(200)])
    first = program(rng.normal(size=width), 1, True, [np.ones(width)], 2, 8)
    master = Master(Layout(first, np.arange(blocks), pool), 0.0, Clock())
    master.earlier = 1.0
    return master


def random_box(rng, width=12):
    fixed, values = rng.random(width) < 0.3, rng.integers(0, 2, width)
    return np.where(fixed, values, 0.0), np.where(fixed, values, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_solve_from_any_bookmark_has_the_bound_of_one_from_scratch(seed):
    rng = np.random.default_rng(seed)
    master, bookmarks = master_with_cuts(rng), []
    twins = master, master.twin()
    for turn in range(30):
        box, solver = random_box(rng), twins[turn % 2]
        solver.resume(bookmarks[rng.integers(len(bookmarks))] if bookmarks else None)
        plain = Master(master.layout, 0.0, Clock())
        assert solver.solve(*box).bound == pytest.approx(plain.solve(*box).bound, abs=1e-6)
        bookmarks.append(solver.bookmark())
        assert bookmarks[-1] is not None and plain.bookmark() is None


def test_a_bookmark_spares_the_pivots_and_goes_void_with_its_unit():
    rng = np.random.default_rng(0)
    master, box = master_with_cuts(rng), random_box(rng)
    bound, cold, bookmark = master.solve(*box).bound, master.work, master.bookmark()
    twin = master.twin()
    twin.resume(bookmark)
    assert twin.solve(*box).bound == pytest.approx(bound)
    assert twin.work < cold / 2
    master.rescale(1e6)
    master.resume(bookmark)
    assert master.solve(*box).bound == pytest.approx(bound, abs=1e-3)


@pytest.mark.parametrize("magnitude", [6400.0, 1.0])
@pytest.mark.parametrize("way", ["solve", "probe", "bookmark", "while pivoting"])
def test_a_new_unit_in_one_master_changes_no_bound_of_its_twin(way, magnitude):
    rng = np.random.default_rng(1)
    master, box = master_with_cuts(rng), random_box(rng)
    twin = master.twin()
    truth = twin.solve(*box).bound

    @contextmanager
    def rescaling():
        yield master.rescale(magnitude)

    if way != "while pivoting":
        master.rescale(magnitude)
    if way == "probe":
        found = twin.probe(*box)
    elif way == "bookmark":
        master.resume(twin.bookmark())
        found = master.solve(*box).bound
    else:
        found = twin.solve(*box, pivoting=rescaling).bound
    assert master.layout.unit != 1
    assert found == pytest.approx(truth, abs=1e-5)

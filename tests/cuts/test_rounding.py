import numpy as np
import pytest

from pyomo_isparse.core.problem import Cut
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.methods.benders.root.rounded_cuts import combined, rounded
from tests.kernels.cubes import cube

SIZE = 7


def test_a_rounded_cut_removes_the_point_and_no_feasible_vertex():
    rng, vertices, found = np.random.default_rng(0), cube(SIZE), 0
    for _ in range(300):
        slope = (
            rng.choice([-1, -1, 1], SIZE) * rng.integers(1, 30, SIZE) * rng.choice([1, 0.1, 1 / 7])
        )
        point = rng.random(SIZE) * (rng.random(SIZE) < 0.7)
        constant = -slope @ (point if rng.random() < 0.5 else point.round())
        pool, feasible = CutPool(1), vertices[constant + vertices @ slope <= 1e-9]
        pool.add([Cut(0, np.arange(SIZE), slope, constant, True)])
        for _ in range(3):  # results are rounded again
            cuts = rounded(pool, np.ones(SIZE, bool), point)
            for cut in cuts:
                assert cut.constant + point[cut.indices] @ cut.coefficients > 0
                assert (cut.constant + feasible[:, cut.indices] @ cut.coefficients <= 1e-9).all()
            pool.add(cuts)
            found += len(cuts)
    assert found > 200


def test_other_cuts_are_not_rounded():
    pool, slope, half = CutPool(1), np.array([-2.0, -2.0]), np.full(2, 0.75)
    pool.add([Cut(0, np.arange(2), slope, 3.0, False)])
    assert not rounded(pool, np.ones(2, bool), half)
    pool.add([Cut(0, np.arange(2), slope, 3.0, True)])
    assert rounded(pool, np.ones(2, bool), half)
    assert not rounded(pool, np.array([True, False]), half)


def test_rows_and_their_roundings_combine_into_cuts_that_keep_every_feasible_vertex(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.benders.root.rounded_cuts._SUPPORT", 4)
    rng, vertices, binary, found = np.random.default_rng(1), cube(SIZE), np.ones(SIZE, bool), 0
    for _ in range(200):
        point = rng.random(SIZE).round(1) * (rng.random(SIZE) < 0.8)
        slopes = rng.choice([-1, -1, 0, 1], (2, 3, SIZE)) * rng.integers(1, 30, (2, 3, SIZE)) / 7
        pool, constants = CutPool(2), -slopes @ point
        for k, row in np.ndindex(2, 3):
            used = np.flatnonzero(slopes[k, row])
            pool.add([Cut(k, used, slopes[k, row, used], constants[k, row], True)])
        feasible = (constants[..., None] + slopes @ vertices.T <= 1e-9).all(axis=1)
        for family in combined, rounded, combined:
            cuts = family(pool, binary, point)
            for cut in cuts:
                kept = vertices[feasible[cut.block]][:, cut.indices]
                assert cut.constant + point[cut.indices] @ cut.coefficients > 0
                assert (cut.constant + kept @ cut.coefficients <= 1e-9).all()
            pool.add(cuts)
            found += len(cuts) * (family is combined)
    assert found > 300


def test_rows_that_no_rounding_improves_still_combine():
    pool, half = CutPool(1), np.full(3, 0.5)
    pool.add([Cut(0, np.array(pair), -np.ones(2), 1.0, True) for pair in [(0, 1), (1, 2), (0, 2)]])
    assert not rounded(pool, np.ones(3, bool), half)
    (cut,) = combined(pool, np.ones(3, bool), half)
    assert [cut.constant, *cut.coefficients] == pytest.approx([2, -1, -1, -1])

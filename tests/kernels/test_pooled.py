import itertools

import numpy as np
import pytest

from pyomo_isparse.blocks.minorants import Minorants
from pyomo_isparse.kernels.duality import box_minimum, tidy
from pyomo_isparse.kernels.pooled import neighbours, pooled_cut
from tests.kernels.cubes import awkward_points, cube, lowest_mixture

#: Lower bound, upper bound, whether it is binary, and the values that brute force tries.
BINARY = 0, 1, True, [0, 1]
OTHERS = [
    (1, 1, True, [1]),
    (-1, 2, False, [-1, 0, 1, 2]),
    (0.5, 3, False, [0.5, 1.2, 3]),
    (0, np.inf, False, [0, 0.7, 2, 1e4]),
    (-np.inf, np.inf, False, [-1e4, -1, 0.3, 1e4]),
]


def mixed_box(rng, binaries=5):
    kinds = [BINARY] * binaries + [OTHERS[k] for k in rng.integers(0, 5, rng.integers(0, 3))]
    lower, upper, binary, tried = zip(*kinds, strict=True)
    grid = np.array(list(itertools.product(*tried)), float)
    return np.array(lower, float), np.array(upper, float), np.array(binary), grid


def random_planes(rng, count, width):
    slopes = rng.integers(-9, 10, (count, width)) * (rng.random((count, width)) < 0.7) / 2
    constants, pool = rng.normal(size=count), Minorants(width)
    for constant, slope in zip(constants, slopes, strict=True):
        pool.add(constant, np.flatnonzero(slope), slope[slope != 0])
    return pool, lambda points: (constants + points @ slopes.T).max(axis=-1)


def cut_of(pool, floor, point, box, most, tilted, level=-np.inf):
    return pooled_cut(pool.arrays(), floor, point, *box, most, tilted, level, pool.used, 1)


@pytest.mark.parametrize("tilted", [False, True])
def test_cuts_hold_at_every_integer_point(tilted):
    rng, found = np.random.default_rng(0), 0
    for _ in range(600):
        *box, grid = mixed_box(rng)
        pool, highest = random_planes(rng, rng.choice([1, 4, 12, 70]), grid.shape[1])
        floor, most = rng.choice([-np.inf, -3, 1]), int(rng.integers(1, 6))
        near = grid[np.abs(grid).max(axis=1) < 10]
        one, other = near[rng.integers(0, len(near), 2)]
        point = one + rng.choice([0, 0.5, rng.random()], len(one)) * (other - one)
        constant, slope, support, _ = cut_of(pool, floor, point, box, most, tilted)
        assert len(support) <= most and box[2][support].all()
        if constant > -np.inf:
            found += 1
            assert (constant + grid @ slope <= np.maximum(highest(grid), floor) + 1e-9).all()
            assert tilted or set(np.flatnonzero(slope)) <= set(support)
    assert found > 400


@pytest.mark.parametrize("tilted", [False, True])
def test_a_full_support_gives_the_envelope_of_the_planes(tilted):
    rng = np.random.default_rng(1)
    box = np.zeros(6), np.ones(6), np.ones(6, bool)
    for _ in range(6):
        pool, highest = random_planes(rng, 10, 6)
        table = np.maximum(highest(cube(6)), 0.0)
        for point in awkward_points(rng, 6)[: 4 if tilted else 1]:
            constant, slope, _, _ = cut_of(pool, 0.0, point, box, 6, tilted)
            expected = lowest_mixture(table, point)
            assert constant + slope @ point == pytest.approx(expected, abs=1e-4)
            assert cut_of(pool, 0.0, point, box, 6, tilted, expected + 1e-3)[0] == -np.inf


def test_neighbours_are_the_highest_plane_one_flip_away():
    rng = np.random.default_rng(2)
    pool, highest = random_planes(rng, 20, 5)
    for point in cube(5):
        value, flips = neighbours(pool.arrays(), 4.0, point)
        assert value == pytest.approx(max(highest(point), 4.0))
        assert flips == pytest.approx(np.maximum(highest(np.abs(point - np.eye(5))), 4.0))


def test_tidying_changes_a_cut_only_under_the_floor():
    rng, capped = np.random.default_rng(3), 0
    for _ in range(500):
        lower, upper, binary, grid = mixed_box(rng, 4)
        slope = rng.normal(size=len(lower)) * rng.choice([0, 1e-14, 1, 1, 1e3], len(lower))
        constant = rng.normal()
        before = constant + grid @ slope
        floor = rng.choice([-np.inf, np.quantile(before, 0.8), before.max() + 1])
        moved, indices, coefficients = tidy(constant, slope, lower, upper, binary, floor)
        after = moved + grid[:, indices] @ coefficients
        assert np.maximum(after, floor) == pytest.approx(np.maximum(before, floor), abs=1e-7)
        assert box_minimum(constant, slope, lower, upper) <= before.min()
        capped += (np.abs(coefficients) < np.abs(slope[indices])).any()
    assert capped > 50

import numpy as np
import pytest

from pyomo_isparse.kernels.envelope import envelope, face_value, scratch, vertex_of
from tests.kernels.cubes import awkward_points, cube, lowest_mixture

SHAPES = {
    "noise": lambda rng, x: rng.normal(size=len(x)),
    "ties": lambda rng, x: rng.integers(0, 3, len(x)).astype(float),
    "convex": lambda rng, x: (x @ rng.normal(size=(x.shape[1], 6))).max(axis=1),
    "concave": lambda rng, x: np.sqrt(x @ rng.random(x.shape[1])),
    "affine": lambda rng, x: 3 + x @ rng.normal(size=x.shape[1]),
}


@pytest.mark.parametrize("size", range(1, 15))
def test_the_plane_is_valid_and_highest_with_reused_scratch(size):
    rng, vertices = np.random.default_rng(size), cube(size)
    for shape in SHAPES if size <= 10 else [list(SHAPES)[size % 4]]:
        table, kept = SHAPES[shape](rng, vertices), scratch(size)
        for point in awkward_points(rng, size):
            plane, basis, weights = envelope(table, np.inf, point, *kept)
            assert (vertices @ plane[:-1] + plane[-1] <= table + 1e-12).all()
            height = plane[:-1] @ point + plane[-1]
            assert height == pytest.approx(lowest_mixture(table, point), abs=1e-4)
            assert weights @ vertices[basis] == pytest.approx(point, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_long_run_on_one_scratch_matches_fresh_solves(scale):
    rng, vertices = np.random.default_rng(0), cube(13)
    table, kept = scale * SHAPES["convex"](rng, vertices), scratch(13)
    for point in [point for _ in range(20) for point in awkward_points(rng, 13)]:
        plane = envelope(table, np.inf, point, *kept)[0]
        fresh = envelope(table, np.inf, point, *scratch(13))[0]
        assert (vertices @ plane[:-1] + plane[-1] <= table + 1e-12 * scale).all()
        assert (plane - fresh) @ np.append(point, 1) == pytest.approx(0, abs=1e-5 * scale)


def test_entries_above_the_ceiling_count_as_the_ceiling():
    rng = np.random.default_rng(1)
    table = np.where(rng.random(256) < 0.6, np.inf, rng.normal(size=256))
    for point in awkward_points(rng, 8):
        plane = envelope(table, 1.0, point, *scratch(8))[0]
        expected = lowest_mixture(np.minimum(table, 1.0), point)
        assert plane @ np.append(point, 1) == pytest.approx(expected, abs=1e-4)


def test_a_face_alone_gives_the_envelope():
    rng = np.random.default_rng(2)
    table = rng.normal(size=512)
    for point in awkward_points(rng, 9):
        expected = lowest_mixture(table, point)
        assert face_value(table, np.inf, point, 9) == pytest.approx(expected, abs=1e-4)
    assert face_value(table, np.inf, np.full(9, 0.5), 8) == np.inf


def test_vertices_are_numbered_by_their_bits():
    assert [vertex_of(0.1 + 0.8 * vertex) for vertex in cube(4)] == list(range(16))

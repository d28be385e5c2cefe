from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from tests.blocks.blocks import assert_valid, block_of, general, optimum, oracle_of, program_of
from tests.kernels.cubes import cube


def squared(block, forms):
    return replace(block, program=replace(block.program, hessian=csr_array(forms.T @ forms)))


def test_a_square_of_a_free_column():
    """min y^2 / 2 - y with y >= 3 x."""
    block = block_of(program_of([-1], [[1]], 0, np.inf, lower=-np.inf), [[-3]])
    oracle, points = oracle_of(squared(block, np.eye(1))), np.linspace(0, 1, 7)[:, None]
    best = np.maximum(3 * points[:, 0], 1)
    truth = best**2 / 2 - best
    for point, expected in zip(points, truth, strict=True):
        value, plane = oracle.relaxed(point)
        assert [value, plane.at(point)] == pytest.approx([expected] * 2, abs=1e-7)
        assert_valid(plane, points, truth)


@pytest.mark.parametrize("rank", [1, 3])
def test_singular_hessians(rank):
    rng, points, feasible = np.random.default_rng(rank), cube(3), 0
    for _ in range(6):
        block = squared(general(rng, 3), rng.integers(-2, 3, (rank, 7)) / 2)
        program, oracle = block.program, oracle_of(block)
        truth, planes = np.full(8, np.inf), []
        for vertex, point in enumerate(points):
            value, plane = oracle.relaxed(point)
            planes.append(plane)
            shift = block.technology @ point
            assert plane.feasibility == (optimum(program, shift) == np.inf)
            if plane.feasibility:
                assert plane.at(point) > 0
                continue
            columns = oracle.restored(oracle.attained(point).columns, point)
            truth[vertex] = program.value(columns)
            assert program.violation(columns, shift) <= 1e-6
            assert [value, plane.at(point)] == pytest.approx([truth[vertex]] * 2, abs=1e-5)
            # No feasible direction descends. The box keeps rounding from opening a ray.
            gradient = program.cost + program.hessian @ columns
            box = np.maximum(program.lower, columns - 1), np.minimum(program.upper, columns + 1)
            nearby = replace(program, cost=gradient, lower=box[0], upper=box[1])
            assert optimum(nearby, shift) >= gradient @ columns - 1e-3
            feasible += 1
        for plane in planes:
            assert_valid(plane, points, truth, 1e-6)
    assert feasible >= 15

from dataclasses import replace

import numpy as np
import pytest

from pyomo_isparse.reductions.implied import tighten
from tests.blocks.blocks import block_of, facilities, optimum, program_of, recourse_of, values
from tests.kernels.cubes import cube


def tightened_values(recourse, points):
    program = recourse.program
    uppers = program.upper + recourse.step * points[:, recourse.switch]
    return [
        optimum(program, recourse.technology @ point, upper, integral=True)
        for point, upper in zip(points, uppers, strict=True)
    ]


def switched(rng, columns=5):
    """Three switches over shared columns with odd bounds and costs, and a continuous link."""
    lower = rng.choice([0, 0, 1, -2], columns)
    loads = rng.integers(0, 3, (3, columns))
    others = rng.choice([0, 1, 1, 2, -1], (3, columns))
    size, opens = rng.choice([7, 60], 3), rng.random(3) < 0.6
    demand = others @ lower + rng.integers(-2, 5, 3)
    matrix = np.vstack([loads, others])
    technology = np.zeros((6, 4))
    technology[:3, :3] = np.diag(np.where(opens, -size, size))
    technology[2, 3], technology[3:] = rng.integers(0, 2), rng.integers(-1, 2, (3, 4))
    row_lower = np.append(np.full(3, -np.inf), demand)
    row_upper = np.append(loads @ lower + size * ~opens, demand + rng.choice([0, 9, np.inf], 3))
    cost = rng.integers(-1, 5, columns)
    upper = lower + np.where(cost < 0, 6, rng.choice([6, np.inf], columns))
    sign = rng.choice([-1, 1], (6, 1))
    sides = np.sort(sign * np.column_stack([row_lower, row_upper])).T
    program = program_of(cost, sign * matrix, *sides, lower, upper)
    return block_of(program, sign * technology)


@pytest.mark.parametrize("integer", [False, True])
def test_values_at_integer_points_stay(integer):
    rng, moving, extended, feasible = np.random.default_rng(int(integer)), 0, 0, 0
    points = cube(4) * [1, 1, 1, 2.5]
    for _ in range(10 if integer else 40):
        block = switched(rng)
        kinds = (rng.random(5) < 0.5) & integer
        block = replace(block, program=replace(block.program, integer=kinds))
        recourse = tighten(block, np.zeros(4), points[-1], np.arange(4) < 3)
        truth = values(block, points, integral=True)
        assert tightened_values(recourse, points) == pytest.approx(truth, abs=1e-5)
        moving += (recourse.switch >= 0).any()
        extended += len(recourse.program.row_lower) > 6
        feasible += np.isfinite(truth).sum()
    assert moving >= 5 and extended >= 3 and feasible >= 20


def test_values_between_the_vertices_rise():
    block = facilities(np.random.default_rng(0), 4, penalty=50)
    recourse, middle = recourse_of(block), np.full((1, 4), 0.2)
    assert tightened_values(recourse, cube(4)) == pytest.approx(values(block))
    assert tightened_values(recourse, middle)[0] > values(block, middle)[0] + 1


def through_loads(rng, sites=3, clients=3):
    """Binaries switch the loads off, and rows without links tie the flows to those."""
    flows, opens = sites * clients, rng.random(sites) < 0.7
    sums = np.kron(np.eye(sites), rng.integers(1, 4, clients))
    matrix = np.block(
        [
            [np.tile(np.eye(clients), sites), np.zeros((clients, sites))],
            [sums, -np.diag(rng.choice([4, 30], sites))],
            [np.zeros((sites, flows)), np.eye(sites)],
        ]
    )
    lower = np.concatenate([np.ones(clients), rng.choice([0, -np.inf], sites), [-np.inf] * sites])
    upper = np.concatenate([np.ones(clients), rng.choice([0, 0, 0, 2], sites), 2.0 * ~opens])
    program = program_of(rng.uniform(0, 9, flows + sites), matrix, lower, upper)
    switches = np.diag(np.where(opens, -2, 2))
    return block_of(program, np.vstack([np.zeros((clients + sites, sites)), switches]))


def test_flows_go_off_with_the_load_that_they_add_up_to():
    rng, gains, inside = np.random.default_rng(0), [], np.full((1, 3), 0.4)
    for _ in range(20):
        block = through_loads(rng)
        recourse = recourse_of(block)
        assert tightened_values(recourse, cube(3)) == pytest.approx(values(block))
        gains.append(tightened_values(recourse, inside)[0] - values(block, inside)[0])
    assert np.nanmin(gains) > -1e-9 and np.nanmedian(gains) > 0.1


def ramps(rng, hours=4):
    """A switched column for each hour, which may differ from the last by a limited amount."""
    lower, opens = rng.choice([0, 0, 2, -1], hours), rng.random(hours) < 0.7
    size, steps = rng.integers(5, 12, hours), np.diff(np.eye(hours), axis=0)
    steps[:, 1] *= rng.integers(1, 3)
    matrix = np.vstack([np.eye(hours), steps])
    technology = np.vstack([np.diag(np.where(opens, -size, size)), 0 * steps])
    technology[-1, 0] = rng.integers(-1, 2)
    limit = rng.integers(0, 6, hours - 1)
    row_lower = np.append(np.full(hours, -np.inf), steps @ lower - limit)
    row_upper = np.append(lower + size * ~opens, steps @ lower + limit)
    cost, upper = rng.integers(-5, 2, hours), np.full(hours, np.inf)
    return block_of(program_of(cost, matrix, row_lower, row_upper, lower, upper), technology)


def test_a_ramp_lowers_a_bound_while_its_neighbour_is_off():
    rng, rises = np.random.default_rng(0), 0
    for _ in range(30):
        block, inside = ramps(rng), rng.random((3, 4))
        recourse = tighten(block, np.zeros(4), np.ones(4), np.ones(4, bool))
        assert tightened_values(recourse, cube(4)) == pytest.approx(
            values(block, cube(4)), abs=1e-6
        )
        rises += (
            np.array(tightened_values(recourse, inside)) > np.array(values(block, inside)) + 0.1
        ).any()
    assert rises >= 10


@pytest.mark.parametrize("loose", ["free column", "unbounded link", "falling column"])
def test_a_row_with_unlimited_room_lowers_no_bound(loose):
    third = {"free column": 1, "unbounded link": 0, "falling column": -1}[loose]
    matrix, technology = [[1, 0, 0], [0, 1, 0], [1, -1, third]], np.diag([-10.0, -10, -(not third)])
    lower, upper = np.array([0, 0, -np.inf if third > 0 else 0]), np.full(3, np.inf)
    program = program_of([-1, 1, 0], matrix, np.full(3, -np.inf), [0, 0, 2], lower, upper)
    block, points = block_of(program, technology), cube(3) * [1, 1, 20]
    recourse = tighten(block, np.zeros(3), np.array([1, 1, np.inf]), np.arange(3) < 2)
    assert tightened_values(recourse, points) == pytest.approx(values(block, points))

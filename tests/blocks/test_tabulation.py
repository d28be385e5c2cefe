import numpy as np
import pytest

from pyomo_isparse.blocks import tabulation
from pyomo_isparse.blocks.tabulation import walked
from pyomo_isparse.core.clock import Clock
from tests.blocks.blocks import (
    block_of,
    facilities,
    general,
    oracle_of,
    program_of,
    recourse_of,
    values,
)
from tests.kernels.cubes import cube


def rescaled(rng, block, orders, unit):
    """The same block in other units, with `unit` times the value."""
    program = block.program
    rows, columns = (10 ** rng.uniform(-orders, orders, n) for n in program.matrix.shape)
    scaled = program_of(
        unit * program.cost * columns,
        rows[:, None] * program.matrix.toarray() * columns,
        rows * program.row_lower,
        rows * program.row_upper,
        program.lower / columns,
        program.upper / columns,
    )
    return block_of(scaled, rows[:, None] * block.technology.toarray())


def certified_share(table, truth):
    known = ~np.isnan(table)
    np.testing.assert_allclose(table[known], truth[known], rtol=1e-7, atol=1e-7)
    return known.mean()


def test_degenerate_infeasible_and_badly_scaled_blocks():
    rng, shares, infeasible = np.random.default_rng(0), [], []
    for _ in range(30):
        block = general(rng, 5)
        truth = values(block)
        infeasible.append(np.isinf(truth).mean())
        assert certified_share(oracle_of(block).tabulate(), truth) == 1
        for orders, unit in (0, 1.0), (1, 1e-6), (3, 1e6):
            recourse = recourse_of(rescaled(rng, block, orders, unit), presolve=False)
            shares.append(certified_share(walked(recourse, Clock()) / unit, truth))
    assert np.mean(shares) > 0.9
    assert 0.1 < np.mean(infeasible) < 0.9


@pytest.mark.parametrize("penalty", [None, 50])
def test_moving_bounds_keep_the_values(penalty):
    rng = np.random.default_rng(1)
    for _ in range(5):
        block = facilities(rng, 5, penalty=penalty)
        assert certified_share(walked(recourse_of(block), Clock()), values(block)) > 0.9


@pytest.mark.parametrize("leg", [0.1, 1e-4])
def test_a_long_walk_is_right_across_strides_and_legs(monkeypatch, leg):
    monkeypatch.setattr(tabulation, "_LEG", leg)
    rng = np.random.default_rng(2)
    for block in general(rng, 13, 12, 25), facilities(rng, 13, 8, penalty=100):
        table, sample = walked(recourse_of(block), Clock()), rng.integers(0, 1 << 13, 50)
        certified_share(table[sample], values(block, cube(13)[sample]))
        assert np.isnan(table).mean() < 0.02


def test_crossing_bounds_are_infeasible():
    program = program_of([1], [[1], [1]], [0, -np.inf], [np.inf, 1], lower=-np.inf)
    table = walked(recourse_of(block_of(program, [[-2, 0], [0, -3]])), Clock())
    assert table == pytest.approx([0, np.inf, 0, 2])


def test_a_wrong_walk_is_noticed(monkeypatch):
    block = facilities(np.random.default_rng(3), 4, penalty=50)
    truth = values(block)
    monkeypatch.setattr(tabulation, "filled", lambda *_: truth + 1)
    assert oracle_of(block).tabulate() == pytest.approx(truth)


@pytest.mark.parametrize("stride", [4, 512])
def test_columns_that_a_vertex_fixes_may_fall_behind(monkeypatch, stride):
    """Products of binaries and one variable, whose rows come in parallel pairs."""
    monkeypatch.setattr(tabulation, "_STRIDE", stride)
    rng, size = np.random.default_rng(4), 11
    weight, profit, one = rng.uniform(1, 9, size), rng.normal(3, 5, size), np.eye(size)
    lead = np.ones((size, 1))
    matrix = np.block([[2.0, weight], [2 * lead, -2 * one], [-lead, one], [0 * lead, 2 * one]])
    upper = np.concatenate([[1], np.ones(size), np.zeros(2 * size)])
    lower = np.append(1, np.full(3 * size, -np.inf))
    program = program_of(np.append(0, weight * profit), matrix, lower, upper)
    block = block_of(program, np.vstack([np.zeros(size), one, 0 * one, -one]))
    truth = cube(size) @ (weight * profit) / (2 + cube(size) @ weight)
    assert certified_share(walked(recourse_of(block, presolve=False), Clock()), truth) == 1


def test_short_strides_on_blocks_whose_columns_close(monkeypatch):
    monkeypatch.setattr(tabulation, "_STRIDE", 4)
    rng, shares = np.random.default_rng(5), []
    for block in [*(facilities(rng, 6) for _ in range(6)), *(general(rng, 6) for _ in range(6))]:
        shares.append(certified_share(walked(recourse_of(block), Clock()), values(block)))
    assert np.mean(shares) > 0.9


def test_parallel_rows_that_cross_are_infeasible():
    program = program_of([1, 2], [[1, 1], [-3, -3]], [0, -3], np.inf)
    table = walked(recourse_of(block_of(program, [[-2, 0], [0, 9]]), presolve=False), Clock())
    assert table == pytest.approx([0, np.inf, 0, 2])

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array, diags

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.reductions.magnitudes import magnitudes
from pyomo_isparse.reductions.steps import presolve
from tests.masters.problems import covering, program


def sizes(made):
    return magnitudes(made, Clock())


@pytest.mark.parametrize("seed", range(10))
def test_sizes_follow_any_change_of_units(seed):
    rng = np.random.default_rng(seed)
    matrix = (
        rng.uniform(1, 9, (8, 12)) * (rng.random((8, 12)) < 0.4) + np.eye(8, 12) + np.eye(8, 12, 4)
    )
    plain = program(
        np.ones(12), rng.uniform(5, 50, 12), False, matrix, rng.uniform(1, 20, 8), np.inf
    )
    rows, columns = rng.integers(-20, 30, 8), rng.integers(-20, 30, 12)
    other = replace(
        plain,
        matrix=csr_array(matrix * np.exp2(rows[:, None] - columns)),
        upper=plain.upper * np.exp2(columns),
        row_lower=plain.row_lower * np.exp2(rows),
    )
    moved = np.concatenate(sizes(other)) - np.concatenate([rows, columns])
    assert np.abs(moved - np.concatenate(sizes(plain))).max() <= 1


@pytest.mark.parametrize("limit", [np.inf, 1e14])
def test_many_big_ms_do_not_hide_one_demand(limit):
    switches = np.hstack([np.eye(50), -1e9 * np.eye(50)])
    matrix = np.vstack([switches, [1] * 50 + [0] * 50])
    made = program(
        np.ones(100),
        [limit] * 50 + [1] * 50,
        [0] * 50 + [1] * 50,
        matrix,
        [-np.inf] * 50 + [3],
        [0] * 50 + [np.inf],
    )
    rows, columns = sizes(made)
    assert np.abs(rows).max() <= 4 and np.abs(columns).max() <= 4


def test_the_residue_of_a_cancellation_sets_no_unit():
    made = program(
        np.ones(3), np.inf, False, [[1, 1, 0], [0, 1, 1], [1, 0, 1]], -np.inf, [8, 9, 5e-17]
    )
    assert sizes(made)[1].min() >= 0


def test_sizes_do_not_drift_along_a_chain():
    count = 2000
    chain = diags([-0.9, 1.0], [0, 1], (count - 1, count)).toarray()
    rows, columns = sizes(program(np.ones(count), 100, False, chain, -5, 5))
    assert min(rows.min(), columns.min()) >= 0 and max(rows.max(), columns.max()) <= 8


def test_blocks_keep_sharing_a_matrix_unless_their_units_differ():
    problem = covering(0, blocks=4)
    matrix, blocks = problem.blocks[0].program.matrix, []
    for block, unit in zip(problem.blocks, [1e9, 1e9, 1e9, 1e-6], strict=True):
        own = replace(block.program, matrix=matrix, row_lower=unit * block.program.row_lower)
        blocks.append(replace(block, program=own, technology=unit * block.technology))
    scaled = presolve(replace(problem, blocks=blocks), Clock()).blocks
    assert [block.program.matrix is scaled[0].program.matrix for block in scaled] == [1, 1, 1, 0]
    for block in scaled:
        assert 0.5 < block.program.row_lower.min() < block.program.row_lower.max() < 1e5
        assert (
            block.origin.units.columns == np.exp2(np.log2(block.origin.units.columns).round())
        ).all()


def test_a_well_scaled_model_keeps_its_rows_and_columns():
    problem = covering(0)
    scaled = presolve(problem, Clock())
    assert scaled.first.matrix is problem.first.matrix
    for block in scaled.blocks:
        assert block.program.matrix is block.origin.block.program.matrix
        assert block.technology is block.origin.block.technology

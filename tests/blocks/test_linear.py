"""What is particular to linear blocks. `test_contract.py` has what all kinds share."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.blocks.bunches import Credit
from tests.blocks.blocks import (
    assert_valid,
    block_of,
    facilities,
    oracle_of,
    program_of,
    team_of,
    values,
)
from tests.kernels.cubes import cube


def varied(block, **changes):
    return replace(block, program=replace(block.program, **changes))


def assert_right_at(oracle, vertex, truth):
    points = cube(len(truth).bit_length() - 1)
    value, plane = oracle.relaxed(points[vertex])
    assert value == pytest.approx(truth[vertex], abs=1e-7)
    assert plane.feasibility == (value == np.inf)
    assert_valid(plane, points, truth)
    if plane.feasibility:
        assert plane.at(points[vertex]) > 0
    else:
        assert plane.at(points[vertex]) == pytest.approx(value, abs=1e-7)
        assert oracle.attained(points[vertex]).value == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("noise", [0.02, 0.9])
def test_blocks_that_share_a_solver_keep_their_own_values(monkeypatch, noise):
    hits, score = [], Credit.score
    monkeypatch.setattr(
        Credit, "score", lambda self, hit, miss: hits.append(hit) or score(self, hit, miss)
    )
    rng = np.random.default_rng(5)
    base = facilities(rng, 3)
    cost = base.program.cost
    blocks = [varied(base, cost=cost * 4**k * (1 + noise * rng.random(12))) for k in range(-3, 4)]
    blocks += [base, base, varied(base, row_lower=base.program.row_lower - 0.5)]
    blocks += [replace(base, technology=0.5 * base.technology)]
    truths, members = [values(block) for block in blocks], team_of(blocks).blocks.values()
    assert len({id(member.oracle._shared) for member in members}) < len(blocks) / 2
    for vertex in rng.integers(0, 8, 24):
        for member in members:
            assert_right_at(member.oracle, vertex, truths[member.index])
    assert any(hits) and not all(hits)


def test_every_number_counts_for_a_fingerprint_and_for_a_shared_table():
    base = facilities(np.random.default_rng(0), 3, penalty=50)
    blocks = [base, replace(base, technology=2 * base.technology)]
    blocks += [varied(base, matrix=2 * base.program.matrix)]
    blocks += [varied(base, hessian=csr_array(np.eye(base.width)))]
    for field in "cost", "lower", "upper", "row_lower", "row_upper":
        blocks.append(varied(base, **{field: getattr(base.program, field) + 1}))
    blocks.append(facilities(np.random.default_rng(0), 3, penalty=50))
    tables = [oracle_of(block, presolve=False).table_key() for block in blocks]
    for *different, again in tables, [block.fingerprint() for block in blocks]:
        assert len(set(different)) == len(different) and again == different[0]


def test_fingerprints_are_those_in_the_checkpoints_of_earlier_releases():
    program = program_of([1, 2], [[1, -1]], 1, np.inf, upper=[3, np.inf], integer=[True, False])
    block = block_of(program, [[4]])
    assert block.fingerprint().hex().startswith("29197fdf3963a133")
    assert (
        varied(block, hessian=csr_array(np.eye(2)))
        .fingerprint()
        .hex()
        .startswith("f178f55e018b4321")
    )

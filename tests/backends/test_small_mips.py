"""The compiled branch and bound, against enumeration and against HiGHS."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.small_mips import solve_small
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Program, Status


def random_mip(rng, width, height):
    matrix = rng.integers(-4, 9, (height, width)) * (rng.random((height, width)) < 0.6)
    middle = matrix @ rng.random(width)
    room = rng.choice([0.5, 2, 5, np.inf], (2, height))
    factor = rng.choice([1, 1 / 15, 0.37])
    cost = factor * rng.integers(-9, 10, width) + rng.choice([0, 0, 0.01]) * rng.random(width)
    sides = np.round(middle - room[0]), np.round(middle + room[1])
    upper = rng.choice([1.0, 1.0, 2.0], width)
    return Program(
        cost, np.zeros(width), upper, np.ones(width, bool), csr_array(matrix * 1.0), *sides
    )


def test_it_agrees_with_enumeration():
    rng, statuses = np.random.default_rng(0), []
    for _ in range(200):
        program = random_mip(rng, rng.integers(1, 8), rng.integers(1, 5))
        points = np.array(list(itertools.product(*(range(int(u) + 1) for u in program.upper))))
        rows = points @ program.matrix.toarray().T
        fits = ((rows >= program.row_lower) & (rows <= program.row_upper)).all(axis=1)
        truth = (points @ program.cost)[fits].min(initial=math.inf)
        status, values, bound, *_ = solve_small(program, 1e-9, 10_000)
        statuses.append(status)
        assert bound <= truth + 1e-12
        if status is Status.OPTIMAL:
            assert program.violation(values) == 0
            assert [bound, program.value(values)] == pytest.approx([truth, truth], abs=1e-8)
    assert statuses.count(Status.FAILED) < 10 < statuses.count(Status.INFEASIBLE)


@pytest.mark.parametrize("entry", [1.0, 0.7, 2.0])
def test_with_slacks_it_agrees_with_highs(entry):
    """Only a slack whose entry is 1 is whole without being told."""
    rng = np.random.default_rng(1)
    for _ in range(30):
        plain = random_mip(rng, 12, 4)
        program = replace(
            plain,
            cost=np.append(plain.cost, rng.integers(1, 4, 4)),
            lower=np.zeros(16),
            upper=np.append(plain.upper, np.full(4, np.inf)),
            integer=np.arange(16) < 12,
            matrix=csr_array(np.hstack([plain.matrix.toarray(), -entry * np.eye(4)])),
        )
        truth, found = (
            HighsBackend(program, Clock()).solve_mip(0, 0),
            solve_small(program, 1e-9, 10**5),
        )
        assert found.status is truth.status
        assert found.bound == pytest.approx(truth.bound, abs=1e-5)


def test_it_gives_no_bound_when_it_runs_out_of_nodes():
    weights = csr_array(np.full((1, 21), 2.0))
    program = Program(
        np.ones(21), np.zeros(21), np.ones(21), np.ones(21, bool), weights, *np.full((2, 1), 21.0)
    )
    assert solve_small(program, 0.0, 50)[:3] == (Status.FAILED, None, -math.inf)

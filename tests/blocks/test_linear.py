from dataclasses import replace

import numpy as np
import pytest

from pyomo_isparse.backends.highs import HighsBackend, HighsSolver
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.cuts import benders
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.lanes import build_lanes, twin_key
from tests.blocks.blocks import (
    assert_valid,
    facilities,
    general,
    oracle_of,
    program_of,
    recourse_of,
    values,
)
from tests.kernels.cubes import cube


def epigraphs(blocks):
    size = len(blocks[0].linking)
    first = program_of(0, np.zeros((0, size)), 0, 0, upper=1, integer=True)
    lanes = build_lanes(dict(enumerate(blocks)), first, HighsSolver(), Options(), Clock(), 1)
    return [block for lane in lanes for block in lane]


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


@pytest.mark.parametrize("rays", [True, False])
@pytest.mark.parametrize("make", [general, facilities])
def test_planes_and_feasibility_cuts(monkeypatch, make, rays):
    if not rays:
        monkeypatch.setattr(HighsBackend, "ray", lambda _: None)
    rng, infeasible = np.random.default_rng(int(rays)), 0
    for _ in range(10):
        block = make(rng, 4)
        oracle, truth = oracle_of(block), values(block)
        assert oracle.floor() <= truth.min() + 1e-9
        for vertex in rng.permutation(16):
            assert_right_at(oracle, vertex, truth)
        for point in rng.random((4, 4)):
            assert_valid(oracle.relaxed(point)[1], cube(4), truth)
        infeasible += np.isinf(truth).sum()
    assert infeasible >= 10


@pytest.mark.parametrize("noise", [0.02, 0.9])
def test_blocks_that_share_a_solver_keep_their_own_values(monkeypatch, noise):
    hits, score = [], SharedProgram.score
    monkeypatch.setattr(
        SharedProgram, "score", lambda self, hit: hits.append(hit) or score(self, hit)
    )
    rng = np.random.default_rng(5)
    base = facilities(rng, 3)
    cost = base.program.cost
    blocks = [varied(base, cost=cost * 4**k * (1 + noise * rng.random(12))) for k in range(-3, 4)]
    blocks += [base, base, varied(base, row_lower=base.program.row_lower - 0.5)]
    blocks += [replace(base, technology=0.5 * base.technology)]
    truths, members = [values(block) for block in blocks], epigraphs(blocks)
    assert len({id(member.oracle.shared) for member in members}) < len(blocks) / 2
    for vertex in rng.integers(0, 8, 24):
        for member in members:
            assert_right_at(member.oracle, vertex, truths[member.index])
    assert any(hits) and not all(hits)


def test_twins_agree_in_every_number():
    base = facilities(np.random.default_rng(0), 3, penalty=50)
    others = [replace(base, technology=2 * base.technology)]
    others += [varied(base, matrix=2 * base.program.matrix)]
    for field in "cost", "lower", "upper", "row_lower", "row_upper":
        others.append(varied(base, **{field: getattr(base.program, field) + 1}))
    assert len({twin_key(recourse_of(block)) for block in [base, *others]}) == 8
    again = facilities(np.random.default_rng(0), 3, penalty=50)
    assert twin_key(recourse_of(again)) == twin_key(recourse_of(base))


def test_integer_blocks_get_cuts_that_are_exact_at_their_point():
    rng, points, raised = np.random.default_rng(0), cube(3), 0
    for _ in range(8):
        block = facilities(rng, 3, integer=True)
        block = replace(block, technology=0.9 * block.technology)
        (member,), truth = epigraphs([block]), values(block, integral=True)
        for point, expected in zip(points, truth, strict=True):
            value, cuts = benders.tried(member, point, -np.inf)
            if np.isnan(value):
                value, cuts = benders.exact(member, point, -np.inf, 1e-9)
                raised += 1
            assert value == pytest.approx(expected, abs=1e-6)
            (cut,) = cuts
            slope = np.bincount(cut.indices, cut.coefficients, 3)
            plane = benders.Minorant(cut.constant, slope, cut.feasibility)
            assert_valid(plane, points, truth, 1e-6)
            assert plane.at(point) > (0 if expected == np.inf else expected - 1e-6)
    assert raised >= 5

"""The compiled simplex for blocks, against HiGHS."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.batch import Batch, Member, Request
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Program, Status
from pyomo_isparse.reductions.implied import tighten
from tests.cuts.cases import program
from tests.kernels.cubes import cube

LINKS = 4
FIRST = program(np.zeros(LINKS), 1, [], [], integer=True)


def random_block(rng, kind):
    """Small whole numbers make for ties. Some rows have one column, and some none."""
    height, width = rng.integers(1, 12), rng.integers(1, 15)
    matrix = rng.integers(-2, 4, (height, width)) * (
        rng.random((height, width)) < rng.random((height, 1))
    )
    links = rng.integers(-3, 4, (height, LINKS)) * (rng.random((height, LINKS)) < 0.4)
    lower, upper = np.zeros(width), np.where(rng.random(width) < 0.5, 3.0, np.inf)
    cost = rng.integers(0, 2 if kind == "degenerate" else 9, width) - 2.0 * (upper < np.inf)
    if kind == "free":
        lower[rng.random(width) < 0.4] = -np.inf
    if kind == "unbounded":
        cost -= 3
    middle = matrix @ rng.integers(0, 3, width) + links @ rng.integers(0, 2, LINKS)
    room = rng.choice(
        [0, 0, 2, np.inf] if kind == "infeasible" else [0, 6, np.inf, np.inf], (2, height)
    )
    own = Program(
        cost,
        lower,
        upper,
        np.zeros(width, bool),
        csr_array(matrix * 1.0),
        middle - room[0],
        middle + room[1],
    )
    return Block("b", np.arange(LINKS), own, csr_array(links * 1.0))


def by_highs(recourse, point):
    own, shift = recourse.program, recourse.technology @ point
    upper = own.upper + recourse.step * point[recourse.switch]
    at = replace(own, upper=upper, row_lower=own.row_lower - shift, row_upper=own.row_upper - shift)
    backend = HighsBackend(at, Clock())
    ends = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf, Status.FAILED: math.nan}
    status = backend.solve_lp()
    return ends[status] if status in ends else backend.objective(), at


def batch_of(blocks, bunch=None):
    batch = Batch()
    recourses = [tighten(block, FIRST.lower, FIRST.upper, FIRST.binary) for block in blocks]
    members = [
        batch.join(Member(k, np.arange(LINKS), r, r.program.cost, 1.0, bunch=bunch), 100)
        for k, r in enumerate(recourses)
    ]
    assert members[0].relaxed(np.zeros(LINKS)) is None
    batch.start()
    return batch, recourses, members


@pytest.mark.parametrize("kind", ["plain", "degenerate", "infeasible", "unbounded", "free"])
def test_each_answer_is_right_and_hardly_any_is_missing(kind):
    rng = np.random.default_rng(len(kind))
    _, recourses, members = batch_of([random_block(rng, kind) for _ in range(60)])
    points = [*rng.integers(0, 2, (4, LINKS)) * 1.0, *rng.random((3, LINKS))]
    seen, missing = set(), 0
    for recourse, member in zip(recourses, members, strict=True):
        truths = [by_highs(recourse, point) for point in points]
        for point, (truth, at) in zip(points, truths, strict=True):
            seen.add(truth if math.isinf(truth) else "finite")
            if (found := member.relaxed(point)) is None:
                missing += truth > -math.inf
                continue
            value, plane = found
            assert value == pytest.approx(truth, abs=1e-7) or math.isnan(truth)
            assert plane.at(point) > 0 if plane.feasibility else plane.at(point) >= value - 1e-7
            assert plane.feasibility or at.violation(member.columns()) <= 1e-8
            for other, (cost, _) in zip(points, truths, strict=True):
                if cost < math.inf:
                    assert plane.at(other) <= (0 if plane.feasibility else cost) + 1e-7
    assert missing <= 4
    assert {"finite", -math.inf if kind == "unbounded" else math.inf} <= seen


def test_a_pass_gives_the_cuts_of_single_solves():
    rng = np.random.default_rng(7)
    batch, recourses, members = batch_of([random_block(rng, "plain") for _ in range(40)])
    point, levels = rng.random(LINKS), np.where(np.arange(40) % 2, np.inf, -np.inf)
    found = batch.relax(
        Request(point, levels, np.full(40, -np.inf)),
        FIRST,
        False,
        lambda work, parts: [*map(work, parts)],
    )
    truths = np.array([by_highs(recourse, point)[0] for recourse in recourses])
    assert found.blocks.tolist() == np.flatnonzero(truths > -np.inf).tolist()
    assert found.values == pytest.approx(truths[found.blocks], abs=1e-7)
    owners, constants, lengths, indices, coefficients = found.cuts
    finite = np.isfinite(truths)
    assert owners.tolist() == [
        k + 40 * (not finite[k]) for k in found.blocks if k % 2 == 0 or not finite[k]
    ]
    slopes = csr_array((coefficients, indices, np.cumsum([0, *lengths])), (len(owners), LINKS))
    heights = constants + slopes @ point
    assert heights[owners < 40] == pytest.approx(truths[owners[owners < 40]], abs=1e-7)
    assert (heights[owners >= 40] > 0).all()
    member = members[finite.argmax()]
    ((constant, used, slope),) = member.new_planes()
    assert constant + slope @ point[used] == pytest.approx(truths[finite][0], abs=1e-7)
    assert not list(member.new_planes())


def passed(batch, point, **more):
    levels = np.full(len(batch), -np.inf)
    request = Request(point, levels, levels.copy(), **more)
    return batch.relax(request, FIRST, False, lambda work, parts: [*map(work, parts)])


def with_costs(block, costs):
    return [replace(block, program=replace(block.program, cost=cost)) for cost in costs]


@pytest.fixture
def short_bunches(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.blocks.batch._SHORT", -1)


@pytest.mark.parametrize("kind", ["plain", "degenerate", "infeasible"])
def test_a_bunch_gives_each_member_its_own_optimum_and_a_valid_cut(short_bunches, kind):
    rng, vertices, solved = np.random.default_rng(len(kind)), cube(LINKS), 0
    for _ in range(12):
        block = random_block(rng, kind)
        cost = block.program.cost
        # Multiples of one cost share every optimum, and the last two members need not.
        costs = [cost, 2 * cost, 5 * cost, *(cost * rng.uniform(0.2, 3, (2, len(cost))))]
        batch, recourses, members = batch_of(with_costs(block, costs), bunch="one")
        assert members[0].bunched
        table = np.array([[by_highs(one, x)[0] for x in vertices] for one in recourses])
        for point, trying in (rng.random(LINKS), False), (vertices[rng.integers(16)], True):
            found = passed(batch, point, trying=trying)
            truths = [by_highs(recourses[k], point)[0] for k in found.blocks]
            assert found.values == pytest.approx(truths, abs=1e-7)
            owners, constants, lengths, indices, slopes = found.cuts
            rows = csr_array((slopes, indices, np.cumsum([0, *lengths])), (len(owners), LINKS))
            for owner, heights in zip(owners, constants[:, None] + rows @ vertices.T, strict=True):
                own = table[owner % 5]
                assert (heights <= (own if owner < 5 else 0.0) + 1e-7)[own < np.inf].all()
            solved += len(found.blocks)
    assert solved >= 110


def diagonal_bunch(costs):
    """Each column goes to the bound that its cost favours, and a slack row holds them all."""
    own = program(np.zeros(len(costs[0])), 1, [np.ones(len(costs[0]))], [-1.0])
    block = Block("b", np.arange(LINKS), own, csr_array(np.ones((1, LINKS))))
    return batch_of(with_costs(block, costs), bunch="one")


@pytest.mark.parametrize("tallest, left", [(100, 40), (0, 0)])
def test_a_bunch_that_shares_no_basis_ends_and_only_short_members_stay(
    short_bunches, monkeypatch, tallest, left
):
    monkeypatch.setattr("pyomo_isparse.blocks.batch.TALLEST", tallest)
    costs = np.random.default_rng(0).normal(size=(40, 12))
    batch, _, members = diagonal_bunch(costs)
    found = passed(batch, np.zeros(LINKS))
    assert not members[0].bunched
    assert found.values == pytest.approx(costs.clip(max=0).sum(axis=1)[:left])
    assert passed(batch, np.zeros(LINKS), bunches=True) is None


def test_a_bunch_that_shares_its_basis_goes_on(short_bunches):
    costs = -np.random.default_rng(0).random((40, 12))
    batch, _, members = diagonal_bunch(costs)
    found = passed(batch, np.zeros(LINKS), bunches=True)
    assert found.values == pytest.approx(costs.sum(axis=1))
    assert members[0].bunched and members[0].has_passed(np.zeros(LINKS))
    assert not members[0].has_passed(np.ones(LINKS))


def test_a_pass_at_an_earlier_point_starts_from_its_bases():
    rng = np.random.default_rng(7)
    batch, _, _ = batch_of([random_block(rng, "plain") for _ in range(40)])
    pivots = []
    for level in 0.1, 0.9, 0.1:
        found = passed(batch, np.full(LINKS, level))
        pivots.append(batch.packed.pivots[found.blocks[np.isfinite(found.values)]].sum())
    assert pivots[1] > 0 == pivots[2]

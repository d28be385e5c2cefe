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

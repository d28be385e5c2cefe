"""What every kind of block promises, against truth that shares nothing with the package.

A new kind needs one entry in `KINDS`.
"""

import math
import pickle
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks.base import ORACLES
from pyomo_isparse.blocks.elastic import ElasticBlock
from pyomo_isparse.core.problem import FunctionBlock, Minorant
from pyomo_isparse.cuts import benders
from pyomo_isparse.reductions.squares import with_squares_as_curves
from pyomo_isparse.reductions.widening import with_program
from tests.blocks.blocks import (
    assert_valid,
    block_of,
    facilities,
    general,
    program_of,
    team_of,
    values,
)
from tests.kernels.cubes import cube

SIZE = 3
VERTICES = cube(SIZE)


def lp(rng):
    block = general(rng, SIZE)
    return block, values(block)


def lp_with_switches(rng):
    block = facilities(rng, SIZE)
    return block, values(block)


def mip(rng):
    block = facilities(rng, SIZE, integer=True)
    block = replace(block, technology=0.9 * block.technology)
    return block, values(block, integral=True)


def elastic(rng):
    """Its slacks are dear enough to go unused wherever it is feasible."""
    block = general(rng, SIZE)
    bounding = np.diff(block.program.matrix.indptr) == 1
    return ElasticBlock(**vars(block), prices=np.where(bounding, math.inf, 1e4)), values(block)


def qp(rng):
    """One unit of demand is split among the open sites, in inverse proportion to their costs."""
    costs = rng.uniform(5, 40, SIZE)
    rows = np.vstack([np.ones(SIZE), np.eye(SIZE)])
    program = program_of(0, rows, [1] + [-math.inf] * SIZE, [1] + [0] * SIZE)
    program = replace(program, hessian=csr_array(np.diag(2 * costs)))
    truth = np.append(math.inf, 1 / (VERTICES[1:] @ (1 / costs)))
    return block_of(program, np.vstack([np.zeros(SIZE), -np.eye(SIZE)])), truth


def curved_piece(rng):
    """As `qp`, with slacks that are too dear to be used. No site is open at the origin."""
    block, truth = qp(rng)
    block = with_program(block, with_squares_as_curves(block.program))
    return ElasticBlock(**vars(block), prices=np.array([1e4] + [math.inf] * SIZE)), truth


def root(weights, points):
    return np.sqrt(3 + points @ weights)


def submodular(rng):
    weights = rng.uniform(-1, 1, SIZE)
    block = FunctionBlock("term", np.arange(SIZE), partial(root, weights), summed=weights)
    return block, np.array([math.sqrt(3 + weights[x > 0].sum()) for x in VERTICES])


def ratio(top, bottom, points):
    with np.errstate(invalid="ignore"):
        return (points @ top) / (points @ bottom)


def formula(rng):
    """It is undefined at the origin."""
    top, bottom = rng.normal(size=SIZE), rng.uniform(1, 5, SIZE)
    truth = [top[x > 0].sum() / bottom[x > 0].sum() if x.any() else math.inf for x in VERTICES]
    return FunctionBlock("term", np.arange(SIZE), partial(ratio, top, bottom)), np.array(truth)


#: Each makes a random block, and Q at all vertices.
KINDS = [lp, lp_with_switches, mip, elastic, qp, curved_piece, formula, submodular]
pytestmark = pytest.mark.parametrize("kind", KINDS)


@cache
def cases(kind):
    made = [kind(np.random.default_rng(seed)) for seed in range(10)]
    assert kind is submodular or 0.05 < np.isinf([truth for _, truth in made]).mean() < 0.8
    return made


def solved(kind, compiled=False):
    """The epigraph and the truth of each case. The blocks are built together, as in a solve."""
    blocks, truths = zip(*cases(kind), strict=True)
    team = team_of(blocks)
    if compiled:
        team.compile()
    return [(team.blocks[index], truth) for index, truth in enumerate(truths)]


def assert_solves(member, found, point, value):
    block = member.block
    columns = member.oracle.restored(found.columns, point)
    assert found.bound - 1e-7 <= value == pytest.approx(found.value, abs=1e-6)
    assert len(columns) == block.width
    assert block.violation(columns, point) <= 1e-6
    if block.width:
        assert block.program.value(columns) == pytest.approx(value, abs=1e-6)
        assert (block.program.rounded(columns) == columns).all()
        assert block.violation(columns - 100, point) > 1


def test_each_oracle_has_an_entry_and_each_entry_an_oracle(kind):
    assert {ORACLES[cases(one)[0][0].kind] for one in KINDS} == set(ORACLES.values())
    for member, _ in solved(kind):
        block, counts = member.block, member.block.counts
        assert type(member.oracle) is ORACLES[block.kind]
        assert (counts.variables, counts.linking) == (block.width, SIZE)
        assert counts.variables + counts.nonzeros == block.size
        assert block.has_integers == (counts.integer > 0)
        assert member.oracle.seconds()[0] > 0


@pytest.mark.parametrize("way", ["solver", "solver without rays", "compiled"])
def test_values_planes_and_feasibility_cuts(kind, way, monkeypatch):
    if way == "solver without rays":
        monkeypatch.setattr(HighsBackend, "ray", lambda _: None)
    rng = np.random.default_rng(0)
    for member, truth in solved(kind, compiled=way == "compiled"):
        oracle = member.oracle
        assert oracle.floor() <= truth.min() + 1e-9
        for vertex in rng.permutation(len(truth)):
            point = VERTICES[vertex]
            value, plane = oracle.relaxed(point)
            assert_valid(plane, VERTICES, truth)
            assert plane.feasibility == (value == math.inf)
            assert plane.at(point) > (0 if plane.feasibility else value - 1e-7)
            found = None if plane.feasibility else oracle.attained(point)
            if found is not None:
                assert_solves(member, found, point, truth[vertex])
            if getattr(oracle, "penalty", 0):
                assert found is None and truth[vertex] == math.inf
            elif found is not None or not member.block.has_integers:
                assert value == pytest.approx(truth[vertex], abs=1e-6)
                assert found is not None or plane.feasibility
        for point in rng.random((3, SIZE)):
            assert_valid(oracle.relaxed(point)[1], VERTICES, truth)
            if (plane := oracle.refined(point)) is not None:
                assert_valid(plane, VERTICES, truth)


def test_integer_points_get_a_solution_and_a_cut_that_is_exact_there(kind):
    for member, truth in solved(kind):
        for point, expected in zip(VERTICES, truth, strict=True):
            value, (cut,) = benders.exact(member, point, -math.inf, 1e-9)
            assert value == pytest.approx(expected, abs=1e-6)
            if value < math.inf:
                assert_solves(member, member.trial, point, expected)
            slope = np.bincount(cut.indices, cut.coefficients, SIZE)
            plane = Minorant(cut.constant, slope, cut.feasibility)
            assert_valid(plane, VERTICES, truth, 1e-6)
            assert plane.at(point) > (0 if expected == math.inf else expected - 1e-6)


def test_a_table_has_the_values_of_the_relaxation(kind):
    if kind is submodular:
        pytest.skip("its cuts need no table")
    known = {}
    for member, truth in solved(kind):
        assert member.table_seconds() < math.inf
        member.tabulate(True, known)
        if kind in (
            elastic,
            curved_piece,
        ):  # where it is infeasible, any value will do
            truth = np.where(np.isinf(truth), member.table.values, truth)
        if member.block.has_integers:
            assert (member.table.values <= truth + 1e-7).all()
            truth = [member.value(point) for point in VERTICES]
        assert member.table.values == pytest.approx(truth, abs=1e-6)


def test_a_pickled_block_is_the_same_block(kind):
    block, truth = cases(kind)[0]
    copy = pickle.loads(pickle.dumps(block))
    own, other = team_of([block, copy]).map(lambda member: member)
    assert copy.fingerprint() == block.fingerprint()
    assert own.fingerprint() == other.fingerprint()
    assert [other.oracle.exact(x, 1e-9).value for x in VERTICES] == pytest.approx(truth, abs=1e-6)


def test_different_blocks_have_different_fingerprints_and_tables(kind):
    members = [member for member, _ in solved(kind)]
    for key in (
        lambda member: member.block.fingerprint(),
        lambda member: member.fingerprint(),
        lambda member: member.oracle.table_key(),
    ):
        assert len(set(map(key, members))) == len(members)

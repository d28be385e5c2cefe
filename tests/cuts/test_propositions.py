"""What the paper proves about the cuts, on small cases."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import bmat, csr_array

from pyomo_isparse.blocks.grid import Grid
from pyomo_isparse.blocks.supports import Supports
from pyomo_isparse.blocks.vertices import VertexTable
from pyomo_isparse.core.problem import Block, Minorant, Problem
from pyomo_isparse.cuts import isparse, tilted
from pyomo_isparse.cuts.disjunctive import dense_cut
from pyomo_isparse.cuts.isparse import cut_on
from tests.cuts.cases import LINEAR, case, envelope_value, epigraph, program, value

SUPPORT = np.array([0, 1, 2])


def least(problem, support, vertex, tilt=0.0):
    """The paper's nu: one LP over the block and the first stage together."""
    first, block = problem.first, problem.blocks[0]
    own = block.program
    lower, upper = first.lower.copy(), first.upper.copy()
    lower[support] = upper[support] = vertex
    rows = LinearConstraint(
        bmat([[block.technology, own.matrix], [first.matrix, None]]),
        np.append(own.row_lower, first.row_lower),
        np.append(own.row_upper, first.row_upper),
    )
    bounds = Bounds(np.append(lower, own.lower), np.append(upper, own.upper))
    cost = np.append(np.zeros(len(lower)) - tilt, own.cost)
    found = milp(cost, constraints=rows, bounds=bounds)
    return found.fun if found.success else math.inf


def vertices_of(block, support):
    sides = (np.arange(block.lower[j], block.upper[j] + 1) for j in support)
    return np.array(list(itertools.product(*sides)))


def inside(truth, count):
    """Fractional points in the hull of the first stage's solutions."""
    weights = np.random.default_rng(0).dirichlet(np.full(len(truth.points), 0.1), count)
    return weights @ truth.points


def height(cut, point):
    assert not cut.feasibility or cut.at(point) > 0
    return math.inf if cut.feasibility else cut.at(point)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", LINEAR)
def test_lazy_and_full_enumeration_solve_the_cut_generating_lp(kind, seed):
    truth = case(kind, seed)
    block = epigraph(truth.problem)
    vertices = vertices_of(block, SUPPORT)
    values = [least(truth.problem, SUPPORT, vertex) for vertex in vertices]
    supports = Supports.of(epigraph(truth.problem))
    evaluate = supports.evaluator(SUPPORT, np.zeros(len(block.lower)))
    full = VertexTable(supports.grid(SUPPORT))
    for vertex in full.grid.gray_code():  # as the paper does, with no plane to bound the others
        full.settle(vertex, lambda point: (evaluate(point)[0], None))
    assert sorted(full.values) == pytest.approx(sorted(values), abs=1e-7)
    for point in inside(truth, 8):
        lazy = cut_on(block, SUPPORT, point)
        best = pytest.approx(envelope_value(vertices, values, point[SUPPORT]), abs=1e-4)
        assert height(lazy, point) == best
        assert height(full.cut(point[SUPPORT], evaluate), point[SUPPORT]) == best
        assert not lazy.slope[3:].any()


def test_few_vertices_are_solved_and_tables_are_kept_within_the_budget():
    truth, support = case("plain", 0), np.arange(5)
    block, point = epigraph(truth.problem), inside(truth, 1)[0]
    Supports.of(block).room = 2000
    cut_on(block, support, point)
    assert 0 < block.new_solves() < 16
    cut_on(block, support, point)
    assert block.new_solves() == 0
    cut_on(block, SUPPORT, point)
    block.new_solves()
    cut_on(block, support, point)
    assert block.new_solves() > 0


def test_gray_code_visits_each_vertex_by_single_steps():
    grid = Grid(np.array([0.0, -1, 2, 0]), np.array([1.0, 1, 5, 2]))
    points = np.array([grid.point(vertex) for vertex in grid.gray_code()])
    assert len(np.unique(points, axis=0)) == grid.count == 72
    assert (np.abs(np.diff(points, axis=0)).sum(axis=1) == 1).all()


def test_a_point_outside_the_feasible_vertices_gets_a_feasibility_cut():
    # The block needs x0 + x1 >= 0.5, so of its vertices only those with x0 + x1 >= 1 are left.
    needs = program([1.0], 1.0, [[-1]], 0.5)
    block = Block("b", np.arange(3), needs, csr_array([[1.0, 1.0, 0.0]]))
    problem = Problem(program(np.ones(3), 1, [], [], integer=True), [block])
    for family in (cut_on, lambda *given: dense_cut(*given, 0.0)):
        cut = family(epigraph(problem), np.array([0, 1]), np.array([0.3, 0.3, 0.5]))
        assert cut.at(np.array([0.3, 0.3, 0.5])) > 0
        assert max(cut.at(np.array(x)) for x in ([1, 0, 0], [0, 1, 1], [1, 1, 0])) <= 1e-9
    cut = cut_on(epigraph(problem), np.array([0, 1]), np.array([0.3, 0.3, 0.5]))
    assert cut.feasibility
    assert np.append(cut.slope, cut.constant) == pytest.approx([-1, -1, 0, 1])


@pytest.mark.parametrize("kind", ["incomplete", "general", "rows", "quadratic", "formula"])
def test_dense_cuts_are_at_least_as_strong(kind):
    truth, support, gains = case(kind, 0), np.array([0, 1]), []
    for point in inside(truth, 2 if kind == "quadratic" else 4):
        block = epigraph(truth.problem)
        sparse = height(cut_on(block, support, point), point)
        if sparse < math.inf:
            # Whatever an I-sparse cut removes, a dense one removes too; and somewhere, more.
            assert height(dense_cut(block, support, point, sparse - 1e-3), point) > sparse - 1e-3
            gains.append(height(dense_cut(block, support, point, sparse - 1), point) - sparse)
    assert max(gains) > 1e-3


@pytest.mark.parametrize("kind", ["plain", "general", "rows"])
def test_tilting_solves_its_lp(kind):
    truth, support = case(kind, 1), np.array([1, 2])
    block = epigraph(truth.problem)
    vertices = vertices_of(block, support)
    for point in inside(truth, 3):
        base = block.tangent(point)
        tilt = base.slope.copy()
        tilt[support] = 0.0
        values = [least(truth.problem, support, vertex, tilt) for vertex in vertices]
        cut = cut_on(block, support, point, base=base)
        best = tilt @ point + envelope_value(vertices, values, point[support])
        assert cut.at(point) == pytest.approx(best, abs=1e-4)
        assert np.delete(cut.slope, support) == pytest.approx(np.delete(base.slope, support))
        assert tilted.separate(block, point, -math.inf)[0].at(point) >= base.at(point) - 1e-9


def test_tilting_keeps_what_the_base_knows_beyond_the_relaxation():
    truth = case("integer", 0)
    floor = Minorant(truth.values[:, 0].min(), np.zeros(5))
    point = truth.points[truth.values[:, 0].argmin()]
    block = epigraph(truth.problem)
    assert cut_on(block, SUPPORT, point).at(point) < floor.constant - 1e-3
    assert cut_on(block, SUPPORT, point, base=floor).at(point) == pytest.approx(floor.constant)


@pytest.mark.parametrize("sign", [1, -1])
def test_on_monotone_functions_no_valid_cut_on_the_support_is_higher(sign):
    """Corollary 2."""
    rng = np.random.default_rng(3)
    matrix = np.hstack([rng.integers(0, 3, (4, 3)), np.eye(4)])
    recourse = program(rng.uniform(1, 5, 7), np.inf, matrix, rng.integers(3, 9, 4))
    block = Block("b", np.arange(5), recourse, csr_array(sign * rng.uniform(0, 3, (4, 5))))
    problem = Problem(program(np.ones(5), 1, [], [], integer=True), [block])
    cube = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    values = [value(block, x) for x in cube]
    for point in rng.random((5, 5)):
        best = envelope_value(cube[:, SUPPORT], values, point[SUPPORT])
        assert cut_on(epigraph(problem), SUPPORT, point).at(point) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("kind", ["integer", "quadratic", "formula"])
def test_a_support_of_all_variables_gives_the_convex_hull(kind):
    truth = case(kind, 0)
    block = epigraph(truth.problem, size=5)
    for point in inside(truth, 4):
        if kind == "integer":  # whatever the rule would choose
            (cut,) = isparse.separate(block, point, -math.inf)
        else:
            cut = cut_on(block, np.arange(5), point)
        best = envelope_value(truth.points, truth.values[:, 0], point)
        assert height(cut, point) == pytest.approx(best, abs=1e-4)


def test_a_formula_is_minimised_over_the_other_variables():
    truth, support = case("formula", 0), np.array([1, 3])
    for point in inside(truth, 3):
        best = envelope_value(truth.points[:, support], truth.values[:, 0], point[support])
        assert cut_on(epigraph(truth.problem), support, point).at(point) == pytest.approx(best)

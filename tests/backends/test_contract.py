"""What every back end promises, on every real solver at hand."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array, vstack

from pyomo_isparse.backends.tangents import solve_convex
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Program, Status
from tests.backends.solvers import NAMES, ONE_EACH, backend_solver, gives_duals

INF = np.inf
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


def load(name, program, clock=None):
    role = "block" if gives_duals(name) else "master"
    return backend_solver(name, role).load(program, clock or Clock())


def program(cost, rows=(), lower=0, upper=INF, integer=False, hessian=None):
    """`rows` holds (lower, coefficients, upper)."""
    width = len(cost)
    return Program(
        np.array(cost, float),
        np.full(width, lower, float),
        np.full(width, upper, float),
        np.full(width, integer, bool),
        csr_array(np.array([row[1] for row in rows], float).reshape(len(rows), width)),
        np.array([row[0] for row in rows], float),
        np.array([row[2] for row in rows], float),
        None if hessian is None else csr_array(np.array(hessian, float)),
    )


def random_rows(rng, point, count):
    """Rows of every kind that `point` satisfies."""
    matrix = rng.integers(-4, 5, (count, len(point))) * (rng.random((count, len(point))) < 0.6)
    return csr_array(matrix.astype(float)), *random_bounds(rng, matrix @ point)


def random_bounds(rng, centre):
    kind = rng.integers(0, 8, len(centre))
    below = np.select([kind == 0, kind <= 3], [0, INF], rng.random(len(centre)))
    above = np.select([kind == 0, (kind >= 3) & (kind <= 5)], [0, INF], rng.random(len(centre)))
    return centre - below, centre + above


def true_optimum(lp):
    matrix = vstack([lp.matrix, -lp.matrix]).toarray()
    limits = np.concatenate([lp.row_upper, -lp.row_lower])
    finite = np.isfinite(limits)
    bounds = np.column_stack([lp.lower, lp.upper])
    return linprog(lp.cost, matrix[finite], limits[finite], bounds=bounds).fun


def dual_value(lp, duals):
    """The bound that `duals` prove by weak duality."""

    def least(rates, lower, upper):
        used = np.abs(rates) > 1e-6
        return (rates[used] * np.where(rates > 0, lower, upper)[used]).sum()

    reduced = lp.cost - lp.matrix.T @ duals
    return least(duals, lp.row_lower, lp.row_upper) + least(reduced, lp.lower, lp.upper)


def assert_solves(name, backend, lp, afresh=False):
    optimum = pytest.approx(true_optimum(lp), abs=2e-5)
    assert backend.solve_lp(afresh) is Status.OPTIMAL
    assert backend.objective() == optimum
    assert lp.value(backend.values()) == optimum
    activity = lp.matrix @ backend.values()
    assert (activity >= lp.row_lower - 1e-5).all()
    assert (activity <= lp.row_upper + 1e-5).all()
    if gives_duals(name):
        assert dual_value(lp, backend.duals()) == optimum


def test_follows_every_kind_of_change(name, seed=0):
    rng = np.random.default_rng(seed)
    point = rng.uniform(-1, 3, 7)
    lp = Program(
        rng.normal(size=7), point - 2, point + 2, np.arange(7) < 3, *random_rows(rng, point, 6)
    )
    backend = load(name, lp)
    assert_solves(name, backend, lp)
    for step in range(10):
        if step % 5 == 0:
            lower, upper = random_bounds(rng, lp.matrix @ point)
            lp = replace(lp, row_lower=lower, row_upper=upper)
            backend.set_row_bounds(lower, upper)
        elif step % 5 == 1:
            matrix, lower, upper = random_rows(rng, point, 3)
            lower_, upper_ = np.append(lp.row_lower, lower), np.append(lp.row_upper, upper)
            lp = replace(lp, matrix=vstack([lp.matrix, matrix]), row_lower=lower_, row_upper=upper_)
            backend.add_rows(matrix, lower, upper)
        elif step % 5 == 2:
            lp = replace(lp, cost=rng.normal(size=7) * (rng.random(7) < 0.7))
            backend.set_costs(lp.cost)
        elif step % 5 == 3:
            rows = np.sort(rng.choice(len(lp.row_lower), 3, replace=False))
            kept = np.delete(np.arange(len(lp.row_lower)), rows)
            lower, upper = lp.row_lower[kept], lp.row_upper[kept]
            lp = replace(lp, matrix=lp.matrix[kept], row_lower=lower, row_upper=upper)
            backend.delete_rows(rows)
        else:
            width = rng.integers(0, 3, 7)
            lp = replace(lp, lower=point - width, upper=point + width)
            backend.set_bounds(lp.lower, lp.upper)
        assert_solves(name, backend, lp, afresh=step == 8)


def test_duals_are_rates_of_the_binding_bound(name):
    if not gives_duals(name):
        pytest.skip("Pyomo gives no duals from SCIP")
    rows = [(2, [1, 0, 0, 0], 5), (1, [0, 2, 0, 0], 6), (-INF, [0, 0, -1, 0], -1)]
    rows += [(4, [0, 0, 0, -2], 4), (-9, [1, 1, 0, 0], 90), (-1, [0, 0, 0, 0], 1)]
    backend = load(name, program([3, -1, 2, 1], rows, lower=-INF))
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.duals() == pytest.approx([3, -0.5, -2, -0.5, 0, 0], abs=1e-6)


NO_OPTIMUM = {
    "rows conflict": (program([1, 1], [(3, [1, 1], INF), (-INF, [1, 1], 2)]), Status.INFEASIBLE),
    "conflict beyond presolve": (
        program([-1, 0, 1], [(1, [1, -1, 0], INF), (1, [0, 1, -1], INF), (1, [-1, 0, 1], INF)]),
        Status.INFEASIBLE,
    ),
    "infeasible with a ray": (
        program([-1, 0, 0], [(3, [0, 1, 1], INF), (-INF, [0, 1, 1], 2)]),
        Status.INFEASIBLE,
    ),
    "empty row": (program([1], [(1, [0], 2)]), Status.INFEASIBLE),
    "crossed bounds": (program([1], [(0, [1], 9)], lower=2, upper=1), Status.INFEASIBLE),
    "ray": (program([-1, -1], [(-1, [1, -1], 1), (2, [1, 2], INF)]), Status.UNBOUNDED),
    "empty column": (program([1, -1], [(1, [1, 0], INF)]), Status.UNBOUNDED),
}


@pytest.mark.parametrize("case", NO_OPTIMUM)
def test_tells_infeasible_from_unbounded(name, case):
    lp, status = NO_OPTIMUM[case]
    backend = load(name, replace(lp, integer=np.ones_like(lp.integer)))
    assert backend.solve_lp() is status
    bound = INF if status is Status.INFEASIBLE else -INF
    assert backend.solve_mip(0, 0)[:3] == (status, None, bound)


def test_recovers_from_infeasibility(name):
    lp = program([1, 2], [(3, [1, 1], INF), (-INF, [1, -1], 1)], upper=4)
    backend = load(name, lp)
    for need, status in [(9, Status.INFEASIBLE), (3, Status.OPTIMAL)] * 2:
        backend.set_row_bounds(np.array([need, -INF]), lp.row_upper)
        assert backend.solve_lp() is status
    assert_solves(name, backend, lp)


@pytest.mark.parametrize(
    ("lp", "optimum"),
    [
        (program([]), 0),
        (program([], [(-1, [], 1)]), 0),
        (program([2, -1, 0], lower=1, upper=3), -1),
        (program([0, 0], [(2, [1, 0], 5), (-INF, [1, 1], INF)], lower=1), 0),
    ],
    ids=["nothing", "no columns", "no rows", "no costs"],
)
def test_degenerate_shapes(name, lp, optimum):
    backend = load(name, lp)
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.objective() == pytest.approx(optimum)
    assert ((lp.lower <= backend.values()) & (backend.values() <= lp.upper)).all()


def knapsack(seed, size=12):
    """Profits so alike that a solver's default gap hides the optimum."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(20, 60, (2, size))
    rows = [(-INF, row, row.sum() // 2) for row in weights]
    return program(-1e5 - 10 * rng.random(size) - weights[0], rows, upper=1, integer=True)


def brute_force(mip):
    cube = np.array(list(itertools.product([0, 1], repeat=len(mip.cost))))
    return (cube[(cube @ mip.matrix.T <= mip.row_upper).all(axis=1)] @ mip.cost).min()


def test_mip_bounds_are_proven_at_any_gap(name, seed=1):
    mip = knapsack(seed)
    optimum, backend = brute_force(mip), load(name, mip)
    for rel_gap, abs_gap, start in [(0.3, 0, None), (0, 50, np.zeros(12)), (0, 0, None)]:
        status, values, bound, *_ = backend.solve_mip(rel_gap, abs_gap, start)
        assert status is Status.OPTIMAL
        assert values == pytest.approx(values.round(), abs=1e-5)
        assert bound <= optimum + 1e-3
        assert mip.value(values) - bound <= max(rel_gap * abs(bound), abs_gap) + 1e-1
    assert mip.value(values.round()) == pytest.approx(optimum, abs=1e-3)
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.objective() == pytest.approx(true_optimum(mip), rel=1e-7)


def test_integer_infeasibility_and_fractional_bounds(name):
    backend = load(name, program([1, 1], [(1, [2, -2], 1)], lower=0.5, upper=4.5, integer=True))
    assert backend.solve_lp() is Status.OPTIMAL
    assert backend.solve_mip(0, 0).status is Status.INFEASIBLE
    backend.set_row_bounds(np.array([1.0]), np.array([3.0]))
    assert backend.solve_mip(0, 0, np.array([np.nan, 1])).values == pytest.approx([2, 1])


def test_convex_quadratic_objective(name):
    qp = program([-2, 0], [(4, [1, 1], INF)], hessian=[[2, 1], [1, 4]])
    if not gives_duals(name):
        pytest.skip("tangents are proven by duals")
    status, values, duals, bound = solve_convex(qp, Clock(), backend_solver(name, "block"), 1e-7)
    assert status is Status.OPTIMAL
    assert values == pytest.approx([3.5, 0.5], abs=0.05)
    assert [bound, *duals] == pytest.approx([7.5, 5.5], rel=1e-2)


def test_a_spent_clock_stops_it(name):
    clock = Clock(0)
    backend = load(name, knapsack(0), clock)
    with pytest.raises(Stopped):
        backend.solve_lp()
    assert backend.solve_mip(0, 0).status is Status.TIME_LIMIT
    with clock.overtime():
        assert backend.solve_mip(0, 0).status is Status.OPTIMAL


@pytest.mark.parametrize("name", ["own", *ONE_EACH])
def test_the_time_limit_reaches_the_solver(name):
    """A market split with a planted solution: hours of search, and a known optimum of zero."""
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 100, (6, 50))
    targets = weights @ rng.integers(0, 2, 50)
    matrix = np.hstack([weights, np.eye(6), -np.eye(6)])
    binary = np.arange(62) < 50
    rows = zip(targets, matrix, targets, strict=True)
    mip = program(~binary, list(rows), upper=np.where(binary, 1, INF), integer=binary)
    solver = backend_solver(name, "master")
    status, values, bound, *_ = solver.load(mip, Clock(0.3)).solve_mip(0, 0)
    assert status is Status.TIME_LIMIT
    assert bound <= 1e-6
    assert values is None or mip.matrix @ values == pytest.approx(targets, abs=1e-2)

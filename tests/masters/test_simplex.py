"""The compiled simplex against SciPy, and solves that rest on it against the extensive form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Program
from pyomo_isparse.kernels import simplex as kernel
from pyomo_isparse.masters import master, simplex
from pyomo_isparse.masters.simplex import Simplex
from tests.masters.problems import KINDS, case, covering, run
from tests.masters.problems import optimum as extensive_optimum
from tests.masters.test_contract import check_bounds

WIDTH, THETAS, PLAIN = 14, 5, 4


def random_master(rng):
    """Few distinct numbers make it degenerate. The plain rows are <=, >=, = and a range."""
    matrix = np.zeros((PLAIN, WIDTH + THETAS))
    matrix[:, :WIDTH] = rng.integers(-1, 3, (PLAIN, WIDTH))
    middle = matrix.sum(axis=1) / 2
    floors = np.where(rng.random(THETAS) < 0.5, -3.0, -np.inf)
    return Program(
        np.concatenate([rng.integers(-1, 2, WIDTH), np.ones(THETAS)]),
        np.concatenate([-rng.integers(0, 2, WIDTH), floors]),
        np.concatenate([rng.integers(1, 3, WIDTH), np.full(THETAS, np.inf)]),
        np.zeros(WIDTH + THETAS, bool),
        csr_array(matrix),
        middle + np.array([-np.inf, -1, 0, -1]),
        middle + np.array([1, np.inf, 0, 1]),
    )


def with_cuts(program, rng):
    """Two more for each theta, some of them scaled down."""
    slopes = rng.integers(-3, 4, (2 * THETAS, WIDTH)) * (rng.random((2 * THETAS, WIDTH)) < 0.4)
    scales = rng.choice([1.0, 0.01], 2 * THETAS)
    rows = np.hstack([slopes, np.tile(np.eye(THETAS), (2, 1))]) * scales[:, None]
    return replace(
        program,
        matrix=csr_array(np.vstack([program.matrix.toarray(), rows])),
        row_lower=np.append(program.row_lower, rng.integers(-2, 5, len(rows)) * scales),
        row_upper=np.append(program.row_upper, np.full(len(rows), np.inf)),
    )


def in_a_box(program, rng):
    fixed = np.flatnonzero(rng.random(WIDTH) < rng.random())
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[fixed] = upper[fixed] = rng.integers(0, 2, len(fixed))
    return replace(program, lower=lower, upper=upper)


def optimum(program):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    found = milp(program.cost, constraints=rows, bounds=Bounds(program.lower, program.upper))
    assert found.status in (0, 2)
    return found.fun if found.success else math.inf


@pytest.mark.parametrize("seed", range(20))
def test_follows_the_optimum_as_cuts_and_bounds_change(seed):
    rng = np.random.default_rng(seed)
    program, truths = random_master(rng), []
    solver = Simplex(program, WIDTH, Clock())
    for _ in range(12):
        program = with_cuts(program, rng)
        for boxed in (program, in_a_box(program, rng), in_a_box(program, rng)):
            truths.append(truth := optimum(boxed))
            assert solver.probe(boxed, 3) <= truth + 1e-9
            solved = solver.solve(boxed, math.inf)
            assert solved.bound == pytest.approx(truth, abs=1e-7)
            if truth < math.inf:
                assert boxed.violation(solved.columns) <= 1e-7
                assert boxed.value(solved.columns) == pytest.approx(truth, abs=1e-7)
        kept = solver.basis_rows(len(program.row_lower))
        kept |= (rng.random(len(kept)) < 0.7) | (np.arange(len(kept)) < PLAIN)
        solver.start = solver.start_with(kept)
        sides = {"row_lower": program.row_lower[kept], "row_upper": program.row_upper[kept]}
        program = replace(program, matrix=program.matrix[kept], **sides)
    assert min(truths) < max(truths) == math.inf


def started(seed=0):
    rng = np.random.default_rng(seed)
    bare = random_master(rng)
    return Simplex(bare, WIDTH, Clock()), bare, with_cuts(with_cuts(bare, rng), rng)


def test_stops_between_a_cutoff_and_the_optimum():
    solver, _, program = started()
    truth = optimum(program)
    assert truth - 8 < solver.solve(program, truth - 8).bound < truth


def test_declines_an_unbounded_theta_or_column():
    solver, bare, program = started()
    assert np.isinf(bare.lower).any()
    assert solver.solve(bare, math.inf) is None
    assert solver.solve(program, math.inf).bound == pytest.approx(optimum(program))
    assert not Simplex(replace(bare, upper=bare.upper + np.inf), WIDTH, Clock()).usable


@pytest.fixture
def solvers(monkeypatch):
    """Makes every master use the compiled simplex from its first LP on, and collects them."""
    made = []
    monkeypatch.setattr("pyomo_isparse.core.effort.WARM", 0.0)
    monkeypatch.setattr(master, "Simplex", lambda *a: made.append(Simplex(*a)) or made[-1])
    return made


def check_solves(kind, seed=0, **settings):
    problem, truth = case(kind, seed)
    report, solution = run(problem, "highs", **settings)
    assert report.method == "benders"
    assert report.status == ("infeasible" if truth is None else "optimal")
    if truth is not None:
        check_bounds(problem, truth, report, solution)


@pytest.mark.parametrize("settings", [{}, {"cuts": ["isparse"], "presolve": True, "rel_gap": 0}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_solve_on_it_agrees_with_the_extensive_form(solvers, kind, settings):
    check_solves(kind, **settings)
    assert any(solver.solves for solver in solvers) == (kind != "unlimited")
    assert not any(solver.failures for solver in solvers)


@pytest.mark.parametrize(
    ("weight", "lower", "upper"),
    [(0.33333333, 1, np.inf), (0.66666667, 2, 2), (0.66666667, 1.5, 2)],
)
def test_a_row_that_holds_only_within_the_tolerance_is_met(solvers, weight, lower, upper):
    row = {"matrix": csr_array(weight * (np.arange(9) < 3)[None])}
    sides = {"row_lower": np.full(1, lower, float), "row_upper": np.full(1, upper, float)}
    problem = covering(0, first=row | sides)
    report, _ = run(problem, "highs")
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.objective == pytest.approx(extensive_optimum(problem), rel=1e-4)
    assert any(solver.solves for solver in solvers)


def test_highs_takes_over_when_the_basis_outgrows_its_room(solvers, monkeypatch):
    monkeypatch.setattr(simplex, "_ROOM", 1)
    check_solves("complete")
    assert not solvers[-1].usable


@pytest.mark.parametrize("lie", ["infeasible", "early", "duals", "point", "nan"])
def test_a_wrong_kernel_costs_no_solution(solvers, monkeypatch, lie):
    honest = kernel.iterate

    def iterate(pieces, basis, cost, lower, upper, weights, multipliers, most, cutoff):
        most = 1 if lie == "early" else most
        honest(pieces, basis, cost, lower, upper, weights, multipliers, most, cutoff)
        multipliers *= {"duals": 3.0, "nan": math.nan}.get(lie, 1.0)
        if lie == "point":
            basis.x[:] = lower
        return kernel.INFEASIBLE if lie == "infeasible" else kernel.OPTIMAL, 1

    monkeypatch.setattr(kernel, "iterate", iterate)
    check_solves("complete")
    assert any(solver.failures for solver in solvers)

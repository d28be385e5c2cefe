from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

from benchmarks.campaign.exact import Column, Row, completions
from pyomo_isparse.backends.careful import shifted, solve_carefully
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.backends.proofs import proven_bound, refutation
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from tests.masters.problems import program


class EightDigits:
    """A solver whose answers pass through a file."""

    class Backend(HighsBackend):
        def values(self):
            return np.array([float(f"{value:.7e}") for value in super().values()])

        def duals(self):
            return np.array([float(f"{value:.7e}") for value in super().duals()])

    loads = 0

    def load(self, made, clock):
        self.loads += 1
        return self.Backend(made, clock)


@pytest.mark.parametrize("seed", range(20))
def test_eight_digits_are_refined_to_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    matrix, cost = rng.integers(1, 30, (5, 9)), rng.integers(1, 30, 9)
    sides = matrix @ rng.integers(0, 100, 9)
    columns = [Column(int(c), 0, None) for c in cost]
    rows = [
        Row(dict(enumerate(a.tolist())), int(b), int(b)) for a, b in zip(matrix, sides, strict=True)
    ]
    (exact,) = completions(columns, rows)
    made, solver = program(cost, np.inf, False, matrix, sides, sides), EightDigits()
    verdict = solve_carefully(made, Clock(), solver)
    assert verdict.status is Status.OPTIMAL and solver.loads == 2
    assert made.violation(verdict.values) <= 1e-9
    assert exact.value * (1 - 1e-9) <= verdict.bound <= exact.value


@pytest.mark.parametrize(("miss", "status"), [(1e-5, Status.INFEASIBLE), (2e-7, Status.OPTIMAL)])
def test_at_the_edge_of_feasibility(miss, status):
    made = program([1, 1], 1, False, [[1, 1]], 2 + miss, np.inf)
    assert solve_carefully(made, Clock()).status is status


def test_a_fixed_binary_gives_a_big_m_no_room():
    made = program([-1, 0], [np.inf, 1], False, [[1, 1e12]], -np.inf, 1e12, lower=[0, 1])
    verdict = solve_carefully(made, Clock())
    assert verdict.values.tolist() == [0, 1] and verdict.bound == pytest.approx(0, abs=1e-9)


def test_a_tiny_entry_of_an_unbounded_column_voids_a_proof():
    made = program([0, 0], [1, np.inf], False, [[1, 1e-11]], 2, np.inf)
    assert refutation(made, np.ones(1)) is None
    assert refutation(program([0], 1, False, [[1]], 2, np.inf), np.ones(1)) is not None


def test_a_huge_dual_excuses_no_real_reduced_cost():
    """The duals claim 5, where the free third column gives 0. Its terms are 1e10, and cancel."""
    matrix = [[1, 0, 1], [0, 1, 1], [0, 1, 1]]
    made = program([1, 0, 0], np.inf, False, matrix, [5, 0, -np.inf], [np.inf, np.inf, 0])
    assert proven_bound(made, np.array([1, 1e10, -1e10])) <= 0


@pytest.mark.parametrize("claim", [Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED])
def test_a_mip_solvers_false_verdict_is_overruled(claim):
    class Liar(HighsBackend):
        def solve_mip(self, *arguments):
            bound = np.inf if claim is Status.INFEASIBLE else -np.inf
            return super().solve_mip(*arguments)._replace(status=claim, values=None, bound=bound)

    made, clock = program([3, 4], 5, True, csr_array([[2, 3]]).toarray(), 7, np.inf), Clock()
    answer = solve_integral(Liar(made, clock), made, clock, lambda v, b: v - b < 1e-6, (0, 0))
    assert (answer.status, answer.values.tolist()) == (Status.OPTIMAL, [2, 1])


def test_an_infeasible_mip_that_no_tree_can_finish_still_ends(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.backends.integral._NODES", 50)
    made, clock = program([1, 1, 1], np.inf, True, [[2, -2, 4]], 1, 1), Clock(30)
    answer = solve_integral(
        HighsBackend(made, clock), made, clock, lambda v, b: v - b < 1e-6, (0, 0)
    )
    assert answer.status is Status.INFEASIBLE


def test_sides_are_shifted_in_twice_the_digits_of_a_float():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 9)) * 10.0 ** rng.integers(-3, 12, (40, 9))
    matrix[0], point = 0, rng.normal(size=9)
    sides = SimpleNamespace(row_lower=matrix @ point, row_upper=np.full(40, np.inf))
    lower, upper = shifted(sides, csr_array(matrix), point)
    for row, side, found in zip(matrix, sides.row_lower, lower, strict=True):
        terms = [Fraction(a) * Fraction(x) for a, x in zip(row, point, strict=True)]
        assert abs(Fraction(found) - (Fraction(side) - sum(terms))) <= 1e-29 * sum(map(abs, terms))
    assert (upper == np.inf).all()

"""What is proved convex gets its true optimum, and what is not is refused by name."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.environ import exp, log, sqrt
from scipy.optimize import minimize

from benchmarks.convex import UNSURE, judge, worst_miss
from pyomo_isparse import ModelError
from pyomo_isparse.structure.exactness import Expressions

TERMS = {
    "power": lambda x, y: x**1.5 + (x - y) ** 4,
    "exp": lambda x, y: exp(x - y) + 2**y,
    "log": lambda x, y: -log(x + y) - pyo.log10(x),
    "root": lambda x, y: -sqrt(x + 2 * y),
    "abs": lambda x, y: 3 * abs(x - 2 * y + 1),
    "max": lambda x, y: MaxExpression((x**2, 2 * y, 1.0)),
    "reciprocal": lambda x, y: 1 / (5 - x) + 2 / (x + y),
    "share": lambda x, y: -9 * (x + y) / (1 + x + y),
    "queue": lambda x, y: x / (4.5 - x),
    "norm": lambda x, y: 3 * sqrt((x - 1) ** 2 + (y - 2) ** 2 + 1),
    "square over sum": lambda x, y: (x - 3) ** 2 / y,
    "geometric mean": lambda x, y: -sqrt(x * y),
    "entropy": lambda x, y: x * log(x) + y * log(y / x),
    "soft maximum": lambda x, y: 3 * log(exp(x) + exp(y)),
    "perspective": lambda x, y: -3 * y * log(1 + x / y),
    "nested": lambda x, y: exp((x - y) ** 2 / 4) - log(1 + sqrt(x)),
}


def plane(bounds=(0.1, 4)):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.total = pyo.Constraint(expr=m.x + m.y <= 5)
    return m


def solved(model, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **options)
    return solver.report


def least(term):
    """By SciPy, on Pyomo's values of the expression."""
    m = plane()
    expression = term(m.x, m.y) - m.x - m.y / 2

    def value(point):
        m.x.value, m.y.value = map(float, point.clip(0.1, 4))
        return pyo.value(expression)

    settings = {"bounds": [(0.1, 4)] * 2, "method": "SLSQP", "tol": 1e-12}
    rows = {"type": "ineq", "fun": lambda point: 5 - point.sum()}
    starts = np.array([[1, 1], [3, 0.5], [0.5, 3]])
    return min(minimize(value, start, constraints=rows, **settings).fun for start in starts)


@pytest.mark.parametrize("place", ["cost", "profit", "row", "equation"])
@pytest.mark.parametrize("name", TERMS)
def test_a_convex_term_wherever_it_stands(name, place):
    m, sense = plane(), pyo.maximize if place == "profit" else pyo.minimize
    m.term = pyo.Expression(expr=TERMS[name](m.x, m.y))
    paid = m.term
    if place in ("row", "equation"):
        paid = m.paid = pyo.Var()
        m.bill = pyo.Constraint(expr=paid >= m.term if place == "row" else 2 * m.term == 2 * paid)
    m.cost = pyo.Objective(expr=int(sense) * (paid - m.x - m.y / 2), sense=sense)
    report = solved(m)
    assert report.status == "optimal"
    assert int(sense) * report.objective == pytest.approx(least(TERMS[name]), abs=1e-5)
    assert report.objective == pytest.approx(pyo.value(m.cost), abs=1e-9)
    assert worst_miss(m) <= 1e-6


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda x, y: exp(x) >= 2, r"exp\(x\) is convex, where only a concave"),
        (lambda x, y: log(x + 9) <= 2, r"log\(x \+ 9\) is concave"),
        (lambda x, y: x * y <= 1, "wrong curvature"),
        (lambda x, y: x**3 <= y, "needs x to keep one sign"),
        (lambda x, y: 1 / (x + y) <= 2, r"needs x \+ y to keep one sign"),
        (lambda x, y: pyo.sin(x) <= y, r"sin\(x\) is not a function that is known"),
        (lambda x, y: x**2 + y**2 == 1, "nonlinear equation"),
        (lambda x, y: (1, x**2, 2), "from both sides"),
    ],
)
def test_a_refusal_names_the_row_the_part_and_the_reason(row, message):
    m = plane((-4, 4))
    m.odd, m.cost = pyo.Constraint(expr=row(m.x, m.y)), pyo.Objective(expr=m.x)
    with pytest.raises(ModelError, match=rf"Constraint 'odd'.*{message}"):
        solved(m)
    assert m.x.value is None


@pytest.mark.parametrize(
    ("row", "best"),
    [
        (lambda x, y, r: x**2 + y**2 <= r**2, 2 * math.sqrt(2)),
        (lambda x, y, r: sqrt(x**2 + y**2) <= r, 2 * math.sqrt(2)),
        (lambda x, y, r: x**2 <= r * (3 - y), 3.5),
    ],
)
def test_cones(row, best):
    m = plane((0, 3))
    m.r = pyo.Var(bounds=(0, 2))
    m.cone, m.cost = pyo.Constraint(expr=row(m.x, m.y, m.r)), pyo.Objective(expr=-m.x - m.y)
    assert solved(m).objective == pytest.approx(-best, abs=1e-5)
    assert worst_miss(m) <= 1e-6


def test_a_function_is_never_taken_outside_its_domain():
    m = plane((-4, 4))
    m.cost = pyo.Objective(expr=2 * m.x - sqrt(m.x) + 5 * m.y - log(m.y))
    assert solved(m).objective == pytest.approx(-1 / 8 + 1 + math.log(5), abs=1e-6)


def test_no_optimum():
    m = plane((0, None))
    m.cost, m.far = pyo.Objective(expr=m.x), pyo.Constraint(expr=exp(m.x) + (m.y - 7) ** 2 <= 4)
    assert solved(m, load_solutions=False).status == "infeasible"
    m.total.deactivate()
    m.far.set_value(exp(-m.x) <= m.y)
    m.cost.set_value(m.y**2 - m.x)
    assert solved(m, load_solutions=False).status == "unbounded"


def test_duals_are_the_multipliers_of_the_rows_as_written():
    """max x + y in a disc of radius 2: the optimum is sqrt(2 b), for the side b = 4."""
    m = plane((None, None))
    m.disc, m.cost = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4), pyo.Objective(expr=-m.x - m.y)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert [m.dual[m.disc], m.dual[m.total]] == pytest.approx([-1 / math.sqrt(8), 0], abs=1e-4)


def test_seeded_models_agree_with_scip():
    pytest.importorskip("pyscipopt")
    verdicts = list(map(judge, range(14)))
    assert set(verdicts) <= {"optimal", "infeasible", UNSURE}
    assert verdicts.count("optimal") >= 10


def test_seeded_near_misses_are_refused_or_solved():
    pytest.importorskip("pyscipopt")
    verdicts = [judge(seed, near=True) for seed in range(25)]
    assert set(verdicts) <= {"refused", "optimal", "infeasible", UNSURE}
    assert verdicts.count("refused") >= 15


@pytest.mark.parametrize("seed", [80, 192, 240, 338, 633, 945, 1529, 2006, 2213])
def test_rows_and_objectives_that_a_tolerance_in_scaled_units_would_miss(seed):
    pytest.importorskip("pyscipopt")
    assert judge(seed).startswith(("optimal", UNSURE))


@pytest.mark.parametrize("method", ["auto", "benders"])
@pytest.mark.parametrize(
    ("function", "price", "best"),
    [(exp, 0, -math.log(3)), (exp, 2, -3 / math.e**3), (lambda u: 2**u, 0, -math.log2(3))],
)
def test_a_perspective_leaves_its_argument_no_room_at_a_scale_of_zero(
    function, price, best, method
):
    m = plane((0, 5))
    m.y.setub(1)
    m.cone = pyo.Constraint(expr=m.y * function(m.x / m.y) <= 3)
    m.cost = pyo.Objective(expr=price * m.y - m.x)
    assert solved(m, method=method).objective == pytest.approx(best, rel=2e-4)


def switch(row, cost):
    m = plane((0, 2))
    m.z = pyo.Var(domain=pyo.Binary)
    m.row, m.cost = pyo.Constraint(expr=row(m)), pyo.Objective(expr=cost(m))
    return m


@pytest.mark.parametrize(
    ("row", "cost", "best"),
    [
        (lambda m: m.z**2 + m.x == 1, lambda m: m.x + 2 * m.z, 1),
        (lambda m: m.x == exp(m.z), lambda m: -m.x, -1),
        (lambda m: sqrt(m.y * m.z) >= m.x, lambda m: 2 * m.z - m.x, 0),
    ],
)
def test_terms_with_a_binary(row, cost, best):
    assert solved(switch(row, cost)).objective == pytest.approx(best, abs=1e-6)


def test_a_free_argument_has_no_switch():
    m = switch(lambda m: m.x + m.y <= 1 + m.z, lambda m: 0.1 * m.z + exp(m.x) - 5 * m.x - m.y)
    m.x.bounds = None, None
    m.total.deactivate()
    assert solved(m).objective == pytest.approx(2.1 - 4 * math.log(4), rel=1e-4)


def test_a_row_that_is_all_but_convex_is_refused():
    m = switch(lambda m: m.x**2 - 2 * m.x * m.y + (1 - 5e-10) * m.y**2 <= -1, lambda m: m.y)
    m.x.bounds = m.y.bounds = -1e6, 1e6
    with pytest.raises(ModelError, match="wrong curvature"):
        solved(m)


@pytest.mark.parametrize("term", ["abs", "power"])
def test_the_rows_as_written_are_checked_even_if_they_need_no_curve(term, monkeypatch):
    real = Expressions.exact
    monkeypatch.setattr(Expressions, "exact", lambda *given: real(*given)._replace(missed="row"))
    m = switch(lambda m: TERMS[term](m.x, m.y) <= 2, lambda m: -m.x)
    report = solved(m, load_solutions=False)
    assert report.status == "failed" and "constraint 'row'" in report.message

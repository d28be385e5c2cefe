"""Given values that a solver has rounded, and stages that are stored in unusual ways."""

import pyomo.environ as pyo
import pytest

from benchmarks.spellings import doors
from pyomo_isparse import SolverError, solve_stages

STATES, TWO = {"had": "has"}, [[(1, 1)], [(0.5, 1), (0.5, 2)]]


def stock(change, unit=1.0):
    """A need is met from a stock of at most 5, or at a price of 3."""

    def stage(t, need):
        m = pyo.ConcreteModel()
        m.had, m.has, m.buy = pyo.Var(), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
        m.rows = pyo.ConstraintList()
        m.rows.add(m.has == m.had + unit * m.buy - need)
        m.cost = pyo.Objective(expr=(3 + t) * unit * m.buy)
        change(m, t)
        return m

    return stage


def whole(m, _):
    m.has.domain = m.buy.domain = pyo.NonNegativeIntegers


def plain(m, t):
    """The stage as it is."""


#: A change of the model, a state on the edge of what it allows, the way out, and the optimum.
EDGES = {
    "a bound": (lambda m, _: m.had.setub(2), 2, 1, 2.0),
    "a row": (lambda m, _: m.rows.add(-m.had >= -2), 2, 1, 2.0),
    "a row with other variables": (plain, 6, 1, 0.0),
    "an integer": (whole, 2, -1, 2.0),
    "a capacity of nothing": (lambda m, _: m.rows.add(m.buy <= 3 + 1e7 * m.had), 0, -1, 8.0),
}


@pytest.mark.parametrize("unit", [1, 1e-3])
@pytest.mark.parametrize("edge", EDGES)
def test_a_state_that_is_off_by_rounding_holds(edge, unit):
    change, state, side, optimum = EDGES[edge]
    unit = 1 if change is whole or not state else unit
    policy = solve_stages(stock(change, unit), TWO, STATES, {"had": state + side * 9e-7})
    assert policy.report.status == "optimal"
    assert policy.bound == pytest.approx(optimum, abs=1e-4)
    exact, rounded = (policy.decide(1, 1, {"had": state + side * e}) for e in (0, 9e-7))
    assert rounded.buy.value * unit == pytest.approx(exact.buy.value * unit, abs=1e-5)
    with pytest.raises(SolverError, match=r"Stage 1 is infeasible from had = .*'(had|rows|has)"):
        policy.decide(1, 1, {"had": state + side * 1e-3})


def test_an_initial_state_that_just_lasts_to_the_end():
    stage = stock(lambda m, _: m.buy.fix(0))
    for missing, status in (9e-7, "optimal"), (1e-4, "infeasible"):
        assert solve_stages(stage, TWO, STATES, {"had": 3 - missing}).report.status == status


def test_tiny_units_get_no_room():
    outcomes = [[(1, 2e-7)], [(1, 2e-7)]]
    for state, status in (4e-7, "optimal"), (1e-7, "infeasible"):
        stage = stock(lambda m, _: (m.buy.fix(0), m.has.setub(5e-7)))
        assert solve_stages(stage, outcomes, STATES, {"had": state}).report.status == status


def test_a_state_fixed_at_an_earlier_result():
    def change(m, t):
        m.had.setub(2)
        if not t:
            m.has.fix(2 + 9e-7)

    assert solve_stages(stock(change), TWO, STATES, {"had": 0}).bound == pytest.approx(9)


def test_a_copy_of_a_variable_fixed_at_an_earlier_result():
    def change(m, t):
        m.earlier = pyo.Var()
        m.earlier.fix(5 + 9e-7)
        m.rows.add(m.has == m.earlier)

    assert solve_stages(stock(change), TWO, STATES, {"had": 0}).bound == pytest.approx(24)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda m: m.has.fix(1),
        lambda m: setattr(m.has, "bounds", (1, 1)),
        lambda m: (setattr(m.has, "bounds", (1, 1)), setattr(m.has, "domain", pyo.Integers)),
        lambda m: m.rows.add(m.has + 0 * m.switch == 1),
    ],
)
def test_integers_that_change_nothing_may_stand_beside_a_square(spelling):
    def change(m, _):
        m.switch = pyo.Var(domain=pyo.Binary)
        m.cost.expr = m.buy**2
        spelling(m)

    report = solve_stages(stock(change), TWO, STATES, {"had": 0}).report
    assert (report.status, report.bound) == ("optimal", pytest.approx(6.5, rel=1e-4))


def test_a_mip_may_not_miss_a_feasibility_cut_by_its_tolerance():
    """The first stage's MIP passes on a state that is 3e-7 short of what the second needs."""
    assert doors.mistake(doors.Case(294), "stages") is None

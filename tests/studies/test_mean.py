"""The mean scenario, however the scenarios are written."""

import math

import pyomo.environ as pyo
import pytest

from pyomo_isparse import study_scenarios
from tests.studies.farmer import with_root

WORKING = {"both": [0, 1], "one": [0], "none": []}
BALANCES = {
    "zeros": lambda m, s: sum(int(i in WORKING[s]) * m.sent[i] for i in m.sent) == m.arrived,
    "empty sum": lambda m, s: sum(m.sent[i] for i in WORKING[s]) == m.arrived,
    "inequality": lambda m, s: sum(m.sent[i] for i in WORKING[s]) >= m.arrived,
    "range": lambda m, s: (0, (-1) ** len(s) * (sum(m.sent[i] for i in WORKING[s]) - m.arrived), 0),
}


def lines(name, balance):
    m = pyo.ConcreteModel()
    m.size, m.sent = pyo.Var(bounds=(0, 100)), pyo.Var([0, 1], bounds=(0, None))
    m.arrived, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint([0, 1], rule=lambda m, i: m.sent[i] <= m.size)
    m.balance = pyo.Constraint(expr=balance(m, name))
    m.need = pyo.Constraint(expr=m.arrived + m.bought >= 30)
    m.cost = pyo.Objective(expr=2 * m.size + 0.1 * sum(m.sent.values()) + 10 * m.bought)
    return with_root(m, [m.size])


@pytest.mark.parametrize("balance", BALANCES)
def test_a_row_counts_the_same_either_way_round(balance):
    study = study_scenarios(lines, WORKING, {"balance": BALANCES[balance]})
    assert study.mean_first_stage == pytest.approx({"size": 30})
    assert (study.objective, study.vss) == pytest.approx((162, 0))


def outage(name, closed):
    """A line carries up to 12, or nothing. The mean one carries 6, so 4 of the 10 are stocked."""
    m = pyo.ConcreteModel()
    m.stock, m.sent, m.late = (pyo.Var(bounds=(0, most)) for most in (20, 12, None))
    m.need = pyo.Constraint(expr=m.stock + m.sent + m.late >= 10)
    m.cost = pyo.Objective(expr=2 * m.stock + m.sent + 9 * m.late)
    if name == "down":
        closed(m)
    return with_root(m, [m.stock])


def with_a_copy(m):
    m.sent.setub(0)
    m.carried, m.level = pyo.Var(), pyo.Var()
    m.carried.fix(3)
    m.start = pyo.Constraint(expr=m.level == m.carried)
    m.need.set_value(m.stock + m.sent + m.late + m.level >= 13)


@pytest.mark.parametrize(
    "closed", [lambda m: m.sent.setub(0), lambda m: m.sent.fix(0), with_a_copy]
)
def test_a_fixed_variable_is_one_with_equal_bounds(closed):
    study = study_scenarios(outage, ["up", "down"], {"closed": closed})
    assert study.mean_first_stage == pytest.approx({"stock": 4})
    assert (study.objective, study.mean_objective) == pytest.approx((20, 8 + (6 + 54) / 2))


@pytest.mark.parametrize("sense", [1, -1])
def test_a_model_without_recourse_has_a_mean(sense):
    returns = {"boom": (1.3, 1.0), "slump": (0.8, 1.05), "calm": (1.2, 1.02)}

    def creator(name):
        m = pyo.ConcreteModel()
        m.held = pyo.Var([0, 1], bounds=(0, 1))
        m.all = pyo.Constraint(expr=sum(m.held.values()) == 1)
        worth = sum(returns[name][i] * m.held[i] for i in m.held)
        m.cost = pyo.Objective(expr=-sense * worth, sense=sense)
        return with_root(m, m.held.values())

    assert study_scenarios(creator, returns, cvar=(2 / 3, 1)).vss == pytest.approx(5 / 22)


def test_a_formula_in_first_stage_binaries_has_a_mean():
    def creator(demand):
        m = pyo.ConcreteModel()
        m.on, m.late = pyo.Var([0, 1], domain=pyo.Binary), pyo.Var(bounds=(0, None))
        m.need = pyo.Constraint(expr=5 * m.on[0] + 5 * m.on[1] + m.late >= demand)
        m.cost = pyo.Objective(expr=m.on[0] + 2 * m.on[1] + 3 * m.on[0] * m.on[1] + 4 * m.late)
        return with_root(m, m.on.values())

    study = study_scenarios(creator, [0, 10])
    assert study.mean_first_stage == {"on[0]": 1, "on[1]": 0}
    assert (study.objective, study.vss) == pytest.approx((6, 5))


def test_a_creator_may_index_by_its_scenario():
    def creator(name):
        m = pyo.ConcreteModel()
        m.stock, m.late = pyo.Var(bounds=(0, None)), pyo.Var([name], bounds=(0, None))
        demand = {"wet": 10, "dry": 30}[name]
        m.need = pyo.Constraint([name], rule=lambda m, s: m.stock + m.late[s] >= demand)
        m.cost = pyo.Objective(expr=m.stock + 3 * m.late[name])
        return with_root(m, [m.stock])

    study = study_scenarios(creator, ["wet", "dry"])
    assert (study.objective, study.vss) == pytest.approx((30, 5))


def test_an_equation_that_could_point_either_way_has_no_mean():
    def turning(m, name):
        return m.sent[0] + (-1) ** len(name) * m.sent[1] == 0

    study = study_scenarios(lines, WORKING, {"balance": turning})
    assert study.vss is None and "the row 'balance' changes its signs" in study.message


def test_a_row_without_sides_has_no_mean():
    def skipped(m, name):
        return m.sent[0] == m.arrived if WORKING[name] else pyo.Constraint.Feasible

    study = study_scenarios(lines, WORKING, {"balance": skipped})
    assert study.vss is None and "uses the row 'balance'" in study.message


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_tie_in_the_mean_scenario_is_told(order):
    def creator(name):
        m = pyo.ConcreteModel()
        for letter in order:
            m.add_component(letter, pyo.Var(bounds=(0, 1)))
        m.late = pyo.Var(bounds=(0, None))
        m.need = pyo.Constraint(expr=m.a + 2 * (name == "wet") * m.b + m.late >= 1)
        m.cost = pyo.Objective(expr=m.a + m.b + 10 * m.late)
        return with_root(m, [m.component(letter) for letter in order])

    study = study_scenarios(creator, ["wet", "dry"])
    assert study.vss == pytest.approx(0) and "ambiguous: another one gives 5." in study.message


def test_foresight_that_is_unbounded_is_told():
    def creator(gain):
        m = pyo.ConcreteModel()
        m.bet = pyo.Var(bounds=(0, None))
        m.cost = pyo.Objective(expr=-gain * m.bet)
        return with_root(m, [m.bet])

    study = study_scenarios(creator, [1, -2])
    assert study.evpi == math.inf and "foresight, the objective is unbounded in 1" in study.message

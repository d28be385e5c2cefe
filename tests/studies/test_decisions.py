"""Decisions that carry a solver's rounding, and those that really break something."""

import math
import re
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

from pyomo_isparse import evaluate_scenarios, solve_sampled, solve_scenarios, study_scenarios
from tests.studies.farmer import with_root


def plant(demand, market=True, change=lambda m, demand: None):
    m = pyo.ConcreteModel()
    m.capacity, m.spare = pyo.Var(bounds=(0, 2000)), pyo.Var(bounds=(0, None))
    m.made, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None if market else 0))
    m.budget = pyo.Constraint(expr=m.capacity + m.spare <= 2500)
    m.room = pyo.Constraint(expr=m.made <= m.capacity)
    m.need = pyo.Constraint(expr=m.made + m.bought >= demand)
    m.cost = pyo.Objective(expr=m.capacity + 5 * m.bought)
    change(m, demand)
    return with_root(m, [m.capacity, m.spare])


def priced(capacity, spare=0, **keywords):
    return evaluate_scenarios(plant, [500, 1500], {"capacity": capacity, "spare": spare}, keywords)


NO_SPARE = {"change": lambda m, _: m.spare.fix(0)}


@pytest.mark.parametrize(
    ("capacity", "spare", "keywords", "cost"),
    [
        (-1e-15, 0, {}, 5000),
        (-5e-7, 0, {}, 5000),
        (2000 + 5e-7, 0, {}, 2000),
        (1500, 1000 + 5e-7, {}, 1500),
        (1500 - 5e-7, 0, {"market": False}, 1500),
        (1500, 1e-12, NO_SPARE, 1500),
    ],
)
def test_rounding_breaks_nothing(capacity, spare, keywords, cost):
    trial = priced(capacity, spare, **keywords)
    assert not trial.infeasible and trial.objective == pytest.approx(cost)


@pytest.mark.parametrize(
    ("capacity", "spare", "keywords", "words"),
    [
        (-1e-3, 0, {}, "In 500, 'capacity' is -0.001, below its lower bound of 0."),
        (2001, 0, {}, "'capacity' is 2001, above its upper bound of 2000."),
        (1500, 1000.001, {}, "it breaks the row 'budget'."),
        (1499.999, 0, {"market": False}, "In 1500, no second stage .* breaks the row 'room'."),
        (1500, 1, NO_SPARE, "'spare' is 1, but fixed at 0."),
    ],
)
def test_a_real_breach_is_named(capacity, spare, keywords, words):
    trial = priced(capacity, spare, **keywords)
    assert trial.objective == math.inf and re.search(words, trial.message)


def test_the_mean_decision_is_told_what_it_breaks():
    study = study_scenarios(plant, [500, 1500], {"market": False})
    assert study.vss == math.inf and "the row 'room'" in study.message


def test_a_sampled_decision_is_told_what_it_breaks():
    def rising(name):
        return plant(int(name.removeprefix("scen")), market=False)

    found = solve_sampled(rising, 2, replications=2, evaluation=2)
    assert found.infeasible == ["scen6", "scen7"] and "the row 'room'" in found.message


@pytest.mark.parametrize(("apart", "status"), [(3e-7, "optimal"), (1e-3, "infeasible")])
def test_scenarios_may_fix_a_variable_at_values_that_differ_by_rounding(apart, status):
    def change(m, demand):
        if demand == 500:
            m.capacity.fix(1000 + apart)
        else:
            m.held = pyo.Constraint(expr=m.capacity == 1000)

    result = solve_scenarios(plant, [500, 1500], {"change": change})
    assert result.status == status
    assert result.objective == pytest.approx(2250) if apart < 1e-6 else result.message


def test_every_early_end_has_its_cause():
    for found in (
        evaluate_scenarios(plant, [1, 2], {"capacity": 0, "spare": 0}, time_limit=0),
        study_scenarios(plant, [1, 2], time_limit=0),
        solve_sampled(lambda _: plant(1), 2, time_limit=0),
    ):
        assert found.status == "time_limit" and "time limit" in found.message
    study = study_scenarios(plant, [1, 3000], {"market": False})
    assert study.status == "infeasible" and "3000 is infeasible" in study.message


def test_a_rounded_zero_in_the_second_stage_does_not_break_a_whole_decision():
    def creator(_):
        m = pyo.ConcreteModel()
        m.open, m.make = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 3))
        m.room = pyo.Constraint(expr=m.make + 5e-7 <= 2 * m.open)
        m.cost = pyo.Objective(expr=1 + 9 * m.open - m.make)
        m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.open])]
        return m

    assert evaluate_scenarios(creator, ["a", "b"], {"open": 0}).objective == pytest.approx(1)

"""Solves that end without an optimum: what they may claim, and the cause that they give."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from pyomo_isparse.methods.whole.extensive_form import Whole
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.sources.pyomo.reading import read
from tests.methods.test_awkward_models import solved, two_stage
from tests.methods.test_race import stall
from tests.plugins.models import facilities


def with_arbitrage(model):
    """Borrowing at 1 to invest at 2 has no limit."""
    goal = next(model.component_data_objects(pyo.Objective))
    chosen = next(v for v in model.component_data_objects(pyo.Var) if v.is_binary())
    model.loan, model.fund = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.cash = pyo.Constraint(expr=model.fund + 3 * chosen <= model.loan + 10)
    goal.expr += goal.sense * (model.loan - 2 * model.fund)
    return model


def test_the_run_without_costs_is_not_heard():
    problem = read(with_arbitrage(facilities())).problem
    backend, heard = (
        HighsBackend(absorb(problem, range(len(problem.blocks))).problem.first, Clock()),
        [],
    )
    answer = backend.solve_mip(0.0, 0.0, None, lambda _, bound: heard.append(bound))
    assert (answer.status, answer.bound) == (Status.UNBOUNDED, -math.inf)
    assert not np.isfinite(heard).any()


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("way", ["extensive", "benders", "second process", "race"])
def test_an_unbounded_model_never_has_a_bound(way, sense, monkeypatch, racing):
    if way == "race":
        stall(monkeypatch)
    if way == "second process":
        monkeypatch.setattr("pyomo_isparse.methods.whole.extensive_form._LONG", 0)
    method = {"race": "auto", "second process": "extensive"}.get(way, way)
    report = solved(with_arbitrage(facilities(sense=sense)), method=method, time_limit=120)
    assert (report.status, report.objective, report.bound) == ("unbounded", None, None)
    assert not any(map(math.isfinite, report.history["bound"]))
    assert "without limit along fund and loan" in report.message


def flat(*rules, domain=pyo.Reals):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), domain=domain, bounds=(0, 9))
    model.idle = pyo.Constraint(expr=model.x[0] + 5 * model.x[1] <= 100)
    model.need = pyo.Constraint(range(len(rules)), rule=lambda m, k: rules[k](*m.x.values()))
    model.goal = pyo.Objective(expr=sum(model.x.values()))
    return model


def test_an_infeasible_model_names_the_rows_in_conflict():
    report = solved(flat(lambda x, y: x + y >= 5, lambda x, y: x + 2 * y <= 4))
    assert report.status == "infeasible"
    assert report.message.endswith("a conflict in need[0] and need[1].")


def test_a_conflict_inside_a_block_is_named_too():
    def rule(model, block, k):
        block.rows.add(block.y <= model.x[0] + model.x[1])
        block.rows.add(block.y + model.x[0] >= 2 * k)
        return block.y

    assert "in part[2].rows[1] and part[2].rows[2]." in solved(two_stage(rule)).message


def test_integers_and_crossed_bounds_are_causes_of_their_own():
    assert (
        "fractional" in solved(flat(lambda x, y: 2 * x + 4 * y == 5, domain=pyo.Integers)).message
    )
    model = flat(lambda x, y: x + y >= 1)
    model.x[1].setlb(10)
    assert "No value fits the bounds, domain and equal variables of x[1]." in solved(model).message


def test_an_early_end_says_what_ended_it():
    assert solved(facilities(), time_limit=1e-9).message.startswith(
        "The time limit ran out before a solution was found."
    )
    report = solved(facilities(), root_only=True, cuts=())
    assert report.status == "root_only" and "ended at the root" in report.message


@pytest.mark.parametrize(
    ("big_m", "penalty", "advice"),
    [
        (4, 1, "look harmless"),
        (1e11, 1, "Lower the model's big-Ms,"),
        (4, 1e13, "model's penalties,"),
    ],
)
def test_a_failure_blames_only_numbers_that_the_model_has(big_m, penalty, advice, monkeypatch):
    def rule(model, block, k):
        block.lost = pyo.Var(bounds=(0, None))
        block.rows.add(block.y <= big_m * model.x[k % 2])
        block.rows.add(block.y + block.lost >= 2 + k)
        return block.y + 3 * penalty * block.lost

    failure = MipAnswer(Status.FAILED, None, -math.inf)
    monkeypatch.setattr(Whole, "solve", lambda whole, start: whole.conclude(failure))
    report = solved(two_stage(rule), method="extensive")
    assert report.status == "failed" and advice in report.message

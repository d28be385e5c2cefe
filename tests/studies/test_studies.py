"""Value, evaluation, sampling and risk."""

import math
import random
import signal

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.claims import newsvendor
from pyomo_isparse import (
    ModelError,
    OptionError,
    evaluate_scenarios,
    solve_sampled,
    solve_scenarios,
    study_scenarios,
)
from tests.methods.truth import extensive
from tests.studies.farmer import HARVESTS, farmer, with_root

BEST = {"acres[wheat]": 170, "acres[corn]": 80, "acres[beets]": 250}


@pytest.mark.parametrize("sense", [1, -1])
def test_the_farmers_published_values(sense):
    study = study_scenarios(farmer, HARVESTS, {"sense": sense})
    assert (study.status, study.first_stage) == ("finished", pytest.approx(BEST))
    values = [sense * study.objective, sense * study.wait_and_see, study.evpi, study.vss]
    assert values == pytest.approx([-108_390, -115_405.56, 7_015.56, 1_150], abs=0.01)
    assert list(study.mean_first_stage.values()) == pytest.approx([120, 80, 300])
    assert (sense * study.costs["cost"]).to_dict() == pytest.approx(
        {"good": -167_000, "fair": -109_350, "bad": -48_820}
    )
    assert "EVPI" in repr(study) and "VSS" in study._repr_html_()


def test_a_mean_decision_that_is_infeasible_has_an_infinite_vss():
    study = study_scenarios(farmer, HARVESTS, {"market": False})
    assert study.vss == math.inf and "infeasible in bad" in study.message and not study.infeasible


def test_scenarios_of_different_shapes_have_no_mean():
    def creator(name):
        model = farmer(name)
        if name == "bad":
            model.extra = pyo.Constraint(expr=model.dumped <= 9)
        return model

    study = study_scenarios(creator, HARVESTS)
    assert study.vss is None and "uses the row 'extra'" in study.message
    assert study.evpi == pytest.approx(7_015.56, abs=0.01)


def test_a_scenario_of_probability_0_gets_its_best_recourse():
    keywords = {"chances": {"good": 0, "fair": 0.5, "bad": 0.5}}
    result = solve_scenarios(farmer, HARVESTS, keywords)
    model = result.scenario("good")
    found = pyo.value(model.cost)
    model.acres.fix()
    assert found == pytest.approx(extensive(model).value)
    assert study_scenarios(farmer, HARVESTS, keywords).costs["cost"]["good"] == pytest.approx(found)


def test_infeasible_scenarios_are_named():
    trial = evaluate_scenarios(farmer, HARVESTS, BEST, {"market": False})
    assert (trial.infeasible, trial.objective) == (["bad"], math.inf)
    assert trial.costs["cost"].tolist() == pytest.approx([-167_000, -109_350, math.inf])
    assert evaluate_scenarios(farmer, HARVESTS, BEST | {"acres[corn]": 81}).infeasible == [
        *HARVESTS
    ]


def test_the_interval_is_students():
    from scipy import stats

    names = [f"scen{k}" for k in range(150)]
    costs = np.array([120 - 5 * min(60, 100 * random.Random(name).random()) for name in names])
    trial = evaluate_scenarios(newsvendor, names, {"order": 60}, confidence=0.9)
    assert trial.costs["cost"].tolist() == pytest.approx(costs)
    assert trial.interval == pytest.approx(
        stats.t.interval(0.9, 149, costs.mean(), stats.sem(costs))
    )


def crews(name, sense=1):
    """Integer recourse, and a first-stage cost that differs between scenarios."""
    rng, m = random.Random(name), pyo.ConcreteModel()
    m.base, m.sent = (
        pyo.Var(range(3), domain=pyo.Binary),
        pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 4)),
    )
    m.late = pyo.Var(bounds=(0, None))
    m.open = pyo.Constraint(range(3), rule=lambda m, i: m.sent[i] <= 4 * m.base[i])
    m.work = pyo.Constraint(
        expr=sum((1.5 + i) * m.sent[i] for i in m.sent) + m.late >= rng.uniform(0, 25)
    )
    cost = sum(rng.uniform(5, 15) * m.base[i] + (2 + i) * m.sent[i] for i in m.sent) + 4 * m.late
    m.cost = pyo.Objective(expr=sense * (cost + rng.random()), sense=sense)
    return with_root(m, m.base.values())


def with_risk(creator, names, level, weight):
    """The extensive form of the minimising model, with the CVaR written out."""
    m = pyo.ConcreteModel()
    m.threshold, m.excess, m.rows = (
        pyo.Var(),
        pyo.Var(names, bounds=(0, None)),
        pyo.ConstraintList(),
    )
    parts, total = [creator(name) for name in names], weight * m.threshold
    for name, part in zip(names, parts, strict=True):
        m.add_component(f"part_{name}", part)
        part.cost.deactivate()
        m.rows.add(m.excess[name] >= part.cost.expr - m.threshold)
        total += ((1 - weight) * part.cost.expr + weight / (1 - level) * m.excess[name]) / len(
            names
        )
        shared = (one._mpisppy_node_list[0].nonant_vardata_list for one in (part, parts[0]))
        for own, first in zip(*shared, strict=True) if part is not parts[0] else ():
            m.rows.add(own == first)
    m.cost = pyo.Objective(expr=total)
    return m


@pytest.mark.parametrize(
    ("creator", "cvar", "sense"),
    [
        (newsvendor, (0.7, 0.5), 1),
        (newsvendor, (0.5, 1.0), -1),
        (crews, (0.7, 0.5), -1),
        (crews, (0.5, 1.0), 1),
    ],
)
def test_risk_keeps_the_model_decomposed(creator, cvar, sense):
    names, keywords = [f"s{k}" for k in range(6)], {"sense": sense}
    truth = sense * extensive(with_risk(creator, names, *cvar)).value
    result = solve_scenarios(creator, names, keywords, cvar=cvar, method="benders")
    assert (result.report.method, result.objective) == ("benders", pytest.approx(truth, rel=2e-4))
    trial = evaluate_scenarios(creator, names, result.first_stage, keywords, cvar=cvar)
    assert trial.objective == pytest.approx(truth, rel=2e-4)
    costs = [pyo.value(result.scenario(name).cost) for name in names]
    assert costs == pytest.approx(trial.costs["cost"].tolist(), rel=1e-4)


@pytest.mark.parametrize("creator", [newsvendor, crews])
def test_so_does_a_cvar_in_the_users_own_model(creator):
    model = with_risk(creator, [f"s{k}" for k in range(6)], 0.7, 0.5)
    truth, solver = extensive(model).value, pyo.SolverFactory("isparse")
    solver.solve(model, method="benders")
    assert (solver.report.method, solver.report.objective) == (
        "benders",
        pytest.approx(truth, rel=2e-4),
    )


@pytest.mark.parametrize("sense", [1, -1])
def test_a_sampled_solve_brackets_the_optimum_and_uses_no_scenario_twice(sense):
    seen = []

    def creator(name):
        seen.append(name)
        return newsvendor(name, sense)

    found = solve_sampled(creator, 40, replications=3, evaluation=100)
    assert found.lower_interval[0] < -90 * sense < found.upper_interval[1]
    assert found.first_stage["order"] == pytest.approx(60, abs=12)
    assert len(set(seen)) == len(seen) == 4 * 40 + 100
    proven = (found.lower_interval, found.upper_interval)[sense < 0]
    assert np.mean(proven) == pytest.approx(np.mean([report.bound for report in found.reports]))


@pytest.fixture
def ctrl_c():
    """A newsvendor who is interrupted at the given scenario."""

    def creator(name, at):
        if name == f"scen{at}":
            signal.raise_signal(signal.SIGINT)
        return newsvendor(name)

    return creator


def test_ctrl_c_keeps_what_is_finished(ctrl_c):
    trial = evaluate_scenarios(ctrl_c, [f"scen{k}" for k in range(200)], {"order": 60}, {"at": 60})
    assert (trial.status, len(trial.costs)) == ("interrupted", 48) and trial.objective < 0
    found = solve_sampled(ctrl_c, 20, {"at": 70})
    assert (found.status, len(found.reports)) == ("interrupted", 3) and found.first_stage
    assert math.isfinite(found.lower_interval[0]) and found.upper_interval[1] == math.inf


def test_the_pictures():
    pytest.importorskip("matplotlib").use("agg")
    for found in study_scenarios(farmer, HARVESTS), solve_sampled(newsvendor, 10, replications=2):
        assert len(found.plot().get_legend().get_texts()) == 3


SHORT = {"chances": dict.fromkeys(HARVESTS, 0.3)}
MISTAKES = [
    (lambda: study_scenarios(farmer, HARVESTS, SHORT), ModelError, "sum to 0.9, not 1"),
    (lambda: evaluate_scenarios(farmer, HARVESTS, BEST, SHORT), ModelError, "sum to 0.9, not 1"),
    (
        lambda: evaluate_scenarios(farmer, HARVESTS, {"acres[corn]": 1}),
        OptionError,
        r"missing acres\[wheat\]",
    ),
    (lambda: evaluate_scenarios(farmer, HARVESTS, BEST | {"rye": 1}), OptionError, "has rye"),
    (
        lambda: evaluate_scenarios(newsvendor, ["a"], {"order": math.nan}),
        OptionError,
        "finite number",
    ),
    (
        lambda: evaluate_scenarios(crews, ["a"], {f"base[{i}]": 0.5 for i in range(3)}),
        OptionError,
        "whole",
    ),
    (lambda: solve_scenarios(farmer, HARVESTS, cvar=(90, 0.5)), OptionError, "level of cvar is 90"),
    (lambda: solve_scenarios(farmer, HARVESTS, cvar=(0.9, 2)), OptionError, "weight of cvar is 2"),
    (lambda: solve_scenarios(farmer, HARVESTS, cvar=0.9), OptionError, "a level and a weight"),
    (lambda: solve_sampled(newsvendor, 10**9), OptionError, "limit of 100,000"),
    (lambda: solve_sampled(newsvendor, 5, replications=1), OptionError, "replications is 1"),
    (lambda: solve_sampled(newsvendor, 5, confidence=95), OptionError, "between 0 and 1"),
]


@pytest.mark.parametrize(("call", "error", "words"), MISTAKES)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def two_needs(name, curved=False):
    """In "dry", `use` is useless for the first need, whose row then has only the first stage."""
    m, dry = pyo.ConcreteModel(), name == "dry"
    m.store, m.use = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 10))
    m.first = pyo.Constraint(expr=m.store + (0 if dry else 2) * m.use >= (2 if dry else 22))
    m.second = pyo.Constraint(expr=m.use >= 1)
    m.cost = pyo.Objective(expr=(m.store**2 if curved else 3 * m.store) + m.use)
    return with_root(m, [m.store])


@pytest.mark.parametrize("curved", [False, True])
def test_the_mean_scenario_matches_rows_by_name(curved):
    study = study_scenarios(two_needs, ["dry", "wet"], {"curved": curved})
    assert study.mean_first_stage == pytest.approx({"store": 2}, abs=1e-4)

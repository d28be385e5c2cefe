"""Water values, given histories, more training, and the same decisions after loading."""

import math
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.graphs import Loop, Regimes
from benchmarks.trees import Tree
from examples.hydro_valley import valley
from examples.hydrothermal import hydrothermal
from pyomo_isparse import ModelError, OptionError, load_policy, solve_stages

RAINS, STATES, START = [[(0.5, 5), (0.5, 15)]] * 3, {"before": "after"}, {"before": 20}


@pytest.fixture(params=["highs", "compiled"])
def either_simplex(request, monkeypatch):
    monkeypatch.setattr(
        "pyomo_isparse.core.effort.WARM", 0.0 if request.param == "compiled" else 1e9
    )


def weeks(sense=1, unit=1.0, integer=False):
    """Water is always short, so it is worth the fuel at 50 that it displaces."""

    def week(_, rain):
        m = pyo.ConcreteModel()
        m.before, m.after = pyo.Var(), pyo.Var(bounds=(0, 100 * unit))
        m.hydro, m.fuel = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.spill, m.lit = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
        m.water = pyo.Constraint(expr=m.after + m.hydro + m.spill - m.before == rain * unit)
        m.power = pyo.Constraint(expr=m.hydro / unit + m.fuel >= 80)
        m.boiler = pyo.Constraint(expr=m.fuel <= (500 * m.lit if integer else 500))
        m.cost = pyo.Objective(expr=sense * (50 * m.fuel + (m.lit if integer else 0)), sense=sense)
        for name in "dual", "rc", "slack":
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        return m

    return week


@pytest.mark.parametrize(("sense", "unit", "integer"), [(1, 1, 0), (-1, 1e6, 0), (1, 1e-4, 1)])
def test_water_values_are_in_the_users_units(sense, unit, integer, either_simplex):
    start = {"before": 20 * unit}
    policy = solve_stages(weeks(sense, unit, integer), RAINS, STATES, start)
    table, m = policy.simulate(4, duals=["water", "power"]), policy.decide(2, 7, start)
    assert [*table["water"], m.dual[m.water]] == pytest.approx([-50 * sense / unit] * 13, rel=1e-4)
    assert [*table["power"], m.dual[m.power]] == pytest.approx([50 * sense] * 13, rel=1e-4)
    assert [m.rc[m.spill], -m.rc[m.before]] == pytest.approx([50 * sense / unit] * 2)
    assert (m.dual[m.boiler], m.slack[m.boiler]) == pytest.approx((0, 500 - 53))


def test_a_history_is_followed_as_decide_would(either_simplex):
    given = hydrothermal(4, 3, 2)
    policy = solve_stages(*given, iteration_limit=3)
    policy._trained.proved = []
    history = np.random.default_rng(0).uniform(0, 60, (13, 4, 2)).tolist()
    history[1].pop()
    table = policy.simulate(history=history, variables=["level"], duals="power")
    assert table.groupby("path").size().tolist() == [4, 3, *[4] * 11]
    state = given[3]
    for t, row in table[table["path"] == 12].reset_index().iterrows():
        m = policy.decide(t, history[12][t], state)
        assert pyo.value(m.cost) == pytest.approx(row["cost"], abs=1e-6)
        state = {"level_in": [row["level[0]"], row["level[1]"]]}


def test_a_history_names_its_regimes_or_shows_them():
    policy = solve_stages(**valley())
    dry = [(1, (0, 0)), (1, (0, 0)), (4, (0, 0))]
    assert policy.simulate(history=[dry])["regime"].tolist() == [0, 1, 1]
    dry[1] = 1.5, (-500, 0)
    with pytest.raises(OptionError, match="none of the regimes of stage 1"):
        policy.simulate(history=[dry])
    costs = policy.simulate(history=[dry], regimes=[[0, 0, 1]])["cost"]
    assert len(costs) == 2 and costs[1] == -math.inf


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "paths is None"),
        ({"paths": 2, "history": [[5]]}, "Leave out paths"),
        ({"history": [5, 5]}, "a list of paths"),
        ({"history": [[5] * 4]}, "at most 3"),
        ({"history": [[5]], "regimes": [[0, 0]]}, "a number for each entry"),
        ({"paths": 2, "duals": ["hydro"]}, "no constraint|has a constraint 'hydro'"),
        ({"paths": 2, "steps": 4}, "steps is 4"),
    ],
)
def test_a_bad_simulation(given, words):
    with pytest.raises(OptionError, match=words):
        solve_stages(weeks(), RAINS[:1] * 3, STATES, START).simulate(**given)


def test_the_picture_of_a_cost_to_go():
    pytest.importorskip("matplotlib").use("agg")
    policy = solve_stages(weeks(), RAINS, STATES, START)
    stored, costs = policy.plot_cost_to_go(1, "after").lines[0].get_data()
    assert costs[stored <= 60] == pytest.approx(50 * (70 - stored[stored <= 60]))
    with pytest.raises(OptionError, match="Choose among: after"):
        policy.plot_cost_to_go(1, "fuel")
    with pytest.raises(OptionError, match="Nothing follows stage 2"):
        policy.plot_cost_to_go(2, "after")
    policy = solve_stages(**valley())
    assert len(policy.plot_cost_to_go(1, "level[upper]", {"level[lower]": 9}).lines) == 2
    assert len(Loop(4).solve().plot(["has"], paths=2).figure.axes) == 3


def test_an_iteration_limit_repeats_on_any_threads(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.core.effort.WARM", 0.0)
    given = hydrothermal(8, 30, 3)
    one, two = (solve_stages(*given, iteration_limit=7, threads=n).report for n in (1, 2))
    assert (one.status, one.iterations) == ("iteration_limit", 7)
    assert (one.bound, one.interval, one.cuts) == (two.bound, two.interval, two.cuts)


def test_training_goes_on_from_a_live_and_from_a_loaded_policy(tmp_path):
    given = hydrothermal(4, 3, 2)
    optimum, policy = solve_stages(*given).bound, solve_stages(*given, iteration_limit=1)
    first, rounds = policy.bound, len(policy.report.history)
    policy.save(tmp_path / "policy")
    for own in policy, load_policy(tmp_path / "policy", *given[:2]):
        assert own.train(iteration_limit=1) is own and own.report.iterations == 2
        assert first < own.bound < 0.9999 * optimum
        assert own.train().report.status == "optimal"
        assert own.bound == pytest.approx(optimum, rel=1e-4)
    history = policy.report.history
    assert len(history) > rounds and history["time"].is_monotonic_increasing


def test_a_run_stops_at_the_gap_that_was_asked_for():
    given = hydrothermal(8, 10, 2)
    report = solve_stages(*given, rel_gap=0.03).report
    assert (report.status, report.proved) == ("converged", False) and "is met" in report.message
    assert report.bound < report.objective < report.interval[1] < report.bound / 0.97
    finer = solve_stages(*given, rel_gap=1e-9, iteration_limit=report.iterations + 1).report
    assert finer.status == "iteration_limit"


@pytest.mark.parametrize("case", [Tree(3), Tree(7), Tree(12), Regimes(5), Regimes(8), Loop(9)])
def test_a_loaded_policy_decides_as_the_trained_one(case, tmp_path):
    policy = case.solve()
    policy.save(tmp_path / "policy")
    loaded = load_policy(tmp_path / "policy", case.stage, case.outcomes)
    tables = [own.simulate(12, ["has", "buy"]) for own in (policy, loaded)]
    assert tables[0].equals(tables[1]) and policy.report.proved
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_text() == (tmp_path / "policy").read_text()


def test_a_graph_is_loaded_only_for_its_own_outcomes(tmp_path):
    solve_stages(**(given := valley())).save(tmp_path / "policy")
    given["outcomes"][1].reverse()
    with pytest.raises(ModelError, match="stage 1 are not those"):
        load_policy(tmp_path / "policy", given["stage_creator"], given["outcomes"])


def test_a_file_of_version_1_with_many_outcomes_opens_and_trains_on():
    path, given = Path(__file__).with_name("policy-1-water.json"), hydrothermal(3, 12, 2)
    policy, fresh = load_policy(path, *given[:2]), solve_stages(*given, cvar=(0.5, 0.5))
    assert policy.report.status == "optimal"
    first = [pyo.value(own.decide(0, given[1][0][0][1], given[3]).cost) for own in (policy, fresh)]
    assert first[0] == pytest.approx(first[1], rel=1e-2)
    assert policy.train().report.objective == pytest.approx(fresh.bound, rel=1e-4)

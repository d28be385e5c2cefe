"""Each way in which a solve by stages can end, with its status and its cause."""

import json
import math
import signal

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.odd_trees import verdict
from examples.generation_expansion import expansion
from pyomo_isparse import SolverError, load_policy, solve_stages
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.simulation import Simulation

STATES, EMPTY = {"had": "has"}, {"had": 0}


def certain(*data):
    return [[(1, one)] for one in data]


def reservoir(_, inflow):
    m = pyo.ConcreteModel()
    m.had, m.has, m.used = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 5))
    m.balance = pyo.Constraint(expr=m.has == m.had + inflow - m.used)
    m.dam = pyo.Constraint(expr=m.had <= 8)
    m.gain = pyo.Objective(expr=m.used, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("seed", [1, 2, 3, 6, 8, 10])
def test_a_tree_without_structure(seed):
    assert not verdict(seed).startswith("WRONG")


@pytest.mark.parametrize(
    ("outcomes", "initial", "words"),
    [
        (certain(1, 1), -1, "Stage 0 is infeasible from had = -1: the bounds of 'had' are 0 and 9"),
        (certain(1, 1), 8.001, "from had = 8.001: it breaks constraint 'dam'"),
        (certain(-3, 1), 2, "from had = 2: constraint 'balance' cannot be met"),
        (certain(1, 1, 20), 2, "Stage 2 is infeasible from every state: constraint 'balance'"),
        (certain(1, 1, -5), 2, "At best, stage 2 is infeasible from had = 4: constraint 'balance'"),
        ([*certain(1), [(1, 1), (0, -5)]], 2, "outcome 1 of stage 1 (of probability 0"),
    ],
)
def test_an_infeasible_model_is_told_where(outcomes, initial, words):
    report = solve_stages(reservoir, outcomes, STATES, {"had": initial}).report
    assert (report.status, report.bound) == ("infeasible", None)
    assert words in report.message


def trade(_, data):
    (price, need), m = data, pyo.ConcreteModel()
    m.had, m.has, m.buy = pyo.Var(), pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(1, None))
    m.need = pyo.Constraint(expr=m.had >= need)
    m.cost = pyo.Objective(expr=price * m.buy + m.has)
    return m


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(
    ("odd", "cvar", "optimum"),
    [
        ([(1, (2, 0)), (0, (-1, 0))], None, 4),
        ([(0, (-1, 0)), (0.3, (2, 0)), (0.7, (5, 0))], (0.5, 0.5), 6.55),
        ([(0.7, (2, 0)), (0.3, (-1, 0))], (0.3, 1), 4),
        ([(0.1, (2, 0)), (0.7, (2, 0)), (0.2, (-1, 0))], (0.2, 1), 4),
        ([(0.7, (2, 0)), (0.3, (-1, 0))], (0.29, 1), None),
        ([(0.7, (2, 0)), (0.3, (-1, 0))], (0.9, 0.99), None),
        ([(1, (2, 0)), (1e-15, (-1, 0))], None, None),
    ],
)
def test_an_unbounded_outcome_counts_only_with_a_weight(odd, cvar, optimum, place):
    outcomes = certain((1, 0), (1, 0))
    outcomes.insert(place, odd)
    report = solve_stages(trade, outcomes, STATES, EMPTY, cvar=cvar).report
    if optimum is None:
        assert (report.status, report.bound) == ("unbounded", None)
        assert f"outcome 1 of stage {place}" in report.message and "'buy'" in report.message
    else:
        assert report.status == "optimal"
        assert [report.bound, report.objective] == pytest.approx([optimum] * 2)


def test_the_rows_of_an_outcome_without_weight_count(tmp_path):
    outcomes = [*certain((1, 0)), [(0.5, (2, 0)), (0.5, (-1, 3))]]
    solve_stages(trade, outcomes, STATES, EMPTY, cvar=(0.5, 1)).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy", trade, outcomes)
    assert policy.bound == pytest.approx(6)
    assert set(policy.simulate(20)["cost"].round(6)) == {4, 2, -math.inf}
    with pytest.raises(SolverError, match="without limit along 'buy'"):
        policy.decide(1, (-1, 3), {"had": 3})


@pytest.mark.parametrize("data", [((-1, 0), (1, 5)), ((1, 1), (-1, 0)), ((1, 0), (1, 5), (-1, 0))])
def test_an_infeasible_model_is_not_called_unbounded(data):
    report = solve_stages(trade, certain(*data), STATES, EMPTY).report
    assert report.status == "infeasible" and "'need'" in report.message


@pytest.mark.parametrize(("fine", "stages"), [(9, 3), (9, 6), (0.5, 3)])
def test_a_free_state_that_is_punished_many_stages_on(fine, stages):
    def stage(t, _):
        m = pyo.ConcreteModel()
        m.had, m.has, m.over = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.kept = pyo.Constraint(expr=m.has == m.had if t else pyo.Constraint.Feasible)
        m.room = pyo.Constraint(expr=m.over >= m.had - 5000)
        m.cost = pyo.Objective(expr=fine * (t == stages - 1) * m.over - int(t == 0) * m.has)
        return m

    report = solve_stages(stage, certain(*range(stages)), STATES, EMPTY).report
    if fine > 1:
        assert (report.status, report.bound) == ("optimal", pytest.approx(-5000))
    else:
        assert report.status == "unbounded" and "along 'has'" in report.message


@pytest.mark.parametrize("limit", [1e10, 1e13])
def test_a_state_that_only_a_far_limit_bounds(limit):
    def stage(t, _):
        m = pyo.ConcreteModel()
        m.had, m.has = pyo.Var(bounds=(1, limit if t else None)), pyo.Var(bounds=(1, None))
        m.cost = pyo.Objective(expr=m.has if t else -m.has)
        return m

    report = solve_stages(stage, certain(0, 0), STATES, {"had": 1}).report
    assert (report.status, report.bound) == ("optimal", pytest.approx(-limit))


def crates(spelling, least=5):
    """At least `least` pieces, at 1 each, must fill crates of 4, at 1 each."""

    def stage(t, _):
        m = pyo.ConcreteModel()
        m.had, m.has = pyo.Var(), pyo.Var(domain=pyo.NonNegativeIntegers)
        m.count = pyo.Var(domain=pyo.NonNegativeIntegers)
        m.rows = pyo.ConstraintList()
        m.rows.add(m.had == 4 * m.count if t else m.has >= least)
        m.cost = pyo.Objective(expr=m.count if t else m.has)
        spelling(m, t)
        return m

    return stage, certain(0, 0), STATES, EMPTY


def continuous(m, t):
    m.has.domain = pyo.Reals
    if t:
        m.rows[1] = m.had == 4.5 * m.count


def as_a_copy(m, t):
    m.has.domain = pyo.Reals
    if not t:
        m.rows.add(m.has == m.count)
        m.count.setub(99)


@pytest.mark.parametrize(
    ("spelling", "least"),
    [
        (lambda m, _: m.has.setub(60_000), 5),
        (lambda m, _: m.has.setub(10**9), 5),
        (lambda m, _: m.has.setub(1_000_020), 1_000_001),
        (lambda m, _: m.rows.add(-m.has >= -99), 5),
        (lambda m, _: m.had.setub(99), 5),
        (as_a_copy, 5),
    ],
)
def test_a_bounded_integer_state_however_it_is_written(spelling, least, tmp_path):
    given = crates(spelling, least)
    policy = solve_stages(*given, rel_gap=0)
    assert policy.report.status == "optimal"
    assert policy.report.objective == pytest.approx(1.25 * (least + 3), abs=1e-4)
    policy.save(tmp_path / "policy")
    loaded = load_policy(tmp_path / "policy", *given[:2])
    assert loaded.decide(0, 0, EMPTY).has.value == pytest.approx(least + 3, abs=1e-6)


@pytest.mark.parametrize(
    ("spelling", "words"),
    [
        (lambda m, _: None, "lacks a bound"),
        (lambda m, _: m.has.setub(1e12), "can reach 1e+12"),
        (continuous, "is continuous"),
    ],
)
def test_a_state_without_exact_cuts_is_named(spelling, words):
    """No cut rules out the dead end, so the tree is solved whole. That gives a CVaR no bound."""
    optimum = 11 if spelling is continuous else 10
    report = solve_stages(*crates(spelling)).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum))
    policy = solve_stages(*crates(spelling), cvar=(0.5, 0.5))
    report = policy.report
    assert report.status == "stalled" and f"'has' that it receives {words}" in report.message
    assert report.bound < report.objective == pytest.approx(optimum) and report.proved
    assert policy.simulate(1)["cost"].sum() == pytest.approx(optimum)
    assert policy.decide(0, 0, EMPTY).has.value == pytest.approx(optimum - 2)


def test_a_state_whose_implied_range_has_no_whole_value():
    given = crates(lambda m, t: m.rows.add(m.has <= 7))
    report = solve_stages(*given).report
    assert report.status == "infeasible" and "'count' meet its constraints" in report.message


def test_a_long_iteration_leaves_the_time_for_a_simulation(monkeypatch):
    """The clock ticks at each step, and the third backward pass would never end."""
    ticks, passes, steps, backward = [], [], Nest.steps, Nest.backward

    def endless(nest, paths):
        passes.append(None)
        while len(passes) > 2:
            ticks.append(None)
            nest.clock.check()
        return backward(nest, paths)

    def start(clock, limit=None, usual=Clock.__init__):
        usual(clock, limit)
        clock.began = len(ticks)

    monkeypatch.setattr(Clock, "__init__", start)
    monkeypatch.setattr(Clock, "elapsed", lambda clock: len(ticks) - clock.began)
    monkeypatch.setattr(Nest, "steps", lambda *a, **k: ticks.extend(a[3]) or steps(*a, **k))
    monkeypatch.setattr(Nest, "backward", endless)
    report = solve_stages(*expansion(3, 3, 3), time_limit=500).report
    assert report.status == "time_limit" and "after 2 iterations" in report.message
    assert report.interval[0] < report.objective < report.interval[1]


def test_a_proved_policy_has_an_interval_at_the_time_limit(monkeypatch):
    def evaluated_once(training):
        training._prove()
        training._sample()
        training._evaluate()
        return "time_limit"

    monkeypatch.setattr("pyomo_isparse.multistage.training.Training._iterate", evaluated_once)
    monkeypatch.setattr("pyomo_isparse.multistage.training._SIMULATED", 100)
    report = solve_stages(*expansion(3, 3, 3)).report
    assert report.status == "time_limit" and report.proved
    low, high = report.interval
    assert 1.5 * low - 0.5 * high < report.objective < 1.5 * high - 0.5 * low


def test_an_interrupt_keeps_the_bound_and_says_so(monkeypatch):
    def bound(nest, usual=Nest.bound):
        found = usual(nest)
        signal.raise_signal(signal.SIGINT)
        return found

    monkeypatch.setattr(Nest, "bound", bound)
    report = solve_stages(*expansion(3, 3, 3), time_limit=1000).report
    assert report.status == "interrupted" and report.bound is not None
    assert report.message == "An interrupt ended the training after 1 iteration."


def loss(_, amount):
    m = pyo.ConcreteModel()
    m.had, m.has, m.paid = pyo.Var(), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(amount, None))
    m.cost = pyo.Objective(expr=m.paid + m.has)
    return m


@pytest.fixture
def large_trees(monkeypatch):
    """Every tree counts as too large to evaluate, and gets a short simulation."""
    monkeypatch.setattr("pyomo_isparse.multistage.training._SOLVES", 0)
    monkeypatch.setattr("pyomo_isparse.multistage.training._SIMULATED", 100)


def test_an_interval_allows_for_a_rare_outcome(large_trees):
    outcomes = [*certain(1), [(0.5, 1), (0.5 - 1e-6, 2), (1e-6, 1e8)]]
    report = solve_stages(loss, outcomes, STATES, EMPTY, seed=-7).report
    assert report.status == "stalled" and "too large" in report.message
    assert 10 < report.interval[0] < 102.5 < report.interval[1] < 200


def test_few_paths_cover_a_rare_run_of_common_outcomes():
    """Only three large needs in a row empty the store, and then each piece costs 1,000."""

    def stage(_, need):
        m = pyo.ConcreteModel()
        m.had, m.has = pyo.Var(), pyo.Var(bounds=(0, 4))
        m.buy, m.short = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, None))
        m.balance = pyo.Constraint(expr=m.has <= m.had + m.buy + m.short - need)
        m.cost = pyo.Objective(expr=m.buy + 1000 * m.short)
        return m

    policy = solve_stages(stage, [[(0.5, 0), (0.4, 1), (0.1, 4)]] * 3, STATES, {"had": 4})
    for seed in range(10):
        simulation = Simulation(policy._trained, np.random.default_rng(seed))
        simulation.add_paths(30)
        low, high = simulation.mean()[1].ends
        assert low < policy.report.objective < high


def test_equal_draws_give_no_interval(large_trees, tmp_path):
    policy = solve_stages(loss, [[(0.5, 1), (0.5, 1)]] * 2, STATES, EMPTY)
    assert policy.report.interval is None and "cost the same" in policy.report.message
    policy.save(tmp_path / "policy")
    assert json.loads((tmp_path / "policy").read_text())["policy"]["report"]["objective"] == 2


def test_a_simulation_finds_the_dead_end_behind_a_rare_outcome(large_trees):
    outcomes = [*certain(0), [(1, 0), (0, -3)], *certain(-3)]
    report = solve_stages(reservoir, outcomes, STATES, {"had": 5}).report
    assert report.status == "infeasible" and "stage 2" in report.message

import errno
import json
import math
import random
from pathlib import Path

import pyomo.environ as pyo
import pytest

from benchmarks.trees import verdict
from examples.generation_expansion import expansion
from examples.hydrothermal import hydrothermal
from pyomo_isparse import (
    FormatError,
    ModelError,
    OptionError,
    SolverError,
    load_policy,
    solve_stages,
)

OUTCOMES = [[(1, 100)], *[[(0.5, 100), (0.5, 300)]] * 2]
STATES, INITIAL = {"stock_in": "stock_out"}, {"stock_in": 0}


def conditioners(stage, demand):
    """Birge and Louveaux's air conditioners, whose optimum is 62,500."""
    m = pyo.ConcreteModel()
    m.stock_in, m.stock_out = pyo.Var(), pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 100))
    m.made = pyo.Var(["plain", "overtime"], domain=pyo.NonNegativeIntegers)
    m.made["plain"].setub(200)
    m.balance = pyo.Constraint(expr=m.stock_out == m.stock_in + sum(m.made.values()) - demand)
    m.cost = pyo.Objective(expr=100 * m.made["plain"] + 300 * m.made["overtime"] + 50 * m.stock_out)
    return m


@pytest.fixture(scope="module")
def policy():
    return solve_stages(conditioners, OUTCOMES, STATES, INITIAL)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_tree(seed):
    assert not verdict(seed).startswith("WRONG")


def test_a_published_optimum_is_proved(policy):
    assert (policy.report.status, policy.report.proved) == ("optimal", True)
    assert [policy.bound, policy.report.objective] == pytest.approx([62_500] * 2, rel=1e-4)
    assert "proved on the whole tree" in repr(policy)


def test_each_model_is_built_once():
    built = []
    solve_stages(
        lambda *given: built.append(given) or conditioners(*given), OUTCOMES, STATES, INITIAL
    ).simulate(5)
    assert built == [(0, 100), (1, 100), (1, 300), (2, 100), (2, 300)]


def test_a_simulation_follows_the_states(policy):
    table = policy.simulate(200, variables=["stock_in", "stock_out", "made"], seed=3)
    assert list(table) == [
        "path",
        "stage",
        "cost",
        "stock_in",
        "stock_out",
        "made[plain]",
        "made[overtime]",
    ]
    assert table.groupby("path")["stock_out"].shift(fill_value=0).tolist() == pytest.approx(
        table["stock_in"].tolist()
    )
    assert table.groupby("path")["cost"].sum().mean() == pytest.approx(62_500, rel=0.06)
    assert table["cost"].equals(policy.simulate(200, seed=3)["cost"])


def test_a_decision_for_data_that_was_never_seen(policy):
    model = policy.decide(1, 130, {"stock_in": 40})
    assert (model.stock_in.value, model.stock_out.value, model.made["plain"].value) == (
        40,
        100,
        190,
    )
    with pytest.raises(SolverError, match="Stage 1 is infeasible"):
        policy.decide(1, 10, {"stock_in": 500})


def test_a_large_tree_is_never_called_optimal(capsys):
    report = solve_stages(*hydrothermal(8, 6, 2), tee=True).report
    assert (report.status, report.proved) == (
        "stalled",
        False,
    ) and "statistical" in capsys.readouterr().out
    low, high = report.interval
    assert 1.5 * low - 0.5 * high < report.bound < 1.5 * high - 0.5 * low


@pytest.mark.parametrize("cuts", ["auto", ["isparse"], ["isparse", "tilted"]])
def test_binary_states_converge_with_and_without_sparse_cuts(cuts):
    report = solve_stages(*expansion(3, 2, 5), cuts=cuts).report
    assert report.status == "optimal" and report.gap <= 1e-4


def test_a_state_that_only_later_costs_bound():
    def stage(t, price):
        m = pyo.ConcreteModel()
        m.held, m.holds, m.fee = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, None))
        m.rows = pyo.Constraint([-1, 1], rule=lambda m, s: m.fee >= 9 * (s * m.held - 5000))
        m.cost = pyo.Objective(
            expr=price * (m.held - (m.holds if t < 2 else 0)) - m.fee, sense=pyo.maximize
        )
        return m

    policy = solve_stages(
        stage, [[(1, 1)], [(0.5, 2), (0.5, 4)], [(1, 1)]], {"held": "holds"}, {"held": 0}
    )
    assert (policy.report.status, policy.bound) == ("optimal", pytest.approx(20_000))


def test_no_time_leaves_no_policy():
    policy = solve_stages(conditioners, OUTCOMES, STATES, INITIAL, time_limit=0)
    with pytest.raises(SolverError, match="time_limit"):
        policy.simulate(1)


def test_the_picture(policy):
    pytest.importorskip("matplotlib").use("agg")
    assert len(policy.plot(["made"]).figure.axes) == 4


def test_the_picture_of_a_name_with_dollars():
    pytest.importorskip("matplotlib").use("agg")

    def stage(*given):
        m = conditioners(*given)
        m.price = pyo.Var(["in_$_per_$"])
        return m

    figure = solve_stages(stage, OUTCOMES[:1], STATES, INITIAL).plot(["price"], 2, seed=-1).figure
    figure.canvas.draw()
    assert "in_$_per_$" in figure.axes[-1].get_ylabel()


def test_a_failed_save_leaves_the_earlier_policy(policy, tmp_path, monkeypatch):
    policy.save(path := tmp_path / "régime.json")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OptionError, match="No space left"):
        policy.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert load_policy(path, conditioners, OUTCOMES).bound == policy.bound


def test_a_saved_policy_acts_as_before(tmp_path):
    given = hydrothermal(4, 3, 2)
    policy = solve_stages(*given, cvar=(0.5, 0.5))
    policy.save(tmp_path / "policy.json")
    loaded = load_policy(tmp_path / "policy.json", *given[:2])
    assert (loaded.bound, loaded.report.status) == (policy.bound, "optimal")
    totals = [one.simulate(20).groupby("path")["cost"].sum().tolist() for one in (policy, loaded)]
    assert totals[1] == pytest.approx(totals[0], rel=1e-6)
    with pytest.raises(ModelError, match="stage 0 are not those"):
        load_policy(tmp_path / "policy.json", *hydrothermal(4, 3, 2, seed=2)[:2])


def test_a_file_of_version_1_opens():
    policy = load_policy(Path(__file__).with_name("policy-1.json"), conditioners, OUTCOMES)
    assert (
        policy.bound == pytest.approx(62_500)
        and policy.decide(0, 100, INITIAL).stock_out.value == 100
    )


def test_a_file_of_version_1_opens_whatever_rounding_its_models_carry():
    path = Path(__file__).with_name("policy-1-rounded.json")
    policy = load_policy(path, carried, OUTCOMES)
    assert policy.decide(0, 100, INITIAL).stock_out.value == 100


def carried(stage, demand):
    m = conditioners(stage, demand)
    m.running = pyo.Var(domain=pyo.Binary)
    m.running.fix(1 - 1e-9, skip_validation=True)
    m.room = pyo.Constraint(expr=m.made["overtime"] <= 400 * m.running)
    m.cost.expr += m.running
    return m


def test_a_damaged_file_is_refused(policy, tmp_path):
    policy.save(path := tmp_path / "policy.json")
    text = path.read_text()
    assert json.loads(text)["version"] == 2  # a reader of version 1 would misread `digits`
    later = json.dumps(json.loads(text) | {"version": 3})
    for changed, words in (
        (text[:-9], "damaged"),
        (text.replace("optimal", "Optimal"), "edited"),
        (later, "version 3"),
    ):
        path.write_text(changed)
        with pytest.raises(FormatError, match=words):
            load_policy(path, conditioners, OUTCOMES)


def altered(change, at=1):
    def creator(stage, demand):
        model = conditioners(stage, demand)
        return (change(model) or model) if stage == at else model

    return {"stage_creator": creator}


def indexed(model):
    model.del_component("stock_in")
    model.stock_in = pyo.Var([0, 1])


MISTAKES = [
    (
        altered(lambda m: m.del_component("stock_out")),
        ModelError,
        "stage 1: The outgoing state 'stock_out' is missing",
    ),
    (altered(indexed), ModelError, r"stage 1: .* has the indices \[0, 1\], but .* has no index"),
    (altered(lambda m: m.stock_in.fix(0)), ModelError, "stage 1: .* is fixed"),
    (altered(lambda m: m.cost.set_sense(pyo.maximize)), ModelError, "stage 1 has another sense"),
    ({"outcomes": [[(1, 100)], []]}, ModelError, "no outcomes for stage 1"),
    ({"outcomes": [[(1, 100)], [(0.5, 1), (0.4, 2)]]}, ModelError, "stage 1 sum to 0.9"),
    ({"outcomes": [[(1, 100)], [100, 300]]}, ModelError, "stage 1 is 100. Make each a pair"),
    ({"initial": {}}, OptionError, "stage 0 needs a value"),
    ({"initial": {"stock_in": math.nan}}, OptionError, "finite number"),
    ({"states": ["stock_in"]}, OptionError, "must map"),
    ({"checkpoint": "file"}, OptionError, "no option 'checkpoint'"),
]


@pytest.mark.parametrize(("change", "error", "words"), MISTAKES)
def test_bad_input(change, error, words):
    given = {
        "stage_creator": conditioners,
        "outcomes": OUTCOMES,
        "states": STATES,
        "initial": INITIAL,
    }
    with pytest.raises(error, match=words):
        solve_stages(**given | change)


def choice(stage, data):
    """Whole prices, so that cuts often tie. A Var has the name of a column of the simulation."""
    (need, price, room), m = data, pyo.ConcreteModel()
    m.stock_in, m.stock_out = pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(0, room))
    m.lots, m.cost = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var()
    m.balance = pyo.Constraint(expr=m.stock_out == m.stock_in + 3 * m.lots - need)
    m.paid = pyo.Constraint(expr=m.cost == price * m.lots + m.stock_out)
    m.least = pyo.Objective(expr=m.cost)
    return m


@pytest.mark.parametrize("seed", range(4))
def test_the_decisions_have_the_value_that_was_proved(seed):
    rng = random.Random(seed)
    outcomes = [[(0.5, (rng.randint(0, 6), rng.randint(1, 6), 7)) for _ in "ab"] for _ in range(4)]
    trained = solve_stages(choice, outcomes, STATES, INITIAL)

    def worth(t, stock):
        models = [trained.decide(t, data, {"stock_in": stock}) for _, data in outcomes[t]]
        later = [worth(t + 1, m.stock_out.value) if t < 3 else 0 for m in models]
        return (sum(m.cost.value for m in models) + sum(later)) / 2

    assert worth(0, 0) == pytest.approx(trained.report.objective)
    table = trained.simulate(3, ["cost"])
    assert table["cost"].tolist() == pytest.approx(table["cost_"].tolist())
    with pytest.raises(SolverError, match="keeps 'stock_out' from 0 to 7"):
        trained.decide(1, (0, 1, 30), {"stock_in": 20})


def test_more_stages_than_python_can_nest_calls():
    def stage(t, need):
        m = pyo.ConcreteModel()
        m.stock_in, m.stock_out, m.made = pyo.Var(), pyo.Var(bounds=(0, 0)), pyo.Var()
        m.balance = pyo.Constraint(expr=m.stock_out == m.stock_in + m.made - need)
        m.cost = pyo.Objective(expr=m.made)
        return m

    report = solve_stages(stage, [[(1, 2)]] * 520, STATES, INITIAL).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(1040))

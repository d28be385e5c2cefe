"""Regimes, cycles and a risk measure for each stage."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.graphs import verdict
from benchmarks.reservoirs import brazil, endless
from examples.hydro_valley import valley
from pyomo_isparse import ModelError, OptionError, solve_stages
from tests.multistage.test_endings import EMPTY, STATES, reservoir, trade


@pytest.mark.parametrize("seed", [*range(15), 120])
def test_a_random_graph(seed):
    assert not verdict(seed).startswith("WRONG")


@pytest.mark.parametrize(
    ("given", "value"),
    [
        (valley(rains=[(0, 0)]), 851.8),
        (valley(), 855.0),
        (valley() | {"cvar": (0.34, 0.5)}, 828.157),
        (endless(), 119.167),
    ],
)
def test_the_documented_values_of_sddp_jl(given, value):
    report = solve_stages(**given, rel_gap=1e-6).report
    assert report.status == "optimal"
    assert [report.bound, report.objective] == pytest.approx([value] * 2, abs=1e-3)


def test_brazil_in_three_stages(instances):
    report = solve_stages(**brazil(instances / "BRAZIL", 3), rel_gap=1e-6).report
    assert (report.status, report.bound) == ("optimal", pytest.approx(782_309.19, rel=1e-6))


def test_a_simulation_follows_the_transitions():
    table = solve_stages(**valley()).simulate(2000, ["level"])
    assert list(table) == ["path", "stage", "regime", "cost", "level[upper]", "level[lower]"]
    regimes = table.pivot(index="path", columns="stage", values="regime")
    assert regimes.groupby(1)[2].mean().tolist() == pytest.approx([0.4, 0.7], abs=0.05)
    assert table.groupby("path")["cost"].sum().mean() == pytest.approx(855, rel=0.01)


def test_the_paths_of_a_cycle_have_its_value_as_their_mean():
    policy = solve_stages(**endless())
    assert policy.simulate(3000).groupby("path")["cost"].sum().mean() == pytest.approx(119, rel=0.1)
    table = policy.simulate(300, steps=60)
    assert list(table) == ["path", "step", "stage", "cost"] and len(table) == 300 * 60
    assert (table["cost"] * 0.9 ** table["step"]).sum() / 300 == pytest.approx(119, rel=0.1)


def test_a_regime_binds_only_those_that_lead_to_it():
    """A need of 3 follows the dear regime alone, so the cheap one keeps nothing."""
    outcomes = [[[(1, (1, 0))], [(1, (5, 0))]], [[(1, (1, 0))], [(1, (1, 3))], [(1, (1, 9))]]]
    transitions = [[[0.5, 0.5]], [[1, 0, 0], [0.5, 0.5, 0]]]
    policy = solve_stages(trade, outcomes, STATES, EMPTY, transitions=transitions)
    assert policy.bound == pytest.approx(0.5 * 1 + 0.5 * (5 + 3) + 1)
    assert [policy.decide(0, (1, 0), EMPTY, regime=j).has.value for j in (0, 1)] == pytest.approx(
        [0, 3]
    )
    with pytest.raises(OptionError, match="Stage 0 has 2 regimes"):
        policy.decide(0, (1, 0), EMPTY)
    with pytest.raises(OptionError, match="No transition leads to regime 2 of stage 1"):
        policy.decide(1, (1, 0), EMPTY, regime=2)
    transitions[1][0] = [0.9, 0, 0.1]
    report = solve_stages(trade, outcomes, STATES, EMPTY, transitions=transitions).report
    assert report.status == "infeasible" and "regime 2 of stage 1" in report.message


def test_an_unbounded_regime_is_not_blamed_on_a_model_that_may_avoid_it():
    outcomes = [[[(1, (1, 0))], [(1, (5, 0))]], [[(1, (-1, 0))], [(1, (1, 0))]]]
    given = trade, outcomes, STATES, EMPTY
    transitions = [[[0.5, 0.5]], [[1, 0], [0, 1]]]
    assert solve_stages(*given, transitions=transitions).report.status == "unbounded"
    report = solve_stages(*given, transitions=transitions, cvar=[(0.6, 1), None]).report
    assert report.status == "failed" and "regime 0 of stage 1" in report.message


def test_a_cycle_that_runs_dry_is_infeasible():
    report = solve_stages(reservoir, [[(1, -1)]], STATES, {"had": 6}, cycle=(0, 0.5)).report
    assert report.status == "infeasible" and "from had = 0" in report.message


def test_a_cycle_needs_a_limit_on_what_a_stage_can_gain():
    with pytest.raises(ModelError, match="limit on what stage 0 can gain"):
        solve_stages(trade, [[(1, (-1, 0))]], STATES, EMPTY, cycle=(0, 0.5))


def test_a_cycle_with_a_square():
    """Half of the store leaks in each stage. The Riccati equation gives the cost k x^2."""

    def stage(*_):
        m = pyo.ConcreteModel()
        m.had, m.has, m.push = pyo.Var(), pyo.Var(bounds=(-9, 9)), pyo.Var()
        m.balance = pyo.Constraint(expr=m.has == 0.5 * m.had + m.push)
        m.cost = pyo.Objective(expr=m.has**2 + m.push**2 - 1)
        return m

    k = 0.0
    for _ in range(99):
        k = 0.25 * (1 + 0.5 * k) / (2 + 0.5 * k)
    policy = solve_stages(stage, [[(1, 0)]], STATES, {"had": 8}, cycle=(0, 0.5), iteration_limit=8)
    assert 64 * k - 2 - 0.05 < policy.bound <= 64 * k - 2 + 1e-7


ONE = [[(1, (1, 0))]]
TWO = {"outcomes": [ONE, ONE * 2], "transitions": [[[1]], [[0.5, 0.5]]]}
MISTAKES = [
    ({"transitions": [[[1]], [[0.5, 0.4]]]}, "Row 0 .* from stage 0 to stage 1 sums to 0.9"),
    ({"transitions": [[[1]], [[1.5, -0.5]]]}, "from stage 0 to stage 1 is .* zero or more"),
    ({"transitions": [[[1]], [[np.nan, 1]]]}, "from stage 0 to stage 1 is .* zero or more"),
    ({"transitions": [[[1]], [[1], [1]]]}, "to stage 1 are .* a matrix of 1 by 2"),
    ({"transitions": [[1], [[0.5, 0.5]]]}, "into stage 0 are .* 1 by 1: one row"),
    ({"transitions": [[[1]], [[1, 0], [1]]]}, "a matrix of 1 by 2"),
    ({"transitions": [[[1]]]}, "a list of 2 matrices, not 1"),
    ({"cycle": (1, 0.9)}, "3 matrices, .* from stage 1 back to stage 1"),
    ({"transitions": None}, "stage 0 .* Regimes need transitions"),
    ({"outcomes": ONE * 2}, "stage 0 .* for each regime"),
    ({"outcomes": [ONE, [*ONE, [(0.5, 0)]]]}, "regime 1 of stage 1 sum to 0.5"),
    ({"cycle": (0, 1)}, "from stage 1 to stage 0 has a discount of 1. Give a factor"),
    ({"cycle": (0, np.nan)}, "discount of nan"),
    ({"cycle": (2, 0.9)}, "returns to stage 2, but the stages are 0 to 1"),
    ({"cycle": 0.9}, r"as \(0, 0.9\)"),
    ({"cvar": [(0.5, 0.5)]}, "list of 1, for 2 stages"),
    ({"cvar": [None, (1, 0.5)]}, "In stage 1: The level"),
    ({"iteration_limit": 0}, "iteration_limit is 0"),
]


@pytest.mark.parametrize(("change", "words"), MISTAKES)
def test_bad_input(change, words):
    with pytest.raises((ModelError, OptionError), match=words):
        solve_stages(trade, states=STATES, initial=EMPTY, **TWO | change)

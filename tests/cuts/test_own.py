"""Users' own families and rules."""

import math

import numpy as np
import pytest

from pyomo_isparse import Minorant, OptionError, register_cut_family, register_support_rule
from pyomo_isparse.cuts.registry import FAMILIES, RULES
from tests.cuts.cases import case, run


@pytest.fixture(autouse=True)
def fresh_registries(monkeypatch):
    monkeypatch.setattr(FAMILIES, "_added", {})
    monkeypatch.setattr(RULES, "_added", {})


def test_a_family_raises_the_bound_and_sees_the_size():
    truth, seen = case("integer", 0), set()

    @register_cut_family("least")
    def least(block, point, estimate):
        seen.add(block.support_size)
        point[:] = math.nan  # it is the family's own copy
        yield Minorant(truth.values[:, int(block.name[1])].min(), [0] * 5)

    report = run(truth.problem, cuts=["least"], root_only=True)
    assert seen == set(range(4, 11))
    assert report.root_bound >= truth.values.min(axis=0).sum() - 1e-6
    assert run(truth.problem, cuts=["least"]).objective == pytest.approx(truth.optimum)


def test_a_rule_is_used_by_the_built_in_families():
    asked = set()
    register_support_rule("front", lambda _, point, size: asked.add(size) or np.arange(size))
    truth = case("plain", 0)
    report = run(truth.problem, cuts=["isparse", "tilted"], support_rule="front", support_size=2)
    assert asked == {2}
    assert report.objective == pytest.approx(truth.optimum)


@pytest.mark.parametrize(
    ("returned", "complaint"),
    [
        (None, "returned None"),
        ([(1.0, np.zeros(5))], "type tuple"),
        ([Minorant(1.0, np.zeros(4))], r"shape \(4,\)"),
        ([Minorant(math.nan, np.zeros(5))], "NaN"),
        ([Minorant(0.0, "slope")], "other than numbers"),
        ([Minorant(1e4, np.zeros(5))], "removes a feasible solution.*asks for 10000"),
        ([Minorant(1.0, np.zeros(5), feasibility=True)], "declares it infeasible"),
    ],
)
def test_a_faulty_family_is_named(returned, complaint):
    register_cut_family("faulty", lambda *_: returned)
    with pytest.raises(OptionError, match=f"family 'faulty'.*{complaint}"):
        run(case("plain", 0).problem, cuts=["faulty"])


def test_a_family_that_always_asks_for_more_is_caught():
    register_cut_family("more", lambda _, point, estimate: [Minorant(estimate + 1, 0 * point)])
    with pytest.raises(OptionError, match="removes a feasible solution"):
        run(case("plain", 0).problem, cuts=["more"], root_only=True)


@pytest.mark.parametrize(
    ("returned", "complaint"),
    [
        (None, "None"),
        ([0.0], "the entry 0.0"),
        ([True], "the entry True"),
        ([-1], "the position -1"),
        ([5], "the position 5"),
        ([0, 1, 2], "3 positions"),
        ([3], "the position 3, of a continuous variable"),
    ],
)
def test_a_faulty_rule_is_named(returned, complaint):
    register_support_rule("faulty", lambda *_: returned)
    with pytest.raises(OptionError, match=f"rule 'faulty' returned {complaint}, for block b"):
        run(case("mixed", 0).problem, support_rule="faulty", support_size=2)

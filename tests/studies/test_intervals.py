"""How often intervals cover the truth, what is said where they cannot, and seeds."""

import math
import random

import numpy as np
import pytest

from benchmarks.claims import newsvendor
from benchmarks.coverage import DISTRIBUTIONS, coverage
from pyomo_isparse import OptionError, evaluate_scenarios, solve_sampled
from pyomo_isparse.core.intervals import UNKNOWN, estimate
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.seeds import check_seed, first_draw
from tests.studies.test_decisions import plant


@pytest.mark.parametrize(
    ("name", "risk", "size"),
    [
        ("exponential", Risk(0.98, 1.0), 500),
        ("lognormal 1.5", Risk(), 30),
        ("windfalls", Risk(), 10),
        ("loss in 8%", Risk(0.9, 1.0), 200),
        ("shortage in 5%", Risk(0.9, 0.5), 100),
    ],
)
def test_an_interval_covers_the_truth(name, risk, size):
    covered, finite = coverage(DISTRIBUTIONS[name], risk, size, 300)
    assert covered >= 0.9 and finite > 0.95


def test_a_thin_tail_is_told_how_many_draws_it_needs():
    trial = evaluate_scenarios(newsvendor, ["a", "b", "c", "d"], {"order": 60}, cvar=(0.98, 1))
    assert trial.interval == UNKNOWN and "needs 500 draws, not 4" in trial.message


def test_equal_draws_give_no_interval_of_no_width():
    flat = estimate(np.full(50, 7.0) + 1e-12 * np.arange(50), 0.95)
    assert flat.ends == UNKNOWN and "cost the same" in flat.message
    capped = estimate(np.arange(400) % 2.0, 0.95, risk=Risk(0.9, 1.0))
    assert capped.ends[0] <= 1 < capped.ends[1] < math.inf and "cost the same" in capped.message


def test_replications_that_agree_give_no_interval_of_no_width():
    found = solve_sampled(lambda _: newsvendor("a"), 2, replications=2, evaluation=5)
    assert found.lower_interval == found.upper_interval == UNKNOWN and found.message

    def rare(name):  # only the evaluation meets another demand
        return plant(900 if name == "scen9" else 500)

    low, high = solve_sampled(rare, 2, replications=2, evaluation=8).lower_interval
    assert -math.inf < low < high < math.inf


def test_a_sampled_study_draws_what_its_tail_needs():
    seen = []

    def creator(name):
        seen.append(name)
        return newsvendor(name)

    found = solve_sampled(creator, 5, replications=2, cvar=(0.92, 1), seed=1)
    assert len(found.costs) == 250 and math.isfinite(found.upper_interval[1])
    assert seen[0] == "scen215" and len(set(seen)) == len(seen) and "scen430" not in seen


def test_any_integer_is_a_seed():
    seeds = [0, 1, -1, -2, 2**32, 2**64, -(2**64), 10**40, np.int8(-3), np.uint64(2**63)]
    starts = [first_draw(seed, 256) for seed in seeds]
    assert starts[:2] == [0, 256] and len(set(starts)) == len(seeds) and max(starts) <= 2**32 - 256
    assert len({np.random.default_rng(check_seed(seed)).random() for seed in seeds}) == len(seeds)
    assert solve_sampled(newsvendor, 2, replications=2, evaluation=3, seed=-5).status == "finished"
    with pytest.raises(OptionError, match="whole number"):
        check_seed(random.random())

"""Support rules, the schedule of sizes, and the limits on a support."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Minorant, Status
from pyomo_isparse.cuts import cutpl, greedy, named
from pyomo_isparse.cuts.support import choose_support
from pyomo_isparse.errors import OptionError
from pyomo_isparse.kernels.mixing import greedy_support, mixing_value
from pyomo_isparse.methods.benders.root.schedule import Schedule
from tests.cuts.cases import case, envelope_value, epigraph, run
from tests.cuts.test_propositions import least


def stand_in(slopes, point, support):
    """The cut-generating LP of max_i a_i x_i."""
    cube = np.array(list(itertools.product([0, 1], repeat=len(support))))
    return envelope_value(cube, (cube * slopes[support]).max(axis=1), point[support])


@pytest.mark.parametrize("seed", range(20))
def test_algorithm_3_equals_the_lp(seed):
    rng = np.random.default_rng(seed)
    slopes, point = np.sort(rng.integers(0, 6, 6)).astype(float), rng.integers(0, 5, 6) / 4
    chosen = (rng.random(6) < 0.7) | (np.arange(6) == seed % 6)
    expected = stand_in(slopes, point, np.flatnonzero(chosen))
    assert mixing_value(slopes, point, chosen) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_2_takes_the_best_variable_at_each_of_k_steps(seed):
    rng = np.random.default_rng(seed)
    slopes, point = np.sort(rng.random(6)), np.sort(rng.random(6))[[5, 3, 4, 1, 2, 0]]
    support = greedy_support(slopes, point, 3).tolist()
    assert len(set(support)) == 3
    for step in range(3):
        rest = set(range(6)) - set(support[:step])
        best = max(stand_in(slopes, point, [*support[:step], j]) for j in rest)
        assert stand_in(slopes, point, support[: step + 1]) == pytest.approx(best)


def test_single_variable_cuts_are_complemented_and_raised_to_a_common_floor():
    slopes, complemented = greedy.single_cuts(np.array([[1.0, 5], [7, 2], [1, 1.5], [1, np.inf]]))
    assert slopes[:3].tolist() == [3, 5, 0]
    assert slopes[3] > 5
    assert complemented.tolist() == [False, True, False, False]


def test_greedy_starts_with_the_best_single_variable_cut():
    problem, point = case("plain", 0).problem, np.array([0.2, 0.7, 0.4, 0.5, 0.6])
    block = epigraph(problem)
    block.learn(Minorant(-100.0, np.ones(5)))
    ends = np.array([[least(problem, [j], side) for side in (0, 1)] for j in range(5)])
    raised = np.maximum(ends, ends.min(axis=1).max())
    heights = raised[:, 0] * (1 - point) + raised[:, 1] * point
    assert greedy.choose(block, point, 2)[0] == heights.argmax()
    block.new_solves()
    greedy.choose(block, 1 - point, 2)
    assert block.new_solves() == 0


def test_cutpl_fills_the_support_from_the_tightest_cut_on():
    block, point = epigraph(case("plain", 0).problem), np.array([0.5, 0.9, 1.0, 0.1, 0.5])
    block.learn(Minorant(0.0, np.array([0.0, 0, 0, 50, -1])))
    block.learn(Minorant(20.0, np.array([2.0, -4, -9, 0, 0])))
    assert cutpl.choose(block, point, 5) == [0, 1, 3, 4]
    assert cutpl.choose(block, point, 3) == [0, 1, 3]


@pytest.mark.parametrize("rule", ["greedy", "cutpl"])
def test_continuous_variables_stay_out(rule):
    block = epigraph(case("mixed", 0).problem, size=5, support_rule=rule)
    block.learn(Minorant(-100.0, np.array([1.0, 1, 1, 9, 9])))
    assert choose_support(block, np.full(5, 0.5)).tolist() == [0, 1, 2]


def test_a_support_that_is_too_large_is_refused_with_the_remedy():
    problem = case("general", 0).problem
    wide = replace(problem, first=replace(problem.first, upper=np.array([5000.0, 5000, 1, 1])))

    def support(problem, **settings):
        block = epigraph(problem, size=4, **settings)
        block.learn(Minorant(-100.0, np.ones(4)))
        return choose_support(block, np.full(4, 0.5)).tolist()

    with pytest.raises(OptionError, match=r"block b0 has \d+ vertices.*Lower support_size"):
        support(wide, support_size=4)
    with pytest.raises(OptionError, match=r"more than table_memory=0\.001"):
        support(problem, support_size=4, table_memory=0.001)
    assert support(wide, support_size="adaptive") == [2, 3]


def sizes(schedule, gains):
    """The size of each round. A gain of None is a round without a cut."""
    schedule.begin(bound := 0.0)
    used = []
    for gain in gains:
        used.append(schedule.size)
        bound += gain or 0.0
        if not schedule.goes_on(bound, gain is not None):
            return used
    return [*used, "..."]


def test_the_adaptive_size_grows_after_five_poor_rounds_or_one_without_a_cut():
    gains = [100, *[0.1] * 5, 50, *[None] * 5, *[0.1] * 7, None]
    assert sizes(Schedule("adaptive", True), gains) == [*[4] * 6, 5, 5, 6, 7, 8, 9, *[10] * 8]


def test_before_a_search_two_poor_opening_rounds_end_the_root():
    gains = [100, None, 5, 0.1, None, 0.5, 0.4, 30]
    assert sizes(Schedule("auto", False), gains) == [4, 4, 5, 5, 5, 6, 6]


def test_a_fixed_size_ends():
    assert sizes(Schedule(7, True), [100, *[0.1] * 8, None, 1]) == [7] * 10
    assert sizes(Schedule(7, False), [100, *[0.1] * 8]) == [7] * 6
    assert len(sizes(Schedule(7, True), [0.0] * 99)) == 50


def test_larger_supports_close_more_and_no_family_closes_nothing():
    problem, settings = case("integer", 0).problem, {"root_only": True, "presolve": False}
    none = run(problem, cuts=[], **settings)
    small, whole = (run(problem, support_size=size, **settings) for size in (1, 5))
    assert none.root_bound == pytest.approx(none.lp_bound)
    assert none.lp_bound - 1e-6 <= small.root_bound < whole.root_bound


@pytest.mark.parametrize("kind", ["plain", "incomplete", "rows", "general"])
def test_greedys_end_values_are_exact_with_fewer_solves_than_ends(kind):
    problem = case(kind, 0).problem
    block, first = epigraph(problem), problem.first
    columns = np.arange(len(first.cost))
    truth = [[least(problem, [j], side[j]) for side in (first.lower, first.upper)] for j in columns]
    assert greedy._end_values(block, columns, first.lower) == pytest.approx(np.array(truth))
    assert block.new_solves() < 2 * len(columns)


def test_a_round_that_the_clock_ends_keeps_the_cuts_of_the_blocks_it_reached(monkeypatch):
    separate, found = named.separate, []

    def one_block_only(block, *arguments):
        if found:
            raise Stopped(Status.TIME_LIMIT)
        found.append(separate(block, *arguments))
        return found[0]

    monkeypatch.setattr(named, "separate", one_block_only)
    truth = case("plain", 0)
    report = run(truth.problem, support_size=5, root_only=True, presolve=False)
    assert report.status == "time_limit"
    assert report.lp_bound + 1e-3 < report.root_bound <= truth.optimum + 1e-9

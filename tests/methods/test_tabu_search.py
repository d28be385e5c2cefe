"""The tabu search, against all feasible points of small first stages."""

import math

import numpy as np
import pytest

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import FunctionBlock, Problem
from pyomo_isparse.methods.benders.decomposed import begin
from pyomo_isparse.methods.benders.heuristics.tabu_search import TabuSearch
from pyomo_isparse.methods.benders.search import node_heuristics
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor
from tests.cuts.cases import case, program

KINDS = "plain", "incomplete", "general", "rows"


def started(problem, point):
    options = Options(threads=1, rel_gap=1e-7)
    monitor = Monitor(options)
    state = begin(problem, options, monitor, Progress(options, monitor))
    state.exact_objective(point)
    return state


def totals_and_worst(truth):
    totals = truth.points @ truth.problem.first.cost + truth.values.sum(axis=1)
    return totals, truth.points[np.where(totals < np.inf, totals, -np.inf).argmax()]


@pytest.mark.parametrize("kind", KINDS)
def test_short_runs_lead_from_the_worst_point_to_the_optimum(kind):
    totals, worst = totals_and_worst(truth := case(kind, 0))
    search = TabuSearch(state := started(truth.problem, worst))
    for _ in range(60):
        search.run(worst, 1e-3)
    assert state.progress.objective == pytest.approx(totals.min())


@pytest.mark.parametrize("kind", KINDS)
def test_no_neighbour_is_bounded_above_its_objective(kind):
    totals, worst = totals_and_worst(truth := case(kind, 0))
    known = dict(zip(map(tuple, truth.points), totals, strict=True))
    search = TabuSearch(started(truth.problem, worst))
    for _ in range(20):
        search.run(worst, 1e-9)
        near = search._near
        for move, bound in np.ndenumerate(near.estimates):
            if ((point := near.point(move)) != near.centre).any():
                assert bound <= known.get(tuple(point), math.inf) + 1e-6


def test_a_walk_climbs_out_of_a_local_optimum():
    by_count = np.array([0.0, 1.0, 2.0, -5.0])
    block = FunctionBlock("ridge", np.arange(3), lambda x: by_count[x.sum(axis=1).astype(int)])
    state = started(Problem(program([0] * 3, 1, [], [], integer=True), [block]), np.zeros(3))
    TabuSearch(state).run(np.zeros(3), 0.02)
    assert state.progress.objective == -5.0


@pytest.mark.parametrize(
    ("stalled", "gap", "due"), [(True, 0.1, True), (True, 0.001, False), (False, 0.1, False)]
)
def test_a_stalled_tree_with_a_wide_gap_calls_the_search_early(stalled, gap, due, monkeypatch):
    runs, (_, worst) = [], totals_and_worst(truth := case("plain", 0))
    monkeypatch.setattr(TabuSearch, "run", lambda *arguments: runs.append(arguments))
    monkeypatch.setattr(node_heuristics, "attempt", lambda *_: None)
    progress = (state := started(truth.problem, worst)).progress
    progress.prove(progress.objective - gap * progress.magnitude)
    state.charge(2.0)
    node_heuristics.NodeHeuristics(state, None).run(worst, Box(worst, worst), stalled)
    assert bool(runs) == due


def test_a_walk_leaves_an_incumbent_that_misses_a_row_within_the_tolerance():
    first = program([1, 1, 0], 1, [[0, 0, 1]], 0.5, integer=[True, True, False])
    start = np.array([1, 1, 0.5 - 1e-8])
    state = started(
        Problem(first, [FunctionBlock("free", np.arange(2), lambda x: 0 * x[:, 0])]), start
    )
    TabuSearch(state).run(start, 0.002)
    assert state.progress.objective == 0

"""Every cut, and every answer of the compiled simplex, against HiGHS on the true problem."""

import numpy as np
import pytest

from benchmarks.graphs import Regimes
from benchmarks.trees import optimum, whole_tree
from examples.hydrothermal import hydrothermal
from pyomo_isparse import solve_stages
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.multistage.simulation import Simulation


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.core.effort.WARM", 0.0)


@pytest.mark.parametrize("seed", [0, 1, 6, 7, 8, 14, 16, 17])
def test_no_cut_passes_the_cost_of_the_subtrees(seed):
    tree, rng = Regimes(seed), np.random.default_rng(seed)
    nest = tree.solve(cuts=tree.cuts)._trained
    stage = nest.stages[t := len(tree.outcomes) - 2]
    cvar = tree.cvar[t + 1] if isinstance(tree.cvar, list) else tree.cvar
    top, checked = {"binary": 1, "integer": 5}.get(tree.state), 0
    for _ in range(3):
        had = rng.integers(0, top + 1, len(tree.goods)) if top else 6 * rng.random(len(tree.goods))
        links = stage.leaving.links(tree.unit * had)
        listed = [(j, p, d) for j, own in enumerate(tree.outcomes[t + 1]) for p, d in own]
        costs = [optimum(whole_tree(tree, tree.fill, had, (t + 1, j, d))) for j, _, d in listed]
        for regime in set(stage.regimes):
            chances = np.array([tree.transitions[t + 1][regime][j] * p for j, p, _ in listed])
            truth = Risk.of(cvar).measure(np.array(costs)[chances > 0], chances[chances > 0])
            pool = stage.futures[regime].pool
            heights = pool.constants + pool.matrix(len(links)) @ links
            limits = np.where(pool.feasibility, 0.0, truth * tree.money / nest.unit)
            assert truth == np.inf or (heights <= limits + 1e-6 * (1 + np.abs(limits))).all()
            checked += len(heights) * (truth < np.inf)
    assert checked


def test_the_compiled_simplex_agrees_with_highs_under_more_cuts_than_slots():
    nest = solve_stages(*hydrothermal(5, 13, 3), iteration_limit=20)._trained
    stage, rng = nest.stages[2], np.random.default_rng(0)
    box, picks = stage.entering.box, rng.integers(13, size=80)
    points = rng.uniform(box.lower, box.upper, (80, 3))
    assert stage.is_packed and len(stage.held()[0].keys) > 30
    assert not stage.solve_packed(points, picks, True).outcomes.any()
    ours, stage.compiled = nest.steps(2, points, picks), False
    theirs = nest.steps(2, points, picks)
    assert ours.bounds == pytest.approx(theirs.bounds, rel=1e-8)
    assert ours.costs + stage.held()[0].at(ours.states) == pytest.approx(theirs.bounds, rel=1e-8)
    assert ours.later == pytest.approx(stage.held()[0].at(ours.states), rel=1e-8)


def test_the_intervals_of_a_half_trained_policy_cover_its_value():
    policy = solve_stages(*hydrothermal(5, 4, 2), iteration_limit=4)
    covered = 0
    for seed in range(20):
        simulation = Simulation(policy._trained, np.random.default_rng(seed))
        simulation.add_paths(100)
        low, high = simulation.mean()[1].ends
        covered += low <= policy.report.objective <= high
    assert policy.report.proved and policy.report.gap > 1e-3 and covered >= 17

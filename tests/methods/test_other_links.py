"""Splitting, merging, level binaries, digits and boxes, against the extensive form."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_isparse.methods.boxes.tree import BoxTree
from tests.methods.truth import extensive, worst_violation


def acquisition(seed, links=pyo.Reals, mixed=False, scenarios=3, periods=2):
    """Capacity is bought over time. Each period's tasks then go to a resource, or are refused."""
    rng, sense = np.random.default_rng(seed), (-1) ** seed
    times, kinds, tasks = range(periods), range(2), range(3)
    m = pyo.ConcreteModel()
    m.buy = pyo.Var(times, kinds, domain=links, bounds=(0, 6))
    m.order = pyo.Var(times, kinds, domain=pyo.Binary)
    m.ordered = pyo.Constraint(times, kinds, rule=lambda m, t, i: m.buy[t, i] <= 6 * m.order[t, i])
    m.draw = pyo.Block(range(scenarios))
    total = sum(rng.uniform(1, 3) * m.buy[k] + rng.uniform(0, 5) * m.order[k] for k in m.buy)
    for s, b in m.draw.items():
        if s != 1:  # the first two differ in their weight alone
            size, price = rng.uniform(0.5, 3, (periods, 3)).round(2), rng.uniform(1, 5, (2, 3))
        b.put = pyo.Var(times, kinds, tasks, domain=pyo.Binary)
        b.refuse = pyo.Var(times, tasks, bounds=(0, seed % 5 > 0))
        b.rent = pyo.Var(times, kinds, bounds=(0, 0.7 * mixed))
        b.rows = pyo.ConstraintList()
        for t in times:
            for j in tasks:
                b.rows.add(sum(b.put[t, :, j]) + b.refuse[t, j] == 1)
            for i in kinds:
                used = sum(size[t, j] * b.put[t, i, j] for j in tasks) - b.rent[t, i]
                b.rows.add(-2 * used >= -2 * sum(m.buy[u, i] for u in range(t + 1)))
        cost = sum(price[i, j] * y for (_, i, j), y in b.put.items())
        total += (1 + s) / 6 * (cost + 12 * sum(b.refuse.values()) + 4 * sum(b.rent.values()))
    m.cost = pyo.Objective(expr=sense * total, sense=sense)
    return m


def solved(model, capsys, **options):
    truth, solver = extensive(model), pyo.SolverFactory("isparse")
    solver.solve(model, tee=True, method="benders", **options)
    report, sense = solver.report, model.cost.sense
    assert (report.status, report.method) == (truth.status, "benders"), report.message
    if truth.status == "optimal":
        assert sense * pyo.value(model.cost) == pytest.approx(truth.value, rel=1.1e-4)
        assert (sense * report.history["bound"].dropna() <= truth.value + 1e-6).all()
        assert worst_violation(model) < 1e-6
    return report, capsys.readouterr().out


@pytest.mark.parametrize("seed", range(10))
def test_few_levels_become_binaries(seed, capsys):
    _, log = solved(acquisition(seed), capsys)
    assert "3 blocks fall into 6 pieces" in log and "only 4 of 6 blocks differ" in log
    assert "level binaries link 4 listed blocks" in log


@pytest.mark.parametrize("seed", range(10))
def test_many_levels_are_searched_in_boxes(seed, capsys, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.reductions.levels._MOST", 0)
    assert solved(acquisition(seed, scenarios=5), capsys)[0].search == "tree on the links"


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_cannot_be_listed_get_lagrangian_cuts(seed, capsys):
    report, _ = solved(acquisition(seed, mixed=True, periods=1), capsys)
    assert report.search == "tree on the links"


@pytest.mark.parametrize("seed", range(4))
def test_integer_links_are_read_in_digits(seed, capsys):
    _, log = solved(acquisition(seed, pyo.Integers, mixed=True), capsys)
    assert "12 binary digits" in log


@pytest.mark.parametrize("mixed", [False, True])
def test_boxes_prove_infeasibility(mixed, capsys, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.reductions.levels._MOST", 0)
    model = acquisition(0, mixed=mixed, periods=1)
    model.budget = pyo.Constraint(expr=sum(model.buy.values()) <= 0.5)
    assert solved(model, capsys)[0].status == "infeasible"


def test_the_blocks_stay_as_they_are_when_asked(capsys):
    solver = pyo.SolverFactory("isparse")
    solver.solve(acquisition(1), tee=True, reformulate=False)
    assert solver.report.method == "extensive" and "Presolve" not in capsys.readouterr().out


def test_boxes_are_not_searched_alone_unless_asked(unraced):
    solver = pyo.SolverFactory("isparse")
    solver.solve(acquisition(0, mixed=True, periods=1))
    assert solver.report.method == "extensive"


def test_a_block_without_links_beside_others(capsys):
    m = pyo.ConcreteModel()
    m.x, m.part = pyo.Var(bounds=(0, 6)), pyo.Block(range(3))
    for k, b in m.part.items():
        b.y, b.r = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(bounds=(0, 0.7))
        b.room = pyo.Constraint(expr=(1.3 + k) * b.y[0] + 2.1 * b.y[1] - b.r <= k * m.x + 1.5)
    gains = sum(7 * b.y[0] + 5 * b.y[1] - b.r for b in m.part.values())
    m.cost = pyo.Objective(expr=2 * m.x - gains)
    assert solved(m, capsys)[0].search == "tree on the links"


def test_blocks_with_opposite_costs_are_not_merged(capsys):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(range(3), bounds=(0, 5))
    m.room = pyo.Constraint(range(3), rule=lambda m, s: m.y[s] <= 1 + 2 * m.x)
    m.cost = pyo.Objective(expr=m.x - 2 * m.y[0] + 3 * m.y[1] - m.y[2])
    report, log = solved(m, capsys)
    assert report.objective == pytest.approx(-8) and "only 2 of 3 blocks differ" in log


@pytest.mark.parametrize("mixed", [False, True])
def test_a_point_offered_to_the_boxes_counts_only_if_feasible(mixed, capsys, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.reductions.levels._MOST", 0)
    run, offers = BoxTree.run, []

    def offering(tree):
        first = tree._problem.first
        for point in first.upper * ~first.integer, first.lower, first.upper:
            offers.append((tree.try_point(point), tree.solution() is not None))
        return run(tree)

    monkeypatch.setattr(BoxTree, "run", offering)
    solved(acquisition(0, mixed=mixed, scenarios=2, periods=1), capsys)
    # Capacity without an order breaks the first stage, and no capacity breaks the blocks.
    assert offers == [(False, False), (False, False), (True, True)]

"""The Suffixes `dual`, `rc` and `slack`, against values worked out by hand."""

import pyomo.environ as pyo
import pytest

import pyomo_isparse


def add_suffixes(block):
    block.dual, block.rc, block.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))


def add_day(b, on, demand):
    """With `on`, 4 are made at 1 each, and the rest is bought at 3."""
    b.make, b.buy, b.rush = (pyo.Var(bounds=(0, None)) for _ in range(3))
    b.room = pyo.Constraint(expr=b.make - 4 * on <= 0)
    b.serve = pyo.Constraint(expr=b.make + b.buy + b.rush >= demand)
    b.least = pyo.Constraint(expr=b.buy >= 0.5)
    b.range = pyo.Constraint(expr=(3, b.make, 9))
    return b.make + 3 * b.buy + 8 * b.rush


def days():
    m = pyo.ConcreteModel()
    m.on, m.day = pyo.Var(domain=pyo.Binary), pyo.Block([5, 7])
    m.cost = pyo.Objective(expr=m.on + sum(add_day(b, m.on, d) for d, b in m.day.items()))
    return m


def check(home, b, demand):
    rows = b.room, b.serve, b.least, b.range
    assert [home.dual[row] for row in rows] == pytest.approx([-2, 3, 0, 0])
    assert [home.slack[row] for row in rows] == pytest.approx([0, 0, 4.5 - demand, 5])
    assert [home.rc[x] for x in (b.make, b.buy, b.rush)] == pytest.approx([0, 0, 5])


@pytest.mark.parametrize("transformation", [None, "isparse.strengthen", "isparse.benders"])
def test_each_block_gets_its_own_and_the_outermost_gets_all(transformation):
    m = days()
    for b in m.day.values():
        add_suffixes(b)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    pyo.SolverFactory("isparse").solve(m)
    check(m.day[5], m.day[5], 5)
    check(m.day[5], m.day[7], 7)
    check(m.day[7], m.day[7], 7)
    assert len(m.day[7].dual) == 4


def test_a_solution_that_is_loaded_later():
    m = days()
    add_suffixes(m)
    results = pyo.SolverFactory("isparse").solve(m, load_solutions=False)
    assert not m.slack
    m.solutions.load_from(results)
    check(m, m.day[7], 7)


def test_slacks_alone_cost_no_lp(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.duals.price", None)
    m = days()
    m.slack = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.day[5].dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    pyo.SolverFactory("isparse").solve(m)
    assert m.slack[m.day[7].least] == pytest.approx(-2.5)
    assert not m.day[5].dual


def test_load_recourse_fills_those_of_the_blocks():
    m = days()
    for b in m.day.values():
        add_suffixes(b)
    pyo.TransformationFactory("isparse.benders").apply_to(m)
    m.on.value = 1
    m.isparse.load_recourse()
    for demand, b in m.day.items():
        check(b, b, demand)


def test_a_subproblem_gets_its_own():
    m, sub = pyo.ConcreteModel(), pyo.ConcreteModel()
    m.on, m.eta, sub.on = pyo.Var(domain=pyo.Binary, initialize=1), pyo.Var(), pyo.Var()
    sub.cost = pyo.Objective(expr=add_day(sub, sub.on, 7))
    add_suffixes(sub)
    m.generator = pyomo_isparse.CutGenerator()
    m.generator.set_input([m.on])
    m.generator.add_subproblem(lambda: (sub, pyo.ComponentMap([(m.on, sub.on)])), {}, m.eta)
    m.generator.load_recourse()
    check(sub, sub, 7)
    assert not m.on.fixed
    assert not sub.on.fixed

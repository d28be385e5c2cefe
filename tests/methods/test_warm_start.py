"""`warmstart=True` on the same solver keeps what a change leaves valid, and nothing else."""

import copy

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.field.chronological import power_system
from pyomo_isparse import register_cut_family
from pyomo_isparse.cuts.registry import FAMILIES
from tests.methods.test_through_time import plan
from tests.methods.truth import extensive, worst_violation


def depots():
    m, rng = pyo.ConcreteModel(), np.random.default_rng(1)
    sites, days = range(8), range(6)
    m.open, m.ship = pyo.Var(sites, domain=pyo.Binary), pyo.Var(days, sites, bounds=(0, None))
    m.rent = pyo.Param(sites, initialize=dict(enumerate(rng.uniform(40, 120, 8))), mutable=True)
    m.need = pyo.Param(days, initialize=lambda m, d: 40 + 9 * d, mutable=True)
    m.most, m.fare = pyo.Param(initialize=3, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.few = pyo.Constraint(expr=sum(m.open.values()) <= m.most)
    m.serve = pyo.Constraint(days, rule=lambda m, d: sum(m.ship[d, :]) >= m.need[d])
    m.room = pyo.Constraint(days, sites, rule=lambda m, d, i: m.ship[d, i] <= 35 * m.open[i])
    fares = sum(m.fare * (1 + (3 * i + d) % 8) * m.ship[d, i] for d, i in m.ship)
    m.cost = pyo.Objective(expr=sum(m.rent[i] * m.open[i] for i in sites) + fares)
    return m


def solver_after(model):
    solver = pyo.SolverFactory("isparse", method="benders")
    solver.solve(model)
    return solver


def assert_solves_again(solver, model):
    solver.solve(model, warmstart=True, tee=True)
    report, truth = solver.report, extensive(model).value
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.objective == pytest.approx(truth, rel=1e-4)
    assert report.bound <= truth + 1e-7 * abs(truth) and worst_violation(model) < 1e-5


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda m: m.rent[0].set_value(1), "cuts of 6 blocks."),
        (lambda m: m.need[5].set_value(5), "Dropped the cuts of 1 changed or new block"),
        (lambda m: m.most.set_value(8), "Dropped all cuts of the last solve"),
        (lambda m: m.fare.set_value(0.1), "Dropped the cuts of 6 changed or new blocks"),
    ],
    ids=["rent", "need", "most", "fare"],
)
def test_a_change_keeps_the_cuts_that_do_not_rest_on_it(change, said, capsys):
    solver = solver_after(model := depots())
    change(model)
    assert_solves_again(solver, model)
    assert said in capsys.readouterr().out


def test_kept_cuts_save_work_and_only_on_request():
    solver = solver_after(model := depots())
    cold = solver.report.block_solves
    solver.solve(model, warmstart=True)
    assert solver.report.block_solves < cold
    solver.solve(model)
    assert solver.report.block_solves == cold


def test_another_model_starts_cold():
    solver = solver_after(depots())
    for model in plan(), plan(shedding=False), depots():
        assert_solves_again(solver, model)


@pytest.mark.parametrize("lumpy", [False, True])
def test_a_plan_through_time_takes_any_change_and_keeps_its_prices(lumpy, monkeypatch):
    monkeypatch.delattr("pyomo_isparse.methods.duals._whole")
    solver = solver_after(model := plan(lumpy=lumpy))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    variables = [v for v in model.component_data_objects(pyo.Var) if v.value]
    changes = [
        lambda: model.cost.set_value(model.cost.expr + 100 * variables[0]),
        lambda: model.co2.set_value(model.co2.body <= 1.5 * model.co2.ub),
        lambda: model.cost.set_value(0.7 * model.cost.expr),
        lambda: [v.setub(0.99 * v.value) for v in variables[-500::100]],
    ]
    for change in changes:
        change()
        model.dual.clear()
        assert_solves_again(solver, model)
        assert len(model.dual) == model.nconstraints()


def test_a_sweep_does_not_look_for_the_pieces_again(monkeypatch):
    solver = solver_after(model := plan())
    monkeypatch.delattr("pyomo_isparse.structure.restructuring.cut_chains")
    model.cost.expr *= 2
    assert_solves_again(solver, model)


def test_a_used_solver_can_be_copied():
    solver = SolverFactory("isparse", method="benders")
    solver.solve(model := plan())
    assert_solves_again(copy.deepcopy(solver), model)


def test_no_dual_presses_on_a_side_that_its_row_lacks():
    model, solver = power_system(1, 72), pyo.SolverFactory("isparse", method="benders")
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for again in False, True, True:
        solver.solve(model, warmstart=again)
        sides = [row.lb if dual > 0 else row.ub for row, dual in model.dual.items() if dual]
        assert sides and None not in sides


def test_cuts_of_a_users_own_family_are_not_kept(monkeypatch, capsys):
    monkeypatch.setattr(FAMILIES, "_added", {})
    register_cut_family("idle", lambda *_: [])
    solver = pyo.SolverFactory("isparse", method="benders")
    solver.solve(model := depots(), cuts=["idle"])
    assert_solves_again(solver, model)
    assert "cuts of 6 blocks" not in capsys.readouterr().out

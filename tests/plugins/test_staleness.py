"""After any change to a transformed model: the right answer, or a clear refusal."""

import pyomo.environ as pyo
import pytest

from pyomo_isparse import ModelError
from tests.plugins.models import facilities, highs, optimum
from tests.plugins.test_transformations import BENDERS, STRENGTHEN, apply, both, finish


def start():
    model = facilities(9)
    model.limit = 2
    model.x[0].fix(0)
    model.x[1].setub(0)
    model.scenario[0].y[2, 0].setub(1)
    return model


#: Each with the name that the message must give.
LOOSENINGS = {
    "demand": lambda m: m.scenario[1].demand[0].set_value(0),
    "limit": lambda m: m.limit.set_value(4),
    r"x\[0\]": lambda m: m.x[0].unfix(),
    r"x\[0\].*another value": lambda m: m.x[0].fix(1),
    r"x\[1\]": lambda m: m.x[1].setub(1),
    r"y\[2,0\]": lambda m: m.scenario[0].y[2, 0].setub(None),
    "budget.*deactivated": lambda m: m.budget.deactivate(),
    "budget.*deleted": lambda m: m.del_component(m.budget),
    r"serve\[1\].*deactivated": lambda m: m.scenario[2].serve[1].deactivate(),
    r"serve\[0\].*changed": lambda m: m.scenario[2].serve[0].set_value(m.scenario[2].short[0] >= 0),
    "cost": lambda m: m.scenario[0].cost.set_value(0.1 * m.scenario[0].cost.expr),
}
#: Cuts stay valid under these, but a master without the blocks cannot see them.
BLOCK_CHANGES = {
    "short": lambda m: m.scenario[0].short[1].setlb(4),
    "extra": lambda m: m.add_component("extra", pyo.Constraint(expr=m.scenario[1].short[0] >= 2)),
    "inner": lambda m: m.scenario[0].add_component("inner", pyo.Constraint(expr=m.x[3] <= 0)),
    "goal": lambda m: m.goal.set_value(m.goal.expr + 90 * m.x[3] - m.scenario[0].cost / 4),
}
CHANGES = LOOSENINGS | BLOCK_CHANGES
MASTER_CHANGES = [
    lambda m: m.x[2].fix(1),
    lambda m: m.x[3].setub(0),
    lambda m: m.add_component("extra", pyo.Constraint(expr=m.x[2] + m.x[3] + m.x[4] <= 1)),
]


def changed(kind, change):
    """A model that was changed after its transformation, and its true optimum."""
    model, plain = start(), start()
    apply(kind, model)
    finish(kind, model)
    change(model)
    change(plain)
    return model, pytest.approx(optimum(plain), rel=1e-4)


@pytest.mark.parametrize("name", CHANGES)
def test_a_strengthened_model_stays_equivalent(name, caplog):
    model, expected = changed(STRENGTHEN, CHANGES[name])
    assert highs(model) == expected
    assert model.isparse.active == (name in BLOCK_CHANGES)
    assert caplog.text.count("switched off") == (name in LOOSENINGS)


@pytest.mark.parametrize("interface", ["highs", "appsi_highs"])
def test_a_solver_that_has_the_cuts_drops_them_and_takes_them_back(interface):
    model, solver = start(), pyo.SolverFactory(interface)
    apply(STRENGTHEN, model)
    for demand in (model.scenario[1].demand[0].value, 0) * 2:
        plain = start()
        model.scenario[1].demand[0] = plain.scenario[1].demand[0] = demand
        solver.solve(model)
        assert pyo.value(model.goal) == pytest.approx(optimum(plain), rel=1e-4)
        assert model.isparse.active == (demand != 0)


@pytest.mark.parametrize("name", CHANGES)
def test_a_stale_master_is_refused_until_it_is_made_again(name, caplog):
    model, expected = changed(BENDERS, CHANGES[name])
    for step in (model.isparse.generate_cut, model.isparse.load_recourse):
        with pytest.raises(ModelError, match=name):
            step()
    pyo.SolverFactory("isparse").solve(model)
    assert pyo.value(model.goal) == expected
    assert "out of date" in caplog.text
    apply(BENDERS, model)
    assert finish(BENDERS, model) == expected


@both
@pytest.mark.parametrize("change", MASTER_CHANGES)
def test_the_first_stage_may_be_tightened(kind, change, caplog):
    model, expected = changed(kind, change)
    assert finish(kind, model) == expected
    assert not caplog.text


@both
def test_rows_that_need_the_generator_are_not_dropped(kind):
    model = start()
    apply(kind, model)
    model.cap = pyo.Constraint(expr=model.isparse.theta[0] <= 500)
    with pytest.raises(ModelError, match="'cap'"):
        pyo.SolverFactory("isparse").solve(model)
    model.cap.deactivate()
    model.isparse.cuts.add(model.x[2] <= 0)
    with pytest.raises(ModelError, match=r"isparse\.cuts"):
        apply(kind, model)


@pytest.mark.parametrize("what", ["parameter", "variable", "expression"])
def test_data_kept_in_another_model_is_watched(what):
    data = pyo.ConcreteModel()
    data.parameter = pyo.Param(initialize=3, mutable=True)
    data.variable = pyo.Var()
    data.variable.fix(2)
    data.expression = pyo.Expression(expr=data.parameter * data.variable)
    model = start()
    model.scenario[0].least = pyo.Constraint(expr=model.scenario[0].short[0] >= data.expression)
    apply(STRENGTHEN, model)
    clone = model.clone()
    assert (model.isparse.active, clone.isparse.active) == (True, True)
    data.component(what).set_value(0)
    assert (model.isparse.active, clone.isparse.active) == (False, False)


def test_an_inactive_objective_inside_the_active_one_is_watched():
    model = start()
    model.goal.deactivate()
    model.total = pyo.Objective(expr=2 * model.goal)
    apply(BENDERS, model)
    highs(model)
    model.goal.expr += 50 * model.x[2]
    with pytest.raises(ModelError, match="'goal' has changed"):
        model.isparse.generate_cut()

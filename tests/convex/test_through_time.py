"""Plans through time with convex terms get the answer of the whole model."""

import pyomo.environ as pyo
import pytest
from pyomo.environ import quicksum

import pyomo_isparse
from benchmarks.convex import worst_miss
from benchmarks.field.chronological import power_system
from pyomo_isparse.backends.interior.curved import CurvedPath
from pyomo_isparse.backends.interior.newton import Lost
from tests.methods.test_through_time import CUT, hourly, solved

HOURS = range(96)


def gas(m, t):
    return m.run[0, "gas", t]


def squares(m):
    m.cost.expr += quicksum(3 * gas(m, t) ** 2 for t in HOURS)


def ramps(m):
    m.cost.expr += quicksum(9 * (gas(m, t) - gas(m, t - 1)) ** 2 for t in HOURS[1:])


def named_fuel(m):
    m.fuel, m.bill = pyo.Var(HOURS), pyo.Var()
    m.burn = pyo.Constraint(HOURS, rule=lambda m, t: m.fuel[t] == gas(m, t) ** 1.5)
    m.total = pyo.Constraint(expr=m.bill == 90 * quicksum(m.fuel.values()))
    m.cost.expr += m.bill


def wear(m):
    m.wear = pyo.Constraint(expr=quicksum((m.drain[0, t] / 100) ** 2 for t in HOURS) <= 300)


def comfort(m):
    m.cost.expr -= quicksum(2e6 * pyo.log(1 + m.level[0, t] / 500) for t in HOURS)


def dearer_sites(m):
    m.cost.expr += 4e7 * pyo.exp(m.size[0, "wind"] / 2000) + 9 * m.size[0, "sun"] ** 2


def plan(terms, **changes):
    model = power_system(1, len(HOURS), **changes)
    terms(model)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def check(terms, capsys, **changes):
    whole, model = plan(terms, **changes), plan(terms, **changes)
    best = solved(whole, method="extensive", rel_gap=1e-7).objective
    report = solved(model, rel_gap=1e-6)
    assert CUT in capsys.readouterr().out
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.bound <= best + 1e-8 * abs(best)
    assert report.objective == pytest.approx(best, rel=2e-6)
    assert pyo.value(model.cost) == pytest.approx(report.objective, rel=1e-9)
    assert worst_miss(model) <= 1e-6
    return whole, model


@pytest.mark.parametrize("terms", [squares, ramps, named_fuel, wear, comfort, dearer_sites])
def test_the_optimum_and_the_price_of_the_cap(terms, capsys):
    whole, model = check(terms, capsys)
    assert model.dual[model.co2] == pytest.approx(whole.dual[whole.co2], rel=0.02)


@pytest.mark.parametrize("terms", [squares, wear])
def test_integer_capacities(terms, capsys):
    _, model = check(terms, capsys, lumpy=True, shedding=False)
    assert model.units[0].value == round(model.units[0].value)


def test_the_level_method_takes_over_from_a_lost_path(monkeypatch, capsys):
    def lost(_):
        raise Lost("the test says so")

    monkeypatch.setattr(CurvedPath, "step", lost)
    best = solved(plan(dearer_sites), method="extensive").objective
    report = solved(plan(dearer_sites), rel_gap=1e-2)
    assert "the test says so" in capsys.readouterr().out
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.bound <= best <= report.objective * (1 + 1e-4)


def test_a_cone_is_named_as_the_obstacle():
    model = power_system(1, len(HOURS))
    model.cost.expr += quicksum(
        pyo.sqrt(gas(model, t) ** 2 + model.drain[0, t] ** 2) for t in HOURS
    )
    assert "not cut through time: it has norms" in str(pyomo_isparse.inspect(model))


def test_a_checkpoint_and_a_sweep_keep_no_stale_cut(tmp_path):
    best = solved(plan(squares), checkpoint=tmp_path / "saved").objective
    again = solved(plan(squares), checkpoint=tmp_path / "saved")
    assert (again.status, again.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    model, solver = power_system(1, len(HOURS)), pyo.SolverFactory("isparse", method="benders")
    model.bend = pyo.Param(initialize=300, mutable=True)
    model.cost.expr += quicksum(model.bend * gas(model, t) ** 2 for t in HOURS)
    solver.solve(model)
    model.bend = 3
    solver.solve(model, warmstart=True)
    assert solver.report.objective == pytest.approx(best, rel=1e-4)


def test_a_named_total_hides_no_convex_blocks():
    model = hourly("free")
    model.cost.expr += quicksum(out**2 for out in model.out.values()) + model.size[0] ** 2
    assert pyomo_isparse.inspect(model).num_blocks >= 60
    whole = solved(model, method="extensive").objective
    assert solved(model).objective == pytest.approx(whole, rel=1e-4)
    assert pyo.value(model.cost) == pytest.approx(whole, rel=1e-4)

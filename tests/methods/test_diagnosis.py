"""The cause that is given for a model without an optimum holds in any units."""

import pyomo.environ as pyo
import pytest

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.methods import diagnosis
from pyomo_isparse.sources.pyomo.reading import read
from tests.methods.test_awkward_models import solved


def plants():
    m = pyo.ConcreteModel()
    m.open, m.day = pyo.Var(range(2), domain=pyo.Binary), pyo.Block(range(3))
    for k, day in m.day.items():
        day.make, day.buy = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
        day.room = pyo.Constraint(expr=day.make <= 5 * m.open[k % 2])
        day.serve = pyo.Constraint(expr=day.make + day.buy >= k + 1)
    m.cost = pyo.Objective(
        expr=sum(m.open.values()) + sum(day.make + 3 * day.buy for day in m.day.values())
    )
    return m


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_conflict_is_named_in_any_units(unit):
    m = plants()
    day = m.day[1]
    day.least = pyo.Constraint(expr=unit * (day.make + day.buy) >= 5 * unit)
    day.most = pyo.Constraint(expr=unit * (day.make + day.buy) <= 3 * unit)
    assert solved(m).message.endswith("a conflict in day[1].least and day[1].most.")


def test_a_row_of_fixed_variables_is_named():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.x.fix(2)
    m.most, m.cost = pyo.Constraint(expr=m.x <= 1), pyo.Objective(expr=m.x)
    assert solved(m).message.endswith("fixed variables alone break most.")


@pytest.mark.parametrize("limit", ["bound", "row", None])
def test_a_limit_that_counts_as_none_is_mentioned(limit):
    m = plants()
    m.sell = pyo.Var(bounds=(0, 1e16 if limit == "bound" else None))
    if limit == "row":
        m.most = pyo.Constraint(expr=m.sell <= 1e20)
    m.cost.expr -= m.sell
    message = solved(m).message
    assert "along sell." in message and ("1e+15 or more" in message) == bool(limit)


def test_blocks_that_were_not_solved_are_not_called_feasible(monkeypatch):
    def refuse(*_):
        raise Trouble("HiGHS refused to load a model")

    monkeypatch.setattr(diagnosis, "HighsBackend", refuse)
    assert diagnosis.name_infeasible_part(read(plants()).problem, Clock()).startswith(
        "No values satisfy"
    )


@pytest.mark.parametrize(("opened", "status"), [(1, "unbounded"), (0.5, "infeasible")])
def test_a_ray_in_a_quadratic_block_beside_integers(opened, status):
    m = plants()
    day = m.day[0]
    day.sell = pyo.Var()
    day.least = pyo.Constraint(expr=day.make + day.sell >= 6)
    m.count = pyo.Constraint(expr=2 * m.open[0] + 2 * m.open[1] == 2 * opened)
    m.cost.expr += day.make**2 - day.sell
    assert solved(m).status == status

"""A transformation says why a model has no optimum, as the solver does."""

import pyomo.environ as pyo
import pytest

from tests.methods.test_diagnosis import plants


@pytest.mark.parametrize("name", ["isparse.strengthen", "isparse.benders"])
@pytest.mark.parametrize(
    ("status", "cause"),
    [("infeasible", "day[0].room and day[0].least."), ("unbounded", "along day[0].sell.")],
)
def test_the_report_and_the_warning_give_the_cause(name, status, cause, caplog):
    m = plants()
    day = m.day[0]
    if status == "infeasible":
        day.least = pyo.Constraint(expr=day.make >= 6)
    else:
        day.sell = pyo.Var()
        day.least = pyo.Constraint(expr=day.sell >= day.make)
        m.cost.expr -= day.sell
    pyo.TransformationFactory(name).apply_to(m)
    assert m.isparse.report.status == status and cause in m.isparse.report.message
    assert f"it is {status}." in caplog.text and cause in caplog.text

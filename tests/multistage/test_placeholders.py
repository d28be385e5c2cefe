"""One model for all outcomes of a stage must give what a model for each would."""

import math
from collections import namedtuple

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_isparse import ModelError
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.reading import Reader

NUMBERS = [3.5, 1.0, 0.0, 7.25, 2.0, -1.5, 4.0, 6.0, 0.1, 5.0, 2.5, 3.0, 1.25, 0.7]
Pair = namedtuple("Pair", "name number")


def swallowed(number):
    try:
        return 2.0 if number > 6.5 else 1.0
    except Exception:
        return 1.0


def parameter(m, number):
    m.given = pyo.Param(initialize=number, mutable=True)
    m.rows.add(m.x >= m.given)


#: What a creator does with its number, and whether one model can then serve all outcomes.
USES = {
    "a lower side": (lambda m, v: m.rows.add(m.x >= v), True),
    "an equation": (lambda m, v: m.rows.add(v == m.x - m.had), True),
    "a range": (lambda m, v: m.rows.add((v - 1, m.x + m.has, 2 * abs(v) + 1)), True),
    "a coefficient": (lambda m, v: m.rows.add(v * m.x + m.has / (v + 9) <= 4), True),
    "a bound": (lambda m, v: (m.x.setlb(v), m.whole.setub(v + 2)), True),
    "a cost": (lambda m, v: m.cost.set_value(v * m.x + v**2), True),
    "a Param": (parameter, False),
    "a branch": (lambda m, v: m.rows.add(m.x >= (v if v > 2 else 0)), False),
    "a branch on one value": (lambda m, v: m.rows.add(m.x >= (9 if v == 4 else v)), False),
    "a function": (lambda m, v: m.rows.add(m.x >= math.exp(v)), False),
    "a value": (lambda m, v: m.rows.add(m.x >= pyo.value(v + 1)), False),
    "a fixed variable": (lambda m, v: m.x.fix(v), False),
    "a fixed state": (lambda m, v: m.has.fix(v), False),
    "a key": (lambda m, v: m.rows.add(m.x >= {4.0: 1}.get(v, v)), False),
    "a name": (lambda m, v: m.add_component(f"at_{v}", pyo.Var()), False),
    "a caught error": (lambda m, v: m.rows.add(m.x >= swallowed(v)), False),
    "a type": (lambda m, v: m.rows.add(m.x >= (max(v, 0) if isinstance(v, float) else v)), False),
    "a square": (lambda m, v: (m.whole.fix(1), m.cost.set_value((m.x - v) ** 2)), False),
}
#: Ways to hold the number in the data, and to get it back.
NESTS = [
    (lambda v: v, lambda data: data),
    (lambda v: {"a": [1, (v, "b")], "c": None}, lambda data: data["a"][1][0]),
    (lambda v: np.array([[1.0, v]]), lambda data: 2 * (data / 2)[0, 1]),
    (lambda v: Pair("a", v), lambda data: data.number),
]


def reader(use, get, built):
    def stage(_, data):
        m = pyo.ConcreteModel()
        m.had, m.has, m.x = pyo.Var(), pyo.Var(bounds=(-5, 9)), pyo.Var(bounds=(None, 50))
        m.whole, m.rows = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.ConstraintList()
        m.rows.add(m.has + m.x + m.whole >= m.had)
        m.cost = pyo.Objective(expr=m.x)
        built.append(None)
        use(m, get(data))
        return m

    return Reader(stage, {"had": "has"}, Graph([[(1, 0)]] * 2))


def check(use, put, get, at_once):
    built, data = [], list(map(put, NUMBERS))
    own = reader(use, get, built)
    outcomes = own.read_all(0, data, Clock())
    assert len(built) == 4 if at_once else len(NUMBERS) <= len(built) <= len(NUMBERS) + 1
    for outcome, one in zip(outcomes, data, strict=True):
        alone = own.read(0, one, Clock())[0]
        assert outcome.matches(alone) and outcome.digest == alone.digest
    assert not outcomes[0].matches(outcomes[3])


@pytest.mark.parametrize("name", USES)
def test_each_use_of_a_number(name, caplog):
    use, at_once = USES[name]
    check(use, *NESTS[0], at_once)
    assert not caplog.text


@pytest.mark.parametrize(("put", "get"), NESTS[1:])
def test_each_nest_of_data(put, get):
    check(USES["a lower side"][0], put, get, True)


def test_an_error_in_one_outcome_is_reported_as_usual():
    own = reader(lambda m, v: m.rows.add(m.x >= 1e308 * v * (4 - v)), lambda v: v, [])
    with pytest.raises(ModelError, match=r"In stage 0: Constraint 'rows\[2\]'"):
        own.read_all(0, [0.0] * 12 + [2.0, 4.0], Clock())

import math

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.sources.pyomo.reading import read
from tests.sources.pyomo.support import two_stage


def row(relation):
    return lambda m: m.s[1].add_component("bad", pyo.Constraint(expr=relation(m)))


def component(make):
    return lambda m: m.add_component("bad", make(m))


def cost(term):
    return lambda m: m.cost.set_value(m.cost.expr + term(m))


def odd_domain(m):
    m.even = pyo.RangeSet(0, 8, 2)
    m.x[0].domain = m.even


def derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.bad = DerivativeVar(m.level)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.cost.deactivate(), "no active objective"),
        (component(lambda m: pyo.Objective(expr=m.x[0])), "'cost', 'bad'.*Deactivate"),
        (component(lambda m: pyo.SOSConstraint(var=m.s[0].y, sos=1)), "SOSConstraint 'bad'"),
        (component(lambda m: pyo.LogicalConstraint(expr=m.flag)), "'bad'.*logical_to_linear"),
        (component(lambda m: Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0]])), "bad.*gdp.bigm"),
        (
            component(lambda m: Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))),
            "Complementarity 'bad'",
        ),
        (derivative, "DerivativeVar 'bad"),
        (row(lambda m: m.x[0] * m.s[1].short <= 1), r"'s\[1\].bad' is not known to be convex"),
        (row(lambda m: pyo.exp(m.s[1].short) >= 2), r"'s\[1\].bad' is not.*: exp"),
        (row(lambda m: m.unset * m.x[0] <= 1), r"'s\[1\].bad' uses Param 'unset'"),
        (row(lambda m: m.x[0] <= 2 * m.unset), r"'s\[1\].bad' uses Param 'unset'"),
        (row(lambda m: m.nan * m.x[0] <= 1), r"'s\[1\].bad'.*NaN.*'x\[0\]'"),
        (row(lambda m: math.inf * m.x[0] <= 1), r"'s\[1\].bad'.*infinite"),
        (row(lambda m: m.x[0] <= m.nan), r"'s\[1\].bad'.*NaN"),
        (row(lambda m: m.x[0] >= m.zero + math.inf), r"'s\[1\].bad'.*infinite"),
        (row(lambda m: m.x[0] / m.zero <= 1), r"'s\[1\].bad' cannot be evaluated"),
        (row(lambda m: pyo.inequality(m.x[1], m.x[0], 1)), r"s\[1\].bad.*variable lower bound"),
        (row(lambda m: m.x[0] * m.blank <= 1), "'blank' is fixed at None"),
        (row(lambda m: m.x[0] + m.blank <= 1), "'blank' is fixed at None"),
        (row(lambda m: m.x[0] + m.empty <= 1), "Expression 'empty' is empty"),
        (cost(lambda m: m.unset * m.x[0]), "'cost' uses Param 'unset'"),
        (cost(lambda m: m.nan * m.x[0]), r"'cost'.*NaN.*'x\[0\]'"),
        (cost(lambda m: m.nan), "'cost'.*NaN"),
        (cost(lambda m: pyo.exp(m.nan * m.x[0])), "'cost'.*NaN.*exp"),
        (cost(lambda m: pyo.exp(m.x[0] + m.blank)), "'blank' is fixed at None"),
        (lambda m: m.x[0].fix(math.nan, skip_validation=True), r"'x\[0\]' is fixed at nan"),
        (lambda m: m.x[0].setub(m.nan), r"'x\[0\]' has an upper bound of nan"),
        (lambda m: m.x[0].setlb(m.unset), r"'x\[0\]' uses Param 'unset'"),
        (odd_domain, r"'x\[0\]' has the domain even"),
        (lambda m: setattr(m.x[0], "domain", pyo.Any), r"'x\[0\]' has the domain Any"),
    ],
)
def test_bad_models(spoil, message):
    m = two_stage()
    m.unset = pyo.Param(mutable=True)
    m.nan = pyo.Param(initialize=math.nan, mutable=True)
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.flag = pyo.BooleanVar()
    m.empty = pyo.Expression()
    m.blank = pyo.Var()
    m.blank.fix()
    assert len(read(m).problem.blocks) == 4
    spoil(m)
    with pytest.raises(ModelError, match=message):
        read(m)


def test_deactivated_components_are_not_refused():
    m = two_stage()
    m.sos = pyo.SOSConstraint(var=m.s[0].y, sos=1)
    m.curved = pyo.Constraint(expr=m.x[0] ** 3 <= 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.sos.deactivate()
    m.curved.deactivate()
    assert len(read(m).problem.blocks) == 4


@pytest.mark.parametrize(
    ("model", "message"),
    [(pyo.AbstractModel(), "create_instance"), (pmo.block(), "ConcreteModel"), ("a.lp", "str")],
)
def test_things_that_are_not_concrete_models(model, message):
    with pytest.raises(ModelError, match=message):
        read(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"blocks": m.x}, "'blocks' holds 'x'.*Block"),
        (lambda m: {"blocks": "s"}, "'blocks' holds 's', of type str"),
        (lambda m: {"blocks": []}, "no active block"),
        (lambda m: {"blocks": m}, "the model itself"),
        (lambda m: {"blocks": m.clone().s}, r"'s\[0\]', which is not part of the model"),
        (lambda m: {"blocks": [m.s, m.s[0].inner]}, "inside it"),
        (lambda m: {"first_stage": m.s}, "'first_stage' holds 's'.*Var"),
        (lambda m: {"first_stage": [m.x, 3]}, "holds 3"),
        (lambda m: {"first_stage": m.clone().x}, r"'x\[0\]', which is not part of the model"),
    ],
)
def test_bad_options(options, message):
    m = two_stage()
    m.s[0].inner = pyo.Block()
    with pytest.raises(OptionError, match=message):
        read(m, **options(m))

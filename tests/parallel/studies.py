"""Small scenario creators, and their optima from an extensive form that HiGHS solves directly."""

import itertools
import random
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

from tests.versions import need_highs_for


def names(count):
    return [f"s{k}" for k in range(count)]


def attach(model, variables, probability="uniform", **node):
    model._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(variables), **node)]
    if probability is not None:
        model._mpisppy_probability = probability
    return model


def depots(name, kind="plain", rent=1.0):
    """Open depots, then ship. Each `kind` bends the convention or the model in one way."""
    k = int(name[1:])
    draw, sites, shops = random.Random(k), range(5), range(4)
    demand = [draw.randint(2, 9) for _ in shops]
    m = pyo.ConcreteModel(name)
    sized = kind in ("inexact", "continuous", "quadratic")
    m.x = pyo.Var(sites, domain=pyo.UnitInterval if sized else pyo.Binary)
    whole = kind in ("integer", "inexact")
    m.y = pyo.Var(sites, shops, domain=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 4)
    m.serve = pyo.Constraint(shops, rule=lambda m, j: sum(m.y[:, j]) >= demand[j])
    m.limit = pyo.Constraint(sites, rule=lambda m, i: sum(m.y[i, :]) <= (10.5 + i) * m.x[i])
    cost = 7 + k + sum(rent * (20 + 3 * i + k % 2) * m.x[i] for i in sites)
    cost += sum((1 + (3 * i + 5 * j) % 7) * m.y[i, j] for i in sites for j in shops)
    shared, node = list(m.x.values()), {}
    probability = {"weighted": 1 + k, "unlikely": k, "unstated": None}.get(kind, "uniform")
    if kind == "reordered":
        shared.reverse()
    elif kind == "crossed_over" and k % 2:
        shared = shared[1:] + shared[:1]
    elif kind == "fixed":
        m.x[k % 2].fix(k % 2)
    elif kind == "own_rows" and k == 1:
        m.extra = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
        m.x[4].setlb(1)
    elif kind == "unused":
        m.z = pyo.Var(bounds=(0, 9 - k))
        shared.append(m.z)
        cost -= m.z if k == 0 else 0
    elif kind == "listed_twice":
        shared.append(m.x[k % 2])
    elif kind in ("supplement", "surrogate"):
        m.z = pyo.Var(bounds=(k, 20))
        cost += m.z
        node = {"nonant_ef_suppl_vardata_list": [m.z]}
        if kind == "surrogate":
            shared, node = [m.z, *shared], {"surrogate_vardatas": [m.z]}
    elif kind == "first_only" and k != 1:
        m.serve.deactivate(), m.limit.deactivate(), m.y.fix(0)
    elif kind == "quadratic":
        cost += m.y[0, 0] ** 2 + 30 * (m.x[1] - 0.1 * k) ** 2
    elif kind == "infeasible" and k == 1:
        m.more = pyo.Constraint(expr=sum(m.y.values()) >= 1000)
    elif kind == "torn":
        m.side = pyo.Constraint(expr=m.y[0, 0] >= 1 if k else m.x[0] + m.y[1, 1] <= 0)
    elif kind == "crossed_bounds" and k == 1:
        m.y[0, 0].bounds = 2, 1
    elif kind == "unbounded" and k == 1:
        m.free = pyo.Var(bounds=(0, None))
        cost -= m.free
    sense = pyo.maximize if kind == "maximise" else pyo.minimize
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return attach(m, shared, probability, **node)


FEASIBLE = (
    *("plain", "weighted", "unlikely", "unstated", "maximise", "reordered", "crossed_over"),
    *("fixed", "own_rows", "unused", "listed_twice", "supplement", "surrogate", "first_only"),
    *("integer", "inexact", "continuous", "quadratic"),
)


def shares(name):
    """A ratio in the shared binaries, which are listed backwards, and in one private binary."""
    k = int(name[1:])
    m = pyo.ConcreteModel(name)
    m.x, m.own = pyo.Var(range(4), domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.x.values()) + m.own <= 3)
    m.cost = pyo.Objective(expr=_share(k, list(m.x.values()), m.own), sense=pyo.maximize)
    return attach(m, reversed(list(m.x.values())))


def _share(k, x, own):
    weights = [1 + (i + 2 * k) % 4 for i in range(4)]
    sales = sum((2 + i) * weights[i] * x[i] for i in range(4)) + 3 * k * own
    return sales / (6 + sum(weights[i] * x[i] for i in range(4)) + own)


def best_shares(count):
    return max(
        sum(max(_share(k, x, own) for own in (0, 1) if sum(x) + own <= 3) for k in range(count))
        / count
        for x in itertools.product((0, 1), repeat=4)
        if sum(x) <= 3
    )


def weights(models):
    given = [getattr(model, "_mpisppy_probability", "uniform") for model in models]
    given = [1 if weight == "uniform" else weight for weight in given]
    return [weight / sum(given) for weight in given]


def tied(model):
    node = model._mpisppy_node_list[0]
    listed = node.nonant_vardata_list + getattr(node, "nonant_ef_suppl_vardata_list", [])
    return [v for v in listed if all(v is not s for s in getattr(node, "surrogate_vardatas", []))]


def pairs(first, other):
    """The variables that must agree: by name where both list the same names, else by position."""
    lists = [tied(first), tied(other)]
    names = [sorted(variable.local_name for variable in listed) for listed in lists]
    if names[0] == names[1]:
        lists = [sorted(listed, key=lambda variable: variable.local_name) for listed in lists]
    return list(zip(*lists, strict=True))


def extensive_form(creator, count, **keywords):
    models = [creator(name, **keywords) for name in names(count)]
    whole = pyo.ConcreteModel()
    whole.ties = pyo.ConstraintList()
    for name, model in zip(names(count), models, strict=True):
        whole.add_component(name, model)
        model.cost.deactivate()
    for model in models[1:]:
        for one, other in pairs(models[0], model):
            whole.ties.add(one == other)
    total = sum(w * model.cost.expr for w, model in zip(weights(models), models, strict=True))
    whole.cost = pyo.Objective(expr=total, sense=models[0].cost.sense)
    return whole


def optimum(model):
    need_highs_for(model)
    results = pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    assert pyo.check_optimal_termination(results)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def check_solution(result, count):
    """The scenarios' solutions are feasible, share the first stage, and give the objective."""
    models = [result.scenario(name) for name in names(count)]
    for model in models:
        for row in model.component_data_objects(pyo.Constraint, active=True):
            assert min(row.lslack(), row.uslack()) >= -1e-6
        for one, other in pairs(models[0], model):
            assert one.value == pytest.approx(other.value, abs=1e-7)
    assert result.first_stage == pytest.approx({v.name: v.value for v in tied(models[0])}, abs=1e-7)
    costs = [pyo.value(model.cost) for model in models]
    expected = sum(w * cost for w, cost in zip(weights(models), costs, strict=True))
    assert result.objective == pytest.approx(expected, rel=1e-6)


def alike(_):
    """Every scenario is the same, so that they merge."""
    return depots("s0")

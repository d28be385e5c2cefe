"""Objectives that are sums of nonlinear terms in binaries, against brute force."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_isparse

TERMS = [
    lambda a, x: (a[0] * x[0] + a[1] * x[1]) / (1 + x[0] + 2 * x[2] + x[3]),
    lambda a, x: a[0] * x[0] * x[1] * (1 - x[2]),
    lambda a, x: pyo.exp(sum(w * v for w, v in zip(a, x, strict=True)) / 3),
    lambda a, x: a[0] * pyo.log(1 + sum(x)),
    lambda a, x: a[0] * (x[0] + x[1] + x[2] - 2 * x[3]) ** 3,
]


def cube(size, least=0, most=None):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), domain=pyo.Binary)
    model.count = pyo.Constraint(expr=(least, sum(model.x.values()), most))
    return model


def brute_force(model):
    values = []
    for point in itertools.product((0, 1), repeat=len(model.x)):
        model.x.set_values(dict(enumerate(point)))
        if model.count.slack() >= 0:
            values.append(pyo.value(model.goal))
    return max(values) if model.goal.sense == pyo.maximize else min(values)


@pytest.mark.parametrize("seed", range(10))
def test_the_global_optimum(seed):
    rng = np.random.default_rng(seed)
    model = cube(9, 2, 5)
    total = sum(
        TERMS[k % 5](rng.normal(size=4).tolist(), [model.x[j] for j in rng.permutation(9)[:4]])
        for k in range(12)
    )
    model.goal = pyo.Objective(expr=total, sense=(pyo.minimize, pyo.maximize)[seed % 2])
    pyo.SolverFactory("isparse").solve(model, rel_gap=0)
    assert pyo.value(model.goal) == pytest.approx(brute_force(model))


def with_ratio(least):
    model = cube(3, least)
    x = model.x
    model.goal = pyo.Objective(expr=(5 * x[0] + 2 * x[1]) / (x[0] + x[1]) + pyo.exp(x[1] + x[2]))
    return model


def test_a_term_may_be_undefined_at_infeasible_points():
    model = with_ratio(least=2)
    pyo.SolverFactory("isparse").solve(model)
    assert pyo.value(model.goal) == pytest.approx(brute_force(model))


def test_a_term_undefined_at_a_feasible_point_is_refused():
    model = with_ratio(least=1)
    with pytest.raises(pyomo_isparse.ModelError, match=r"x\[0\].*undefined"):
        pyo.SolverFactory("isparse").solve(model)
    assert model.x[0].value is None


def test_tables_beyond_the_memory_limit_are_refused():
    model = cube(16)
    model.goal = pyo.Objective(expr=pyo.sqrt(sum(model.x.values())))
    with pytest.raises(pyomo_isparse.ModelError, match="Raise table_memory"):
        pyo.SolverFactory("isparse").solve(model, table_memory=0.1)

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.repn import generate_standard_repn

from pyomo_isparse.sources.pyomo.reading import read_constraints
from tests.sources.pyomo.support import names


def ingredients():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3))
    model.z = pyo.Var()
    model.f = pyo.Var(initialize=1.5)
    model.f.fix()
    model.p = pyo.Param(range(3), initialize={0: 0, 1: 1, 2: -2.5}, mutable=True)
    model.q = pyo.Param(initialize=4)
    model.named = pyo.Expression(pyo.Any)
    return model


def nonzero(random, m):
    options = [2, -0.5, np.float64(3), np.int32(-2), m.p[2], m.q, m.f]
    options += [m.p[2] ** 2, pyo.exp(m.p[1]), m.f * m.p[2], pyo.sqrt(m.f + 1), 1 / m.f, m.f**2]
    options += [pyo.Expr_if(m.f >= 1, m.f, m.z), pyo.exp(m.p[0] * m.z) + m.z ** m.p[0]]
    return random.choice(options)


def number(random, m):
    return random.choice([0, m.p[0], m.f - 1.5, *(nonzero(random, m) for _ in range(9))])


def linear(random, m, depth):
    if depth == 0:
        return random.choice([*m.x.values(), m.z, m.f])

    def inner():
        return linear(random, m, random.randrange(depth))

    def named():
        expression, key = inner(), len(m.named)
        m.named[key] = expression
        return m.named[key]

    shapes = [
        lambda: inner() + inner(),
        lambda: inner() - inner(),
        lambda: inner() + number(random, m),
        lambda: number(random, m) - inner(),
        lambda: sum(inner() for _ in range(3)),
        lambda: -inner(),
        lambda: number(random, m) * inner(),
        lambda: inner() * number(random, m),
        lambda: inner() / nonzero(random, m),
        lambda: inner() ** m.p[1],
        lambda: (m.p[0] * m.x[0]) * inner() + inner(),
        lambda: pyo.Expr_if(m.f >= random.choice([1, 2]), inner(), inner()),
        lambda: LinearExpression(constant=1, linear_coefs=[m.p[2], 3], linear_vars=[m.z, m.x[1]]),
        named,
    ]
    return random.choice(shapes)()


@settings(max_examples=250, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_rows_agree_with_pyomo(random):
    m = ingredients()
    left, right = linear(random, m, 4) + m.z, linear(random, m, 2)
    relations = [
        left <= right,
        left == right,
        left >= number(random, m),
        left == number(random, m),
        (m.p[2], left, m.q),
        (None, left, 3),
        pyo.inequality(m.f, left, 7),
    ]
    m.row = pyo.Constraint(expr=random.choice(relations))
    free = [*m.x.values(), m.z]
    program, variables = read_constraints(m, free)
    assert names(variables) == names(free)

    for variable in free:
        variable.value = 0
    shift, expected = pyo.value(m.row.body), np.zeros(4)
    for position, variable in enumerate(free):
        variable.value = 1
        expected[position] = pyo.value(m.row.body) - shift
        variable.value = 0
    # Pyomo's own walker leaves a choice on fixed variables unresolved.
    form = generate_standard_repn(m.row.body)
    if form.is_linear():
        terms = dict(zip(names(form.linear_vars), form.linear_coefs, strict=True))
        assert np.allclose([terms.get(name, 0) for name in names(free)], expected, atol=1e-4)
    lower = -np.inf if m.row.lb is None else m.row.lb - shift
    upper = np.inf if m.row.ub is None else m.row.ub - shift
    if not program.matrix.shape[0]:
        assert np.allclose(expected, 0) and lower - 1e-6 <= 0 <= upper + 1e-6
        return
    found = [*program.matrix.toarray()[0], program.row_lower[0], program.row_upper[0]]
    assert np.allclose(found, [*expected, lower, upper], atol=1e-6) or np.allclose(
        found, [*-expected, -upper, -lower], atol=1e-6
    )


def test_a_very_deep_expression():
    m = ingredients()
    expression = m.z
    for _ in range(5000):
        expression = (expression + m.x[0]) * m.p[1]
    m.row = pyo.Constraint(expr=expression <= 1)
    assert read_constraints(m)[0].matrix.toarray().tolist() == [[5000, 1]]


def test_products_that_cancel_are_linear():
    m = ingredients()
    m.row = pyo.Constraint(expr=(m.z + 1) * (m.x[0] + 2) - m.z * m.x[0] <= 5)
    program, _ = read_constraints(m)
    assert program.matrix.toarray().tolist() == [[1, 2]]
    assert program.row_upper.tolist() == [3]


def test_sums_that_share_their_list_of_terms():
    m = ingredients()
    shorter = m.x[0] + m.x[1]
    m.longer = pyo.Constraint(expr=shorter + m.x[2] <= 1)
    m.shorter = pyo.Constraint(expr=shorter <= 1)
    assert read_constraints(m)[0].matrix.toarray().tolist() == [[1, 1, 1], [1, 1, 0]]


@pytest.mark.parametrize(("count", "length"), [(20000, 1), (150, 1000)])
def test_rows_across_batches(count, length):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(length))
    total = sum(m.x.values())
    m.rows = pyo.Constraint(range(count), rule=lambda m, i: total + i * m.x[0] <= i)
    program, _ = read_constraints(m)
    assert np.array_equal(program.matrix.sum(axis=1), length + np.arange(count))
    assert np.array_equal(program.row_upper, np.arange(count))

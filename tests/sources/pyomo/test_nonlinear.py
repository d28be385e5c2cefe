import copy
import itertools
import math
import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression

from benchmarks import catalog
from pyomo_isparse.core.problem import MAX_SUPPORT, Solution
from pyomo_isparse.errors import ModelError
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.sources.pyomo.reading import read
from tests.sources.pyomo.support import (
    assert_terms_add_up,
    first_stage,
    flattened,
    names,
    two_stage,
)


def cube(size):
    return np.array(list(itertools.product([0.0, 1.0], repeat=size)))


def users_function(a, mode, b):
    return math.log(a + 1) + b if mode == "log" else math.log(a)


def binaries(objective, size=4, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), domain=pyo.Binary)
    m.p = pyo.Param(initialize=2.5, mutable=True)
    m.fixed = pyo.Var(initialize=0.5)
    m.fixed.fix()
    m.f = pyo.ExternalFunction(users_function)
    m.named = pyo.Expression(expr=pyo.exp(m.x[0] - m.x[1]) + m.x[2])
    m.cost = pyo.Objective(expr=objective(m, m.x), sense=sense)
    return m


def check_at_random_points(reading, count=5):
    rng = np.random.default_rng(0)
    for _ in range(count):
        for variable in reading.objective.model().component_data_objects(pyo.Var):
            if not variable.fixed:
                variable.value = int(rng.integers(2)) if variable.is_integer() else rng.random()
        assert_terms_add_up(reading)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "objective",
    [
        lambda m, x: sum((i + 1) * x[i] / (1 + 2 * x[0] + x[1] + m.p * x[3]) for i in x),
        lambda m, x: x[0] * x[1] * (1 - x[2]) - 3 * x[3] ** 2 + 7,
        lambda m, x: -m.p * (m.named + 2 * (x[1] * x[3] - m.named / 4)),
        lambda m, x: pyo.log(1 + m.named) * pyo.sqrt(x[3] + m.fixed) + abs(x[0] - 2 * x[1]),
        lambda m, x: 2 ** (x[0] + x[1]) + (x[2] + 1) ** (x[3] - m.p) + (x[0] + x[2]) ** 1.5,
        lambda m, x: pyo.atan(x[0] + x[1]) + pyo.cosh(x[2]) + pyo.floor(1.5 * x[3] + x[0]),
        lambda m, x: pyo.Expr_if(x[0] + x[1] >= 1, x[2], 5 - x[3]),
        lambda m, x: pyo.Expr_if(x[0] < x[1], 1, 2) + pyo.Expr_if(x[2] == x[3], m.named, 0),
        lambda m, x: pyo.Expr_if(pyo.inequality(1, sum(x.values()), 2), 3, x[0]),
        lambda m, x: MaxExpression((x[0], 2 * x[1] - x[2], 0.5)),
        lambda m, x: 2 * m.f(x[0] + 2 * x[1], "log", x[2] * x[3]) + m.f(m.fixed, "log", x[0]),
        lambda m, x: pyo.exp(x[0] - x[0]) + pyo.exp(0 * x[1] + x[2]) + 0 * pyo.exp(x[3]),
    ],
)
def test_functions_agree_with_pyomo_on_the_whole_cube(objective, sense):
    model = binaries(objective, sense=sense)
    reading = read(model)
    problem = reading.problem
    points = cube(len(reading.first_variables))
    values = problem.offset + points @ problem.first.cost
    for block in problem.blocks:
        values += block.function(points[:, block.linking])
    for point, value in zip(points, values, strict=True):
        load_values(reading.assignments(Solution(point, [np.zeros(0)] * len(problem.blocks))))
        assert problem.sense * value == pytest.approx(pyo.value(model.cost))
        assert_terms_add_up(reading)


def test_terms_on_one_set_of_variables_are_one_block():
    model = binaries(lambda m, x: m.named + x[0] * x[1] + x[2] * x[3])
    assert names(read(model).problem.blocks) == [
        "exp(x[0] - x[1]) in 'named' (and 1 more in the same variables)",
        "x[2]*x[3]",
    ]


@pytest.mark.parametrize(
    ("objective", "defined"),
    [
        (lambda m, x: x[0] / (x[0] + x[1]), [0, 1, 1, 1]),
        (lambda m, x: pyo.exp(-1 / (x[0] + x[1])), [0, 1, 1, 1]),
        (lambda m, x: pyo.sqrt(x[0] - x[1]), [1, 0, 1, 1]),
        (lambda m, x: m.f(x[0], "raw", x[1]), [0, 0, 1, 1]),
        (lambda m, x: pyo.Expr_if(x[0] >= 1, x[1] / x[0], 0), [1, 1, 1, 1]),
        (lambda m, x: pyo.Expr_if(x[1] / x[0] >= 1, 1, 0), [0, 0, 1, 1]),
    ],
)
def test_undefined_points(objective, defined):
    (block,) = read(binaries(objective)).problem.blocks
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isfinite(block.function(cube(2))).tolist() == defined


def test_a_failing_function_is_named():
    model = binaries(lambda m, x: 0)
    model.g = pyo.ExternalFunction(lambda a: {0: 1}[a])
    model.cost.set_value(model.g(model.x[0]))
    with pytest.raises(ModelError, match=r"g\(x\[0\].*KeyError"):
        read(model).problem.blocks[0].function(cube(1))


def test_many_points_and_copies_of_the_function():
    def objective(m, x):
        inside = pyo.inequality(3, sum(x.values()), 9)
        return pyo.Expr_if(inside, x[0], 2) / (1 + sum(i * x[i] for i in x))

    function = read(binaries(objective, size=15)).problem.blocks[0].function
    points = cube(15)
    inside = (points.sum(axis=1) >= 3) & (points.sum(axis=1) <= 9)
    expected = np.where(inside, points[:, 0], 2) / (1 + points @ np.arange(15))
    for twin in (function, copy.deepcopy(function), pickle.loads(pickle.dumps(function))):
        assert np.allclose(twin(points), expected)


def test_a_wide_quadratic_is_split_into_products():
    size = MAX_SUPPORT + 2
    model = binaries(
        lambda m, x: (sum((i + 1) * x[i] for i in x) - 9) ** 2 - x[0] * sum(x.values()), size
    )
    reading = read(model)
    assert [len(b.linking) for b in reading.problem.blocks] == [2] * math.comb(size, 2)
    check_at_random_points(reading)


def test_functions_beside_linear_blocks_and_copies():
    model = two_stage()
    model.twin = pyo.Var(range(2))
    model.ties = pyo.Constraint(range(2), rule=lambda m, i: m.twin[i] == m.x[i])
    model.cost.set_value(model.cost.expr + pyo.exp(model.twin[0] + model.x[0] - 3 * model.twin[1]))
    *linear, block = read(model).problem.blocks
    assert len(linear) == 4
    assert np.allclose(block.function(cube(2)), np.exp(cube(2) @ [2, -3]))
    model.x[1].fix(1)
    problem = read(model).problem
    assert problem.first.lower[problem.blocks[-1].linking].tolist() == [0, 1]


def with_cost(term, sense=pyo.minimize, domain=pyo.Reals):
    model = two_stage(3, domain)
    model.size = pyo.Var(bounds=(0, 4))
    for block in model.s.values():
        block.room = pyo.Constraint(expr=block.y[0] <= model.size)
    total = model.cost.expr + sum(term(model, b) for b in model.s.values())
    model.cost.set_value(int(sense) * total)
    model.cost.sense = sense
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("term", "blocks"),
    [
        (lambda m, b: 2 * b.y[0] ** 2 + 3 * b.short * b.short, 3),
        (lambda m, b: (b.y[0] - 2 * b.y[1] + 3) ** 2, 3),
        (lambda m, b: b.y[0] ** 2 - 2 * b.y[0] * b.y[1] + b.y[1] ** 2, 3),
        (lambda m, b: 1e-9 * (b.y[0] + 1) * (b.y[0] - 4), 3),
        (lambda m, b: (b.y[0] - m.size) ** 2 + (b.y[1] - 3 * m.x[1]) ** 2, 3),
        (lambda m, b: m.size**2, 4),
        (lambda m, b: b.y[0] ** 2 - 2 * b.y[0] * m.x[0] + m.x[0] ** 2, 4),
    ],
)
def test_convex_quadratics(term, blocks, sense):
    reading = read(with_cost(term, sense))
    assert len(reading.problem.blocks) == blocks
    assert reading.problem.first.hessian is None
    for block in reading.problem.blocks:
        if block.program.hessian is not None:
            hessian = block.program.hessian.toarray()
            assert np.array_equal(hessian, hessian.T)
            assert np.linalg.eigvalsh(hessian).min() > -1e-12
    check_at_random_points(reading)


def test_private_copies_are_tied_and_never_loaded():
    model = with_cost(lambda m, b: (b.short - m.size) ** 2)
    reading = read(model)
    block = reading.problem.blocks[0]
    assert names(reading.block_variables(0))[-1] == "size"
    assert block.program.matrix.toarray()[-1].tolist() == [0, 0, 0, 0, 1]
    assert block.technology.toarray()[-1].tolist() == [0, 0, 0, -1]
    assert block.program.row_lower[-1] == block.program.row_upper[-1] == 0
    load_values(reading.assignments(Solution(np.array([0, 0, 0, 2.0]), [np.ones(5)] * 3)))
    assert model.size.value == 2


def test_a_product_connects_blocks():
    model = two_stage(6)
    model.cost.set_value(model.cost.expr + (model.s[0].short - model.s[1].short) ** 2)
    for shape in (model, flattened(model)):
        reading = read(shape)
        assert len(reading.problem.blocks) == 5
        check_at_random_points(reading)


@pytest.mark.parametrize(("name", "blocks"), [("quadratic-4-6-s1", 6), ("ratios-30-8-6-0.2-s1", 8)])
def test_families(name, blocks):
    reading = read(catalog.build(name))
    assert len(reading.problem.blocks) == blocks and first_stage(reading) == {"x"}
    check_at_random_points(reading, 1)


def test_a_quadratic_without_structure_is_one_block():
    model = pyo.ConcreteModel()
    model.y = pyo.Var(range(3))
    model.row = pyo.Constraint(expr=sum(model.y.values()) == 1)
    model.cost = pyo.Objective(expr=sum(y**2 for y in model.y.values()))
    reading = read(model)
    assert len(reading.problem.blocks) == 1
    check_at_random_points(reading, 1)


@pytest.mark.parametrize("seed", range(30))
def test_convexity_agrees_with_the_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(rng.integers(1, 8), 6))
    hessian = factor.T @ factor - rng.choice([0, 1e-5, 0.1]) * np.eye(6)
    convex = np.linalg.eigvalsh(hessian).min() > -1e-10
    scale = 10.0 ** rng.integers(-4, 4, 6)
    model = pyo.ConcreteModel()
    model.y = y = pyo.Var(range(6))
    model.cost = pyo.Objective(
        expr=sum(hessian[i, j] * scale[i] * scale[j] * y[i] * y[j] for i in y for j in y)
    )
    if convex:
        assert len(read(model).problem.blocks) == 1
    else:
        with pytest.raises(ModelError, match="nonconvex"):
            read(model)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda m, b: -(b.short**2), r"nonconvex in 's\[0\].short'"),
        (lambda m, b: b.y[0] * m.x[0], r"nonconvex.*s\[0\].y\[0\]\*x\[0\]"),
        (lambda m, b: b.y[0] ** 2 + 3 * b.y[0] * b.y[1] + b.y[1] ** 2, r"nonconvex.*\*s.*y\[1\]"),
        (lambda m, b: -pyo.exp(m.x[0] + b.short), r"exp.*s\[0\].short\) is convex, where"),
        (lambda m, b: -(b.short**3), "wrong way"),
    ],
)
def test_refused_terms(term, message):
    with pytest.raises(ModelError, match=message):
        read(with_cost(term))


def test_a_term_that_is_too_wide():
    with pytest.raises(ModelError, match=r"sin\(x\[0\].* is not a function that is known"):
        read(binaries(lambda m, x: pyo.sin(sum(x.values())), MAX_SUPPORT + 1))


def test_a_term_that_is_too_deep():
    with pytest.raises(ModelError, match=r"nested too deeply: x\[0\]\*x\[1\]"):
        read(binaries(lambda m, x: math.prod(x.values()), 600))


def test_integers_join_quadratic_blocks_only_on_request():
    model = with_cost(lambda m, b: b.short**2, domain=pyo.Integers)
    assert {block.kind for block in read(model, blocks=model.s).problem.blocks} == {"MIQP"}
    reading = read(model)
    assert not any(block.program.integer.any() for block in reading.problem.blocks)
    check_at_random_points(reading, 1)

"""`pyomo_isparse.tilt`."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_isparse import ModelError, tilt
from tests.cuts.cases import envelope_value


def form(inequality, variables):
    """The coefficients of `variables`, then the right-hand side, of the inequality as <=."""
    repn = generate_standard_repn(inequality.args[0] - inequality.args[1])
    found = {id(v): c for v, c in zip(repn.linear_vars, repn.linear_coefs, strict=True)}
    return np.array([*(found.get(id(v), 0.0) for v in variables), -repn.constant])


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def switched(function, size=1):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), domain=pyo.Binary, initialize=0.5)
    model.z = pyo.Var(range(size), domain=pyo.NonNegativeReals)
    model.theta = pyo.Var()
    model.on = pyo.Constraint(range(size), rule=lambda m, i: m.z[i] <= 4 * m.x[i])
    model.cost = pyo.Constraint(expr=model.theta >= function(*model.z.values()))
    return model


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda z: 3 * z**2, 9.0),
        (lambda z: (z + 1) * (z + 1) - 1, 5.0),
        (lambda z: pyo.exp(z) - 1, np.exp(1.5)),
        (lambda z: z**4, 13.5),
    ],
)
def test_a_gradient_cut_becomes_the_perspective_cut(function, slope):
    """Example 2."""
    model = switched(function)
    x, z, theta = model.x[0], model.z[0], model.theta
    before = printed(model)
    cut = tilt(model, theta >= function(1.5) + slope * (z - 1.5), [x])
    expected = [function(1.5) - 1.5 * slope, slope, -1, 0]
    assert form(cut, [x, z, theta]) == pytest.approx(expected, abs=1e-6)
    assert printed(model) == before
    model.cut = pyo.Constraint(expr=cut)


def test_each_square_of_a_sum_gets_its_own_perspective():
    model = switched(lambda a, b: a**2 + 2 * b**2, size=2)
    cut = model.theta >= 2 * model.z[0] - 1 + 8 * model.z[1] - 8
    variables = [*model.x.values(), *model.z.values(), model.theta]
    once = tilt(model, cut, model.x[0])
    assert form(once, variables) == pytest.approx([-1, 0, 2, 8, -1, 8], abs=1e-5)
    both = tilt(model, cut, model.x)
    assert form(both, variables) == pytest.approx([-1, -8, 2, 8, -1, 0], abs=1e-5)


def test_a_nonconvex_row_gets_no_tangents():
    model = switched(lambda a, b: a * b - a**2, size=2)
    cut = tilt(model, model.theta >= -16, model.x)
    for x, z in itertools.product(itertools.product([0, 1], repeat=2), np.ndindex(5, 5)):
        a, b = np.multiply(x, z)
        *slopes, side = form(cut, [*model.x.values(), model.theta])
        assert np.dot(slopes, [*x, a * b - a * a]) <= side + 1e-9
    assert form(cut, [model.x[0], model.theta]) == pytest.approx([-16, -1, 0])


def test_an_inequality_that_the_relaxation_violates_is_lifted():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), domain=pyo.Binary, initialize=0.5)
    model.weight = pyo.Constraint(expr=5 * x[0] + 5 * x[1] + 5 * x[2] + 12 * x[3] <= 12)
    model.cover = pyo.Constraint(expr=x[0] + x[1] + x[2] <= 2)
    model.cover.deactivate()
    assert form(tilt(model, model.cover, [x[3]]), x.values()) == pytest.approx([1, 1, 1, 2, 2])


@pytest.mark.parametrize("seed", range(12))
def test_random_tilts_are_valid_and_the_most_violated(seed):
    rng = np.random.default_rng(seed)
    upper = np.array([1, 1, 1 + 2 * (seed % 2), 1, 1, 3, 3.0])
    integer = np.arange(7) < 5
    matrix, sides = rng.integers(-3, 6, (4, 7)), rng.uniform(3, 9, 4)
    row, rows = rng.uniform(-1, 3, 7), LinearConstraint(matrix, ub=sides)

    def most(direction, integral, vertex=()):
        box = Bounds([*vertex, *[0] * (7 - len(vertex))], [*vertex, *upper[len(vertex) :]])
        found = milp(
            -direction,
            constraints=rows,
            integrality=integer & integral,
            bounds=box,
            options={"mip_rel_gap": 0},
        )
        return -found.fun if found.success else -np.inf

    model = pyo.ConcreteModel()
    domain = lambda _, j: pyo.Integers if integer[j] else pyo.Reals  # noqa: E731
    model.x = pyo.Var(range(7), domain=domain, bounds=lambda _, j: (0, upper[j]))
    x = list(model.x.values())
    model.rows = pyo.Constraint(range(4), rule=lambda _, i: matrix[i] @ x <= sides[i])
    side, rest = most(row, True) + 1e-6, np.where(np.arange(7) < 3, 0, row)
    vertices = np.array(list(np.ndindex(*(upper[:3].astype(int) + 1))))
    values = np.array([min(most(rest, False, v), side - row[:3] @ v) for v in vertices])
    point = rng.dirichlet(np.ones(np.isfinite(values).sum())) @ vertices[np.isfinite(values)]
    for variable, coordinate in zip(x, point, strict=False):
        variable.set_value(coordinate, skip_validation=True)

    *tilted, new_side = form(tilt(model, row @ x <= side, x[:3]), x)
    assert tilted[3:] == pytest.approx(row[3:])
    assert most(np.array(tilted), True) <= new_side + 1e-5
    best = envelope_value(vertices, -values, point)
    assert np.dot(tilted[:3], point) - new_side == pytest.approx(best, abs=1e-4)


def test_values_that_no_solutions_surround_are_cut_off():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), domain=pyo.Binary, initialize=0.7)
    model.either = pyo.Constraint(expr=2 * x[0] + 2 * x[1] <= 3)
    cut = tilt(model, x[2] <= 1, [x[0], x[1]])
    assert form(cut, x.values()) == pytest.approx([1, 1, 0, 1])


def test_fixed_variables_are_constants_and_an_unbounded_relaxation_changes_nothing():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), domain=pyo.Binary, initialize=1)
    model.y = pyo.Var()
    model.x[1].fix()
    for support in (model.x, [model.x[1]]):
        cut = tilt(model, model.y + 2 * model.x[0] + model.x[1] <= 4, support)
        assert form(cut, [model.y, model.x[0]]) == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (lambda m: (m.theta == 0, m.x), "single <= or >="),
        (lambda m: (pyo.inequality(0, m.theta, 1), m.x), "single <= or >="),
        (lambda m: (True, m.x), "Cannot tilt 'True'"),
        (lambda m: (m.cost, m.x), "not linear"),
        (lambda m: (m.theta >= float("nan"), m.x), "NaN"),
        (lambda m: (m.theta >= 0, []), "empty"),
        (lambda m: (m.theta >= 0, [0]), "not a variable"),
        (lambda m: (m.theta >= 0, m.z), r"'z\[0\]' is in the support, but is not binary"),
        (lambda m: (m.theta >= 0, m.unset), "'unset' is in the support, but has no value"),
        (lambda m: (m.theta >= 0, m.many), "smaller supports"),
        (lambda m: (m.theta >= 0, m.clone().x), "not in this model"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    model = switched(lambda z: z**2)
    model.unset = pyo.Var(domain=pyo.Binary)
    model.many = pyo.Var(range(23), domain=pyo.Binary, initialize=0)
    with pytest.raises(ModelError, match=complaint):
        tilt(model, *arguments(model))


def test_an_infeasible_model_is_refused():
    model = switched(lambda z: z)
    model.impossible = pyo.Constraint(expr=model.z[0] >= 5)
    with pytest.raises(ModelError, match="no feasible point"):
        tilt(model, model.theta >= 0, model.x)

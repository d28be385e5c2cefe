"""Solves of a `Model` that no Pyomo component stands behind."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

from pyomo_isparse.core.model import LazyLabels, Model
from pyomo_isparse.core.problem import Program
from pyomo_isparse.errors import ModelError
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import solve_flat


def small():
    """x1 is a copy of x0, and x3 is in no row."""
    matrix = csr_array(np.array([[1.0, -1, 0, 0], [0, 2, 1, 0], [1, 0, 3, 0]]))
    bounds = np.array([0.0, 0, 0, 2]), np.array([9.0, 1.5, 9, 5])
    sides = np.array([0, -np.inf, -np.inf]), np.array([0.0, 8, 9])
    program = Program(np.array([-3.0, -1, -2, 0]), *bounds, np.zeros(4, bool), matrix, *sides)
    return Model(program, LazyLabels(4, "x{}".format), LazyLabels(3, "r{}".format), 1.0, -1)


def test_values_and_multipliers_are_those_of_the_model_as_given():
    model = small()
    program, dense = model.program, model.program.matrix.toarray()
    bounds = np.column_stack([program.lower, program.upper])
    truth = linprog(program.cost, dense[1:], [8, 9], dense[:1], [0], bounds)
    answer = solve_flat(model, Options(), duals=True, start=np.full(4, np.nan))
    assert answer.report.objective == pytest.approx(-1 - truth.fun)
    assert answer.values == pytest.approx(truth.x)
    assert -answer.duals == pytest.approx([*truth.eqlin.marginals, *truth.ineqlin.marginals])
    assert -answer.reduced_costs == pytest.approx(truth.lower.marginals + truth.upper.marginals)
    assert (program.matrix.toarray() == dense).all()


def test_a_hessian_is_part_of_the_objective_and_must_be_convex():
    model, hessian = small(), csr_array(np.diag([0.0, 0, 2, 0]))
    answer = solve_flat(replace(model, program=replace(model.program, hessian=hessian)), Options())
    assert answer.values == pytest.approx([1.5, 1.5, 1, 2], abs=1e-2)
    with pytest.raises(ModelError, match="nonconvex in 'x2'"):
        solve_flat(replace(model, program=replace(model.program, hessian=-hessian)), Options())


def test_an_unused_column_with_crossed_bounds_is_infeasible():
    model = small()
    model.program.upper[3] = 1
    answer = solve_flat(model, Options())
    assert (answer.report.status, answer.values) == ("infeasible", None)
    assert "x3" in answer.report.message


@pytest.mark.parametrize(("part", "name"), [("cost", "x1"), ("lower", "x1"), ("row_upper", "r1")])
def test_nan_is_refused_by_name(part, name):
    model = small()
    getattr(model.program, part)[1] = np.nan
    with pytest.raises(ModelError, match=f"'{name}'"):
        solve_flat(model, Options())

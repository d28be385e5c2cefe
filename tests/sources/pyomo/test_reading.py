import gc
import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Solution
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.sources.pyomo.reading import read, read_constraints
from tests.sources.pyomo.support import assert_same_problem, names, solve_arrays, two_stage
from tests.versions import need_pyomo


def test_arrays_of_a_small_model():
    model = two_stage(2)
    model.cost.set_value(7 - model.cost.expr)
    model.cost.sense = pyo.maximize
    reading = read(model)
    problem, block = reading.problem, reading.problem.blocks[1]
    assert (problem.sense, problem.offset) == (-1, -7)
    assert problem.first.cost.tolist() == [2, 3, 4]
    assert problem.first.binary.all()
    assert block.name == "s[1]"
    assert block.program.cost.tolist() == [2, 3, 1, 9]
    assert np.array_equal(block.technology.toarray(), -3 * np.eye(4, 3))
    assert block.program.matrix is problem.blocks[0].program.matrix
    assert names(reading.block_variables(1))[-1] == "s[1].short"
    assert names(reading.block_constraints(1))[-1] == "s[1].demand"
    assert_same_problem(model, reading)


def test_changes_between_reads_are_seen():
    model = two_stage()
    model.least = pyo.Param(initialize=0, mutable=True)
    model.s[0].extra = pyo.Constraint(expr=(model.least, model.s[0].short, 8))
    changes = [
        lambda: model.least.set_value(2),
        lambda: model.x[0].fix(0),
        lambda: model.x[0].unfix(),
        lambda: model.s[1].y[0].fix(1),
        lambda: model.s[1].short.setlb(model.least),
        lambda: model.s[2].capacity[1].deactivate(),
        lambda: model.s[3].demand.deactivate(),
        lambda: model.s[0].deactivate(),
    ]
    for change in changes:
        change()
        assert_same_problem(model, read(model))


def test_a_fixed_value_overrides_the_bounds():
    model = two_stage()
    model.x[0].fix(2, skip_validation=True)
    reading = read(model)
    assert names(reading.first_variables) == ["x[1]", "x[2]"]
    assert solve_arrays(reading.problem) is not None
    assert_same_problem(model, reading)


def test_an_integer_fixed_at_a_fraction_is_infeasible():
    model = two_stage()
    model.x[0].fix(0.5, skip_validation=True)
    reading = read(model)
    assert solve_arrays(reading.problem) is None
    assert "'x[0]'" in reading.notes[0]
    assert_same_problem(model, reading)


def test_piecewise_and_transformed_logic():
    model = two_stage()
    block = model.s[0]
    block.short.setub(6)
    block.penalty = pyo.Var(bounds=(0, 9))
    block.curve = pyo.Piecewise(
        block.penalty,
        block.short,
        pw_pts=[0, 2, 6],
        f_rule=[0, 5, 6],
        pw_constr_type="EQ",
        pw_repn="INC",
    )
    model.flag = pyo.BooleanVar(range(2))
    for i, flag in model.flag.items():
        flag.associate_binary_var(model.x[i])
    model.logic = pyo.LogicalConstraint(expr=model.flag[0].implies(~model.flag[1]))
    pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    reading = read(model)
    assert len(reading.problem.blocks) == 4
    assert_same_problem(model, reading)


@pytest.mark.parametrize(
    ("domain", "bounds", "expected"),
    [
        (pyo.Reals, (None, float("inf")), (-np.inf, np.inf, False)),
        (pyo.NonPositiveReals, (-2, 5), (-2, 0, False)),
        (pyo.PercentFraction, None, (0, 1, False)),
        (pyo.PositiveIntegers, None, (1, np.inf, True)),
        (pyo.Integers, (-1.5, 2.5), (-1, 2, True)),
        (pyo.Integers, (1 + 1e-9, 3 - 1e-9), (1, 3, True)),
        (pyo.Integers, (0.2, 0.8), (1, 0, True)),
        (pyo.Boolean, None, (0, 1, True)),
        (pyo.RangeSet(2, 6), (None, np.int64(4)), (2, 4, True)),
        ([0, 1, 2], None, (0, 2, True)),
    ],
)
def test_domains(domain, bounds, expected):
    model = pyo.ConcreteModel()
    model.listed = pyo.Set(initialize=domain) if isinstance(domain, list) else None
    model.v = pyo.Var(domain=model.listed or domain, bounds=bounds)
    program, _ = read_constraints(model, [model.v])
    assert (program.lower[0], program.upper[0], program.integer[0]) == expected


def test_constant_rows_stay_only_if_violated():
    model = two_stage()
    model.x.fix(0)
    model.s[0].holds = pyo.Constraint(expr=pyo.Constraint.Feasible)
    assert read(model).problem.first.matrix.shape[0] == 0
    model.x.fix(1)
    assert read(model).problem.first.row_upper.tolist() == [-1]
    model.x.fix(0)
    need_pyomo("6.9.3", "to hold a row that is always infeasible")
    model.s[0].fails = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    assert solve_arrays(read(model).problem) is None


def test_references_are_read_once():
    model = two_stage()
    before = read(model).problem
    model.all_y = pyo.Reference(model.s[:].y[:])
    model.all_demand = pyo.Reference(model.s[:].demand)
    model.alias = pyo.Reference(model.s[:])
    model.s[0].x = pyo.Reference(model.x)
    reading = read(model)
    assert [b.program.matrix.shape for b in reading.problem.blocks] == [
        b.program.matrix.shape for b in before.blocks
    ]
    assert_same_problem(model, reading)


def test_variables_on_a_deactivated_block_or_another_model():
    model, other = two_stage(), pyo.ConcreteModel()
    other.w = pyo.Var(bounds=(0, 1))
    model.off = pyo.Block()
    model.off.v = pyo.Var(bounds=(0, 1))
    model.off.never = pyo.Constraint(expr=model.off.v >= 5)
    model.off.deactivate()
    model.s[2].demand.set_value(model.s[2].short + model.off.v + other.w >= 4)
    assert_same_problem(model, read(model))
    assert model.off.v.value == other.w.value == 1


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
def test_transformed_disjunctions(method):
    model = two_stage()
    for block in model.s.values():
        block.either = Disjunction(expr=[[block.y[0] <= 0], [block.y[0] >= 2.5, block.y[1] <= 1]])
    pyo.TransformationFactory(method).apply_to(model)
    reading = read(model)
    assert [block.name for block in reading.problem.blocks] == names(model.s.values())
    assert_same_problem(model, reading)


def test_loading(caplog):
    model = two_stage(2)
    model.unused = pyo.Var(initialize=4)
    model.idle = pyo.Var()
    model.cost.set_value(model.cost.expr + 0 * model.idle)
    reading = read(model)
    assert model.x[0].value is None
    recourse = [np.array([-1e-12, 1.5, 0, 0])] * 2
    with caplog.at_level(logging.WARNING):
        load_values(
            reading.assignments(Solution(np.array([1 - 1e-9, -1e-9, 1 + 1e-9, 0]), recourse))
        )
    assert not caplog.records
    assert [repr(x.value) for x in model.x.values()] == ["1.0", "0.0", "1.0"]
    assert (model.s[0].y[0].value, model.idle.value, model.unused.value) == (0, 0, 4)
    assert model.unused.stale and not model.x[0].stale and not model.s[1].short.stale


def test_start():
    model = two_stage()
    model.x[1].value = 1
    assert np.array_equal(read(model).start(), [np.nan, 1, np.nan], equal_nan=True)


def test_a_model_without_variables():
    model = pyo.ConcreteModel()
    model.cost = pyo.Objective(expr=3)
    reading = read(model)
    assert (reading.problem.offset, reading.problem.blocks) == (3, [])
    assert list(reading.assignments(Solution(np.zeros(0), []))) == []


def test_the_clock_stops_a_read():
    with pytest.raises(Stopped):
        read(two_stage(), clock=Clock(0))
    assert gc.isenabled()


def test_read_constraints_ignores_objectives():
    model = two_stage(1)
    model.extra = pyo.Var(bounds=(1, 2))
    model.only_in_objective = pyo.Var()
    model.second = pyo.Objective(expr=pyo.exp(model.only_in_objective))
    model.tie = pyo.Constraint(expr=model.x[1] == model.x[2])
    model.x[0].fix(1)
    program, variables = read_constraints(model, [model.extra])
    assert names(variables)[:3] == ["x[1]", "x[2]", "extra"]
    assert program.matrix.shape == (6, 7)
    assert not program.cost.any()

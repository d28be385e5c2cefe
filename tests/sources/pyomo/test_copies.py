import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pyomo.environ as pyo
import pytest

from pyomo_isparse.sources.pyomo.reading import read
from tests.sources.pyomo.support import (
    add_first_stage,
    add_recourse,
    assert_same_problem,
    flattened,
    solve_arrays,
)


def with_copies(scenarios=4):
    model = pyo.ConcreteModel()
    model.s = pyo.Block(range(scenarios))
    cost = sum(add_first_stage(b) + add_recourse(b, b.x, k) for k, b in model.s.items())
    model.same = pyo.Constraint(
        range(1, scenarios), range(3), rule=lambda m, k, i: m.s[k].x[i] == m.s[k - 1].x[i]
    )
    model.cost = pyo.Objective(expr=cost / scenarios)
    return model


@pytest.mark.parametrize("shape", [lambda model: model, flattened])
def test_copies_become_one_first_stage(shape):
    model = shape(with_copies())
    reading = read(model)
    assert len(reading.problem.blocks) == 4
    assert reading.problem.first.cost.tolist() == [2, 3, 4]
    assert reading.problem.first.matrix.shape == (1, 3)
    assert reading.notes == ["Merged 9 variables into others that they equal."]
    assert_same_problem(model, reading)


def test_domains_are_intersected():
    model = with_copies()
    model.s[0].x.domain = pyo.Reals
    model.s[0].x[1].setub(0.5)
    model.s[3].x[2].setlb(1)
    reading = read(model)
    first = reading.problem.first
    assert first.integer.all()
    assert (first.lower.tolist(), first.upper.tolist()) == ([0, 0, 1], [1, 0, 1])
    assert_same_problem(model, reading)


def test_a_fixed_copy_fixes_all():
    model = with_copies()
    model.s[2].x[1].fix(1)
    reading = read(model)
    assert len(reading.first_variables) == 2
    assert_same_problem(model, reading)
    assert list(model.s[:].x[1].value) == [1] * 4
    assert not model.s[0].x[1].fixed


@pytest.mark.parametrize("values", [(1, 0), (0.5,), (2,), (1, 1, 1, 0)])
def test_contradictory_copies_are_infeasible(values):
    model = with_copies()
    for k, value in enumerate(values):
        model.s[k].x[0].fix(value, skip_validation=True)
    assert solve_arrays(read(model).problem) is None


def test_start_takes_the_value_of_any_copy():
    model = with_copies()
    model.s[2].x.set_values({0: 1, 1: 0, 2: 1})
    assert read(model).start().tolist() == [1, 0, 1]


def check_mpisppy():
    from mpisppy.utils import sputils

    def create(name):
        scenario = pyo.ConcreteModel()
        cost = add_first_stage(scenario)
        scenario.cost = pyo.Objective(expr=cost + add_recourse(scenario, scenario.x, int(name[1:])))
        sputils.attach_root_node(scenario, cost, [scenario.x])
        scenario._mpisppy_probability = 1 / count
        return scenario

    for count in (1, 2, 5):
        scenarios = [f"s{k}" for k in range(count)]
        model = sputils.create_EF(scenarios, create, suppress_warnings=True)
        reading = read(model)
        assert len(reading.problem.blocks) == count
        assert count == 1 or [block.name for block in reading.problem.blocks] == scenarios
        assert reading.problem.first.matrix.shape == (1, 3)
        assert_same_problem(model, reading)


@pytest.mark.skipif(find_spec("mpisppy") is None, reason="mpi-sppy is not installed")
def test_the_extensive_form_of_mpisppy():
    # In a process of its own, since importing mpi-sppy initialises MPI.
    command = [sys.executable, "-c", f"import {__name__} as tests; tests.check_mpisppy()"]
    root = Path(__file__).parents[3]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr

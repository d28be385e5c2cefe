"""Independent checks that a reading is the same problem as its model."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_isparse.core.problem import FunctionBlock, Solution
from pyomo_isparse.plugins.solver.results import load_values


def solve_arrays(problem):
    """The solution and the user's objective of a linear problem, or None if it is infeasible."""
    programs = [problem.first, *(block.program for block in problem.blocks)]
    matrix = sparse.block_diag([program.matrix for program in programs]).toarray()
    row = problem.first.matrix.shape[0]
    for block in problem.blocks:
        height = block.technology.shape[0]
        matrix[row : row + height, block.linking] = block.technology.toarray()
        row += height

    def joined(name):
        return np.concatenate([getattr(program, name) for program in programs])

    # One idle column, since `milp` takes no empty problem.
    result = milp(
        np.append(joined("cost"), 0),
        integrality=np.append(joined("integer"), 0),
        bounds=Bounds(np.append(joined("lower"), 0), np.append(joined("upper"), 0)),
        constraints=LinearConstraint(
            np.pad(matrix, ((0, 0), (0, 1))), joined("row_lower"), joined("row_upper")
        ),
        options={"mip_rel_gap": 0, "presolve": False},
    )
    if result.status == 2:
        return None
    assert result.status == 0, result.message
    first, *recourse, _ = np.split(result.x, np.cumsum([len(p.cost) for p in programs]))
    return Solution(first, recourse), problem.sense * (problem.offset + result.fun)


def pyomo_optimum(model):
    """The optimum by Pyomo's own HiGHS interface, or None if the model is infeasible."""
    highs = Highs()
    highs.config.load_solution, highs.config.mip_gap = False, 0
    highs.highs_options = {"presolve": "off"}
    results = highs.solve(model)
    if results.termination_condition.name == "optimal":
        return results.best_feasible_objective
    assert "nfeasible" in results.termination_condition.name
    return None


def assert_same_problem(model, reading):
    """The arrays have the model's optimum, and their solution is feasible once loaded."""
    expected, found = pyomo_optimum(model), solve_arrays(reading.problem)
    if expected is None:
        assert found is None
        return
    solution, objective = found
    assert objective == pytest.approx(expected, rel=1e-6, abs=1e-5)
    load_values(reading.assignments(solution))
    assert pyo.value(reading.objective) == pytest.approx(expected, rel=1e-6, abs=1e-4)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) >= -1e-4, row.name
    assert_terms_add_up(reading)


def assert_terms_add_up(reading):
    """At the variables' current values, the arrays give the objective."""
    problem = reading.problem
    first = np.array([variable.value for variable in reading.first_variables], dtype=float)
    total = problem.offset + problem.first.value(first)
    for k, block in enumerate(problem.blocks):
        if isinstance(block, FunctionBlock):
            value = block.function(first[None, block.linking])[0]
        else:
            own = np.array([variable.value for variable in reading.block_variables(k)], dtype=float)
            value = block.program.value(own)
        total += value
    assert problem.sense * total == pytest.approx(pyo.value(reading.objective), abs=1e-6)


def names(components):
    return [component.name for component in components]


def first_stage(reading):
    """The names of the Var components that have a member in the first stage."""
    return {variable.parent_component().name for variable in reading.first_variables}


def add_recourse(holder, x, k, domain=pyo.NonNegativeReals):
    """Give `holder` a small transport problem that depends on x, and return its cost."""
    holder.y = pyo.Var(range(len(x)), domain=domain, bounds=(0, 9))
    holder.short = pyo.Var(domain=pyo.NonNegativeReals)
    holder.capacity = pyo.Constraint(range(len(x)), rule=lambda _, i: holder.y[i] <= 3 * x[i])
    holder.demand = pyo.Constraint(expr=sum(holder.y.values()) + holder.short >= 2 + k)
    return sum((1 + (i + k) % 3) * y for i, y in holder.y.items()) + 9 * holder.short


def add_first_stage(holder, size=3):
    """Give `holder` binaries x and a budget, and return their cost."""
    holder.x = pyo.Var(range(size), domain=pyo.Binary)
    holder.budget = pyo.Constraint(expr=sum(holder.x.values()) <= size - 1)
    return sum((2 + i) * x for i, x in holder.x.items())


def two_stage(scenarios=4, domain=pyo.NonNegativeReals):
    """`model.x` and a block `model.s[k]` for each scenario."""
    model = pyo.ConcreteModel()
    cost = add_first_stage(model)
    model.s = pyo.Block(range(scenarios))
    cost += sum(add_recourse(block, model.x, k, domain) for k, block in model.s.items())
    model.cost = pyo.Objective(expr=cost)
    return model


def flattened(model, *, keep_components=True):
    """The same model with no Blocks: a Var for each local name, or one shuffled Var for all."""
    variables = list(model.component_data_objects(pyo.Var))
    if not keep_components:
        np.random.default_rng(0).shuffle(variables)
    flat, twins = pyo.ConcreteModel(), {}
    for variable in variables:
        name = variable.parent_component().local_name if keep_components else "v"
        if flat.component(name) is None:
            flat.add_component(name, pyo.VarList())
        twin = twins[id(variable)] = flat.component(name).add()
        twin.domain, twin.bounds = variable.domain, variable.bounds

    def translated(expression):
        return replace_expressions(expression, twins)

    flat.all_rows = pyo.ConstraintList()
    for row in model.component_data_objects(pyo.Constraint, active=True):
        flat.all_rows.add(translated(row.expr))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    flat.goal = pyo.Objective(expr=translated(objective.expr), sense=objective.sense)
    return flat

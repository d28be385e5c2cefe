"""The extensive form, compiled by Pyomo and solved by HiGHS."""

import math
from typing import NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array


class Truth(NamedTuple):
    status: str
    #: The value of a solution that survives rounding, and the solver's bound, both minimising.
    value: float = math.nan
    bound: float = math.nan


def extensive(model, load=False):
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    forms = [generate_standard_repn(e) for e in [objective.expr, *(row.body for row in rows)]]
    variables = list({id(v): v for form in forms for v in form.linear_vars}.values())
    place = {id(variable): j for j, variable in enumerate(variables)}
    matrix = np.zeros((len(forms) + 1, len(variables) + 1))
    for i, form in enumerate(forms):
        matrix[i, [place[id(v)] for v in form.linear_vars]] = form.linear_coefs
        matrix[i, -1] = form.constant

    def sides(items, name, absent, last):
        found = [getattr(item, name) for item in items]
        return np.array([absent if side is None else side for side in found] + [last], float)

    limits = sides(rows, "lb", -np.inf, 0), sides(rows, "ub", np.inf, 0)
    lower, upper = sides(variables, "lb", -np.inf, 1), sides(variables, "ub", np.inf, 1)
    integer = np.array([v.is_integer() for v in variables] + [False])
    cost = matrix[0] * objective.sense
    sizes = np.abs(cost[cost != 0])
    unit = min(1.0, sizes.min()) if len(sizes) else 1.0
    unit = max(unit, 1e-10 * sizes.max(initial=0))

    def run(cost, lower, upper, integer):
        return _highs(cost, lower, upper, integer, csr_array(matrix[1:]), limits)

    status = run(0 * cost, lower, upper, integer)[0]
    if status != "Optimal":
        return Truth("infeasible" if status == "Infeasible" else "unknown")
    if run(cost / unit, lower, upper, 0 * integer)[0] == "Unbounded":
        return Truth("unbounded")
    status, values, bound = run(cost / unit, lower, upper, integer)
    box = (np.where(integer, np.round(values), side) for side in (lower, upper))
    polished, values, value = run(cost / unit, *box, 0 * integer)
    if status != "Optimal" or polished != "Optimal":
        return Truth("unknown")
    for variable, found in zip(variables if load else (), values, strict=False):
        variable.set_value(found, skip_validation=True)
    return Truth("optimal", value * unit, bound * unit)


def _highs(cost, lower, upper, integer, matrix, limits):
    highs = highspy.Highs()
    highs.silent()
    for option in {"mip_rel_gap": 1e-8, "time_limit": 10.0, "presolve": "off"}.items():
        highs.setOptionValue(*option)
    rowwise = matrix.indptr, matrix.indices, matrix.data
    sizes = *matrix.shape[::-1], matrix.nnz
    highs.passModel(*sizes, 2, 1, 0.0, cost, lower, upper, *limits, *rowwise, integer.astype("i4"))
    highs.run()
    info = highs.getInfo()
    values = np.resize(highs.getSolution().col_value, len(cost))
    bound = info.mip_dual_bound if integer.any() else info.objective_function_value
    return highs.modelStatusToString(highs.getModelStatus()), values, bound


def worst_violation(model):
    """Of the active rows, and of the bounds and domains of their variables."""
    worst = 0.0
    for row in model.component_data_objects(pyo.Constraint, active=True):
        worst = max(worst, -row.lslack(), -row.uslack())
    for variable in model.component_data_objects(pyo.Var):
        if (value := variable.value) is not None:
            lower, upper = variable.bounds
            worst = max(worst, 0 if lower is None else lower - value)
            worst = max(worst, 0 if upper is None else value - upper)
            worst = max(worst, abs(value - round(value)) * variable.is_integer())
    return worst

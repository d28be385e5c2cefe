"""`solve_linopy`: the solver for a linopy model, which it fills as linopy's own solve does."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.extras import require
from pyomo_isparse.core.model import LazyLabels, Model, first_few
from pyomo_isparse.core.problem import Floats, Ints, Program
from pyomo_isparse.errors import MissingExtraError, ModelError, OptionError
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import Answer, solve_flat
from pyomo_isparse.reporting.report import Report

#: linopy's termination condition for each of our statuses, and its status if there is no solution.
_ENDINGS = {
    "optimal": ("optimal", "ok"),
    "infeasible": ("infeasible", "warning"),
    "unbounded": ("unbounded", "warning"),
    "time_limit": ("time_limit", "warning"),
    "root_only": ("terminated_by_limit", "warning"),
    "interrupted": ("user_interrupt", "aborted"),
    "failed": ("internal_solver_error", "error"),
}


def solve_linopy(model: Any, **options: Any) -> Report:
    """Solve a `linopy.Model`, and return the report.

    The model gets its status, termination condition, objective value, solution and duals. Its
    status is "ok" just if there is a solution. The option `first_stage` holds the model's
    variables, parts of them, or their names.
    """
    linopy = require("linopy", "linopy")
    if not hasattr(linopy.Model, "assign_result"):
        raise MissingExtraError(f"This needs linopy 0.10 or later, not {linopy.__version__}.")
    if not isinstance(model, linopy.Model):
        raise ModelError(
            f"`solve_linopy` takes a linopy.Model, not a {type(model).__name__}. For a PyPSA "
            "network, pass it `network.optimize.create_model()`."
        )
    settings = Options().updated(options)
    if settings.blocks is not None:
        raise OptionError("Option 'blocks' holds Pyomo blocks. With linopy, give 'first_stage'.")
    _check_supported(model)
    model.constraints.sanitize_infinities()
    arrays = model.matrices
    flat = _flatten(model, arrays, settings.first_stage)
    start = _last_solution(model, arrays) if settings.warmstart else None
    answer = solve_flat(flat, settings, duals=settings.load_solutions, start=start)
    if settings.load_solutions:
        model.solver = None
        model.reset_solution()
        model.assign_result(_result(linopy.constants, model, arrays, answer))
    return answer.report


def _check_supported(model: Any) -> None:
    for what, found, remedy in (
        ("SOS constraints", model.variables.sos, "Call `model.apply_sos_reformulation()` first."),
        (
            "Semi-continuous variables",
            model.variables.semi_continuous,
            "Give each the lower bound 0, a binary b, and the rows lower b <= x <= upper b.",
        ),
        (
            "Indicator constraints",
            model.indicator_constraints,
            "Write 'b = 1 -> a x <= r' as 'a x + M b <= r + M', with M a bound.",
        ),
    ):
        if names := list(found):
            raise ModelError(f"{what} are not supported: {first_few(names)}. {remedy}")
    if model.objective.expression.empty:
        raise ModelError("The model has no objective. Add one, such as `0 * x` for feasibility.")


def _flatten(model: Any, arrays: Any, first_stage: Any) -> Model:
    """The unmasked variables and constraints, in the units to which linopy scales them.

    The objective is in the user's units, so that the report and the gaps are too.
    """
    sense, size = -1 if model.objective.sense == "max" else 1, len(arrays.vlabels)
    factor = sense / model.objective.scaling
    hessian = None if arrays.Q is None or not arrays.Q.nnz else csr_array(factor * arrays.Q)
    program = Program(
        factor * arrays.c,
        arrays.lb,
        arrays.ub,
        arrays.vtypes != "C",
        csr_array((0, size)) if arrays.A is None else csr_array(arrays.A),
        np.where(arrays.sense == "<", -np.inf, arrays.b),
        np.where(arrays.sense == ">", np.inf, arrays.b),
        hessian,
    )
    starts = sorted(variable.range[0] for _, variable in model.variables.items())
    return Model(
        program,
        _names(model.variables, arrays.vlabels),
        _names(model.constraints, arrays.clabels),
        sense=sense,
        families=np.searchsorted(starts, arrays.vlabels, side="right") - 1,
        first_stage=(
            None
            if first_stage is None
            else np.flatnonzero(np.isin(arrays.vlabels, _labels_of(first_stage, model)))
        ),
    )


def _names(container: Any, labels: Ints) -> LazyLabels:
    def name(at: int) -> str:
        family, coordinates = container.get_label_position(int(labels[at]))
        return f"{family}[{', '.join(map(str, coordinates.values()))}]" if coordinates else family

    return LazyLabels(len(labels), name)


def _labels_of(given: Any, model: Any) -> Ints:
    """linopy's labels of the variables that the option `first_stage` holds."""
    if isinstance(given, str) and given in model.variables:
        given = model.variables[given]
    if isinstance(given, require("linopy", "linopy").Variable):
        if given.model is model:
            return given.labels.values.ravel()
        given = given.name
    elif isinstance(given, Iterable) and not isinstance(given, str):
        return np.concatenate([np.zeros(0, int), *(_labels_of(item, model) for item in given)])
    raise OptionError(
        f"Option 'first_stage' holds {given!r}, which is no variable of this model. Give the "
        "model's own variables, parts of them, or their names."
    )


def _last_solution(model: Any, arrays: Any) -> Floats:
    """The value that each column had in the last solve, or NaN."""
    values = np.full(model.shape[1], np.nan)
    for _, variable in model.variables.items():
        if "solution" in variable.data:
            values[slice(*variable.range)] = variable.data["solution"].values.ravel()
    return values[arrays.vlabels] * arrays.var_scaling


def _result(constants: Any, model: Any, arrays: Any, answer: Answer) -> Any:
    """The answer as linopy's solvers return theirs: by label, and in the scaled units."""

    def by_label(values: Floats, labels: Ints, count: int) -> Floats:
        spread = np.full(count, np.nan)
        spread[labels] = values
        return spread

    report, scaling, (height, width) = answer.report, model.objective.scaling, model.shape
    (condition, status), solution = _ENDINGS[report.status], constants.Solution()
    if answer.values is not None:
        status, solution.objective = "ok", report.objective * scaling
        solution.primal = by_label(answer.values, arrays.vlabels, width)
    if answer.duals is not None:
        solution.dual = by_label(answer.duals * scaling, arrays.clabels, height)
    ending = constants.Status.process(status, condition)
    ending.legacy_status = report.message or report.status
    return constants.Result(ending, solution, solver_name="isparse")

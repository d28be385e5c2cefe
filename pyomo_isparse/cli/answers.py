"""What `--output` holds. The keys are the names of the results' attributes."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import pyomo.core as pyo

from pyomo_isparse.plugins.pipeline import Answer, Solved
from pyomo_isparse.reporting.report import Report
from pyomo_isparse.sources.filed import FileModel
from pyomo_isparse.sources.smps.stagewise import Stagewise

_REPORTED = (
    *("status", "objective", "bound", "gap", "message", "method", "num_blocks"),
    *("lp_bound", "root_bound", "time", "assumptions"),
)
_OF_POLICY = (*_REPORTED[:6], "proved", "interval", "time", "assumptions")


def of_solve(report: Report, variables: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(report, name) for name in _REPORTED} | {"variables": variables}


def of_model(model: Any, outcome: Solved) -> dict[str, Any]:
    """The answer for a Python file. A variable that the model does not use has no value."""
    variables = {}
    if outcome.reading is not None and outcome.solution is not None:
        values = {id(one): value for one, value in outcome.reading.assignments(outcome.solution)}
        variables = {
            one.name: values.get(id(one), one.value if one.fixed else None)
            for one in model.component_data_objects(pyo.Var)
        }
    return of_solve(outcome.report, variables)


def of_file(file: FileModel, answer: Answer) -> dict[str, Any]:
    """The answer for an MPS, LP or SMPS file, all of whose columns get a value."""
    if answer.values is None:
        return of_solve(answer.report, {})
    return of_solve(
        answer.report, dict(zip(file.column_names(), answer.values.tolist(), strict=True))
    )


def of_policy(policy: Any, stagewise: Stagewise) -> dict[str, Any]:
    """The answer for a solve by stages, with the variables of the first stage."""
    answer = {name: getattr(policy.report, name) for name in _OF_POLICY}
    answer["variables"] = {}
    if policy.bound is not None:
        first = policy.decide(0, stagewise.outcomes[0][0][1], stagewise.initial).x
        answer["variables"] = {
            name: _idle(one) if one.value is None else one.value for name, one in first.items()
        }
    return answer


def of_study(result: Any) -> dict[str, Any]:
    answer = {field.name: getattr(result, field.name) for field in fields(result)}
    answer["costs"] = result.costs.reset_index(names="scenario").to_dict("records")
    if "report" in answer:
        answer["report"] = {name: getattr(result.report, name) for name in _REPORTED}
    if "reports" in answer:
        answer["reports"] = [{n: getattr(one, n) for n in _REPORTED} for one in result.reports]
    return answer


def _idle(variable: Any) -> float:
    """The value nearest to zero, for a file's column that its stage does not use."""
    lower, upper = variable.bounds
    value = float(max(lower or 0.0, 0.0) + min(upper or 0.0, 0.0))
    return math.copysign(math.ceil(abs(value)), value) if variable.is_integer() else value

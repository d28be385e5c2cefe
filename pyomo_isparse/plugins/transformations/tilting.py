"""`tilt`: strengthen a valid linear inequality of any Pyomo model on a few of its binaries."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.repn import generate_standard_repn

from pyomo_isparse.core.problem import Program
from pyomo_isparse.errors import ModelError
from pyomo_isparse.options import Options
from pyomo_isparse.sources.pyomo.relaxation import relax
from pyomo_isparse.sources.pyomo.walker import evaluating, excerpt


def tilt(model: Any, inequality: Any, support: Any) -> Any:
    """The tilting of `inequality` on `support` that is most violated at the current values.

    `inequality` is a linear `<=` or `>=` expression, or such a constraint. It must hold at all
    integer solutions of `model`, but need not hold for the relaxation. `support` holds binary or
    bounded integer variables that have values. Only their coefficients and the constant change;
    but where no feasible values of the support surround the current ones, the result is an
    inequality in the support alone that cuts them off.

    The result is a Pyomo inequality, valid for as long as the model's rows, bounds and fixed
    variables stay. The model needs no objective, and is not changed. Nonlinear rows are relaxed,
    by interval arithmetic and by the tangents of convex or concave quadratic terms.
    """
    from pyomo_isparse.cuts.inequality import tilt_row

    if not isinstance(model, BlockData) or not model.is_constructed():
        raise ModelError(
            f"tilt needs a concrete Pyomo model first, not {type(model).__name__}. "
            "Call tilt(model, inequality, support)."
        )
    coefficients, side = _linear_form(inequality)
    chosen = list(ComponentSet(_variables(support)))
    if not chosen:
        raise ModelError("The support is empty. List the binaries whose coefficients may change.")
    for variable in (*chosen, *coefficients):
        if variable.model() is not model.model():
            raise ModelError(
                f"Variable '{variable.name}' is not in this model. Use the model's own."
            )
    program, variables, terms = relax(model, [*coefficients, *chosen])
    column = ComponentMap((variable, j) for j, variable in enumerate(variables))
    row = np.array([coefficients.get(variable, 0.0) for variable in variables])
    places = _places(program, [(v, column[v]) for v in chosen if not v.fixed])
    point = np.array([variables[j].value for j in places], float)
    plane = tilt_row(program, terms, row, side, places, point)
    if plane.feasibility and not plane.slope.any():
        raise ModelError(
            "The model has no feasible point, so there is nothing to tilt. Correct it."
        )
    row *= not plane.feasibility
    row[places] = plane.slope
    # A term in the support, even with a zero, keeps the result from collapsing to True or False.
    parts = [(float(row[j]), variables[j]) for j in np.flatnonzero(row)] or [(0.0, chosen[0])]
    return LinearExpression(list(map(MonomialTermExpression, parts))) <= 0.0 - plane.constant


def _linear_form(inequality: Any) -> tuple[ComponentMap, float]:
    """The inequality as `coefficients @ x <= side`."""
    relation = inequality.expr if isinstance(inequality, ConstraintData) else inequality
    if not isinstance(relation, InequalityExpression) or relation.strict:
        raise ModelError(
            f"Cannot tilt '{excerpt(relation)}'. Give one inequality in the model's variables, "
            "with a single <= or >=; tilt the sides of an equation or a range one at a time."
        )
    with evaluating("The inequality", relation):
        form = generate_standard_repn(relation.args[0] - relation.args[1], quadratic=False)
        numbers = [float(number) for number in (form.constant, *form.linear_coefs)]
    if form.nonlinear_expr is not None:
        raise ModelError(
            f"Cannot tilt '{excerpt(relation)}': it is not linear. Tilt a gradient cut of it."
        )
    if not all(map(math.isfinite, numbers)):
        raise ModelError(f"'{excerpt(relation)}' holds a NaN or an infinite number. Correct it.")
    return ComponentMap(zip(form.linear_vars, numbers[1:], strict=True)), -numbers[0]


def _variables(support: Any) -> Iterator[Any]:
    if isinstance(support, VarData):
        yield support
    elif isinstance(support, Var):
        yield from support.values()
    elif isinstance(support, Iterable) and not isinstance(support, str):
        for member in support:
            yield from _variables(member)
    else:
        raise ModelError(
            f"The support holds '{excerpt(support)}', which is not a variable. List variables, "
            "such as [model.x[1], model.x[4]]."
        )


def _places(program: Program, chosen: list[tuple[Any, int]]) -> np.ndarray:
    """The columns of the support, less those that their bounds fix."""
    from pyomo_isparse.blocks.vertices import why_too_large

    for variable, j in chosen:
        if not program.integer[j] or math.isinf(program.upper[j] - program.lower[j]):
            raise ModelError(
                f"Variable '{variable.name}' is in the support, but is not binary or a bounded "
                "integer. Leave it out; or restore its domain, if you have relaxed it."
            )
        if variable.value is None or not math.isfinite(variable.value):
            raise ModelError(
                f"Variable '{variable.name}' is in the support, but has no value. Solve the "
                "relaxation first, or set the point that is to be cut off."
            )
    places = np.array([j for _, j in chosen if program.upper[j] > program.lower[j]], np.int64)
    if reason := why_too_large(program.lower[places], program.upper[places], Options.table_memory):
        raise ModelError(
            f"The support of {len(places)} variables {reason}. Tilt on smaller supports, one "
            "after another."
        )
    return places

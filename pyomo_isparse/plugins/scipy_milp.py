"""`milp`: the solver behind the arguments and the result of `scipy.optimize.milp`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning
from scipy.sparse import bmat, csr_array, diags, issparse, vstack

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.model import LazyLabels, Model, first_few
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import solve_flat
from pyomo_isparse.sources.cards import INFINITY

#: SciPy's options that have another name here.
_RENAMED = {"disp": "tee", "mip_rel_gap": "rel_gap"}
#: SciPy's status code for each of ours, with its message.
_ENDINGS = {
    "optimal": (0, "Optimization terminated successfully."),
    "time_limit": (1, "Time limit reached."),
    "root_only": (1, "Stopped after the root, as asked."),
    "infeasible": (2, "The problem is infeasible."),
    "unbounded": (3, "The problem is unbounded."),
    "interrupted": (4, "The solve was interrupted."),
    "failed": (4, "The solve failed."),
}


def milp(
    c: Any,
    *,
    integrality: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `c @ x` as `scipy.optimize.milp` does, by decomposition where blocks are found.

    `options` takes SciPy's options and this package's. `first_stage` holds positions in `x`, or a
    mask. The result has SciPy's fields, and the solve's `report`.
    """
    settings = _options(options or {})
    cost = _cost(c)
    size = len(cost)
    kinds = _each(0 if integrality is None else integrality, size, "`integrality`")
    if not np.isin(kinds, range(4)).all():
        raise ModelError("`integrality` must hold only 0, 1, 2 and 3.")
    program = Program(cost, *_bounds(bounds, size), kinds % 2 == 1, *_rows(constraints, size))
    columns = LazyLabels(size, "x[{}]".format)
    rows = LazyLabels(len(program.row_lower), "row {}".format)
    model = Model(program, columns, rows, first_stage=_first_stage(settings.first_stage, size))
    report, values, *_ = solve_flat(_with_switches(model, kinds >= 2), settings)
    status, message = _ENDINGS[report.status]
    searched = values is not None and kinds.any()
    return OptimizeResult(
        status=status,
        success=status == 0,
        message=f"{message} {report.message}".strip(),
        x=None if values is None else values[:size],
        fun=None if values is None else report.objective,
        mip_node_count=report.nodes if searched else None,
        mip_dual_bound=(-np.inf if report.bound is None else report.bound) if searched else None,
        mip_gap=report.gap if searched else None,
        report=report,
    )


def _options(given: Mapping[str, Any]) -> Options:
    # SciPy takes None for an option's default.
    given = {name: value for name, value in given.items() if value is not None}
    for theirs, ours in _RENAMED.items():
        if theirs in given and ours in given:
            raise OptionError(f"Options '{theirs}' and '{ours}' mean the same. Give one of them.")
    if given.pop("node_limit", None) is not None:
        warnings.warn(
            "Option 'node_limit' is not applied, because a decomposition has no single tree whose "
            "nodes it could count. Use 'time_limit' or 'root_only' to stop early.",
            OptimizeWarning,
            stacklevel=3,
        )
    options = Options().updated({_RENAMED.get(name, name): given[name] for name in given})
    if options.blocks is not None:
        raise OptionError("Option 'blocks' holds Pyomo blocks. With `milp`, give 'first_stage'.")
    if options.warmstart or not options.load_solutions:
        raise OptionError(
            "Options 'warmstart' and 'load_solutions' are about a model's variables, and `milp` "
            "has none. Leave them out."
        )
    if not options.presolve and is_highs(options.master_solver):
        return replace(options, highs_options={"presolve": "off", **(options.highs_options or {})})
    return options


def _cost(c: Any) -> Floats:
    with suppress(TypeError, ValueError):
        cost = np.array(c, float, ndmin=1)
        if cost.ndim == 1 and cost.size:
            return cost
    raise ModelError("`c` must be a dense array of numbers, with one dimension and some elements.")


def _each(given: Any, size: int, name: str) -> Floats:
    """`given` as a new array of `size` numbers, in which HiGHS's infinity is a true one."""
    if not issparse(given):
        with suppress(TypeError, ValueError):
            values = np.broadcast_to(given, size).astype(float)
            return np.where(np.abs(values) >= INFINITY, np.copysign(np.inf, values), values)
    raise ModelError(f"{name} must be one number, or a dense array of {size} numbers.")


def _bounds(bounds: Any, size: int) -> tuple[Floats, Floats]:
    if not isinstance(bounds, Bounds):
        try:
            bounds = Bounds(0, np.inf) if bounds is None else Bounds(*bounds)
        except (TypeError, ValueError) as error:
            raise ModelError(f"`bounds` must be a `Bounds` or a pair (lb, ub): {error}") from None
    return _each(bounds.lb, size, "`bounds.lb`"), _each(bounds.ub, size, "`bounds.ub`")


def _rows(given: Any, size: int) -> tuple[csr_array, Floats, Floats]:
    """The matrix and the sides of one constraint or of several, each an object or a tuple."""
    try:
        items = [given] if isinstance(given, LinearConstraint) else list(given or ())
        if len(items) == 3:
            # Three items are (A, lb, ub) if they can be, and else three constraints.
            with suppress(TypeError, ValueError, UserWarning):
                items = [LinearConstraint(*items)]
        parts = [it if isinstance(it, LinearConstraint) else LinearConstraint(*it) for it in items]
    except (TypeError, ValueError) as error:
        raise ModelError(
            "`constraints` must be a `LinearConstraint`, a tuple (A, lb, ub), or a sequence of "
            f"these: {error}"
        ) from None
    for number, part in enumerate(parts):
        if part.A.shape[1] != size:
            raise ModelError(
                f"`A` of constraint {number} has {part.A.shape[1]} columns, but `c` has {size}."
            )
    matrices = [csr_array((0, size)), *(csr_array(part.A, dtype=float) for part in parts)]
    matrix = csr_array(vstack(matrices, format="csr"))
    lower, upper = (np.hstack([[], *(getattr(p, side) for p in parts)]) for side in ("lb", "ub"))
    return matrix, _each(lower, matrix.shape[0], "`lb`"), _each(upper, matrix.shape[0], "`ub`")


def _first_stage(given: Any, size: int) -> Ints | None:
    if given is None:
        return None
    try:
        return np.arange(size)[list(given)].reshape(-1)
    except (IndexError, TypeError, ValueError):
        raise OptionError(
            f"Option 'first_stage' must list positions in `x`, below {size}, or be a mask of them."
        ) from None


def _with_switches(model: Model, semi: Flags) -> Model:
    """The model with a binary b for each x that is 0 or within its bounds: lb b <= x <= ub b."""
    program, size = model.program, len(model.columns)
    chosen = np.flatnonzero(semi & ((program.lower > 0) | (program.upper < 0)))
    if not len(chosen):
        return model
    lower, upper, count = program.lower[chosen], program.upper[chosen], len(chosen)
    if len(unbounded := chosen[~np.isfinite(lower) | ~np.isfinite(upper)]):
        raise ModelError(
            "A semi-continuous or semi-integer variable needs two finite bounds. Give them to "
            f"{first_few(model.columns, unbounded)}."
        )
    zeros, ones, absent = np.zeros(count), np.ones(count), np.full(count, np.inf)
    picked = csr_array((ones, (np.arange(count), chosen)), (count, size))
    rows = [[program.matrix, None], [picked, diags(-lower)], [picked, diags(-upper)]]
    widened = Program(
        np.append(program.cost, zeros),
        np.append(np.where(semi, np.minimum(program.lower, 0), program.lower), zeros),
        np.append(np.where(semi, np.maximum(program.upper, 0), program.upper), ones),
        np.append(program.integer, ones > 0),
        csr_array(bmat(rows, format="csr")),
        np.concatenate([program.row_lower, zeros, -absent]),
        np.concatenate([program.row_upper, absent, zeros]),
    )
    switches, first = [f"the switch of x[{j}]" for j in chosen], model.first_stage
    if first is not None:
        first = np.append(first, size + np.flatnonzero(np.isin(chosen, first)))
    labels = [*model.columns, *switches], [*model.rows, *switches, *switches]
    return Model(widened, *labels, first_stage=first)

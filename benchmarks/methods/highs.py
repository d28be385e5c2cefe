"""HiGHS on the extensive form."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

from benchmarks.isolation import Run, UnsupportedError
from benchmarks.records import GAP

_STATUS = {
    "kOptimal": "optimal",
    "kTimeLimit": "time_limit",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
}


def extensive(model: Any, run: Run, lp_solver: str = "choose") -> None:
    with run.handing_over():
        highs = loaded(model)
    highs.setOptionValue("solver", lp_solver)
    solve(highs, run, {})


def loaded(model: Any, started: bool = False) -> Any:
    """HiGHS with the model; if `started`, also with its variables' values, where all have one."""
    import highspy

    highs, (lp, variables) = highspy.Highs(), _arrays(model)
    highs.passModel(lp)
    if started and None not in (values := [variable.value for variable in variables]):
        highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), np.array(values))
    return highs


def solve(highs: Any, run: Run, earlier: dict[str, float]) -> None:
    """Solve on a clock that already runs, after the phases in `earlier`."""
    import highspy

    ready = run.elapsed()
    settings = {"threads": run.cores, "mip_rel_gap": GAP, "time_limit": run.remaining()}
    for name, value in settings.items():
        highs.setOptionValue(name, value)
    # HiGHS can overrun its limit by a long way, and is then killed.
    highs.cbMipLogging.subscribe(
        lambda event: run.report(
            objective=event.data_out.mip_primal_bound, bound=event.data_out.mip_dual_bound
        )
    )
    highs.run()
    info, status = highs.getInfo(), _STATUS.get(highs.getModelStatus().name, "failed")
    feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    objective = info.objective_function_value if feasible else None
    lp_bound = objective if status == "optimal" else None
    run.finish(
        status,
        objective=objective,
        bound=info.mip_dual_bound if info.mip_node_count >= 0 else lp_bound,
        nodes=max(info.mip_node_count, 0),
        phases=earlier | {"solve": run.elapsed() - ready},
    )


def _arrays(model: Any) -> tuple[Any, list[Any]]:
    """Through Pyomo's matrix compiler, which is quicker than its interface to HiGHS."""
    import highspy

    try:
        form = LinearStandardFormCompiler().write(model, mixed_form=True, set_sense=None)
    except (ValueError, PyomoException) as error:
        raise UnsupportedError(str(error).splitlines()[0]) from error
    lp, matrix, kinds = highspy.HighsLp(), form.A.tocsc(), highspy.HighsVarType
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.sense_ = highspy.ObjSense(int(form.objectives[0].sense))
    lp.col_cost_, lp.offset_ = form.c.toarray()[0], form.c_offset[0]
    bounds = np.array([variable.bounds for variable in form.columns], dtype=float)
    lp.col_lower_ = np.nan_to_num(bounds[:, 0], nan=-np.inf)
    lp.col_upper_ = np.nan_to_num(bounds[:, 1], nan=np.inf)
    lp.integrality_ = [
        kinds.kInteger if v.is_integer() else kinds.kContinuous for v in form.columns
    ]
    side = np.array([row.bound_type for row in form.rows])
    lp.row_lower_ = np.where(side <= 0, form.rhs, -np.inf)
    lp.row_upper_ = np.where(side >= 0, form.rhs, np.inf)
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    return lp, form.columns

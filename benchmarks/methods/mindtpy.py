"""Pyomo's own outer approximation, with HiGHS for its MIPs and Ipopt for its NLPs."""

from __future__ import annotations

import math
import shutil
from typing import Any

import pyomo.environ as pyo

from benchmarks.isolation import Run, UnsupportedError
from benchmarks.records import GAP

_STATUS = {"optimal": "optimal", "maxTimeLimit": "time_limit", "infeasible": "infeasible"}


def extensive(model: Any, run: Run) -> None:
    """It hands the model to its solvers again in each round, so none of that is timed apart."""
    if shutil.which("ipopt") is None:
        raise UnsupportedError("ipopt is not on the path")
    sense = next(model.component_data_objects(pyo.Objective, active=True)).sense
    run.begin()
    results = pyo.SolverFactory("mindtpy").solve(
        model,
        mip_solver="appsi_highs",
        nlp_solver="ipopt",
        relative_bound_tolerance=GAP,
        iteration_limit=10**6,
        time_limit=math.ceil(run.remaining()),
        tee=True,
    )
    bound, objective = (results.problem.lower_bound, results.problem.upper_bound)[:: int(sense)]
    ending = str(results.solver.termination_condition)
    ending = ending if run.remaining() or ending == "optimal" else "maxTimeLimit"
    run.finish(_STATUS.get(ending, "failed"), objective=objective, bound=bound)

"""SCIP on the extensive form, and with its own Benders decomposition.

Models go through files, which is quicker than adding rows one by one from Python.
"""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import WriterFactory
from pyomo.repn import generate_standard_repn

from benchmarks.isolation import Run, UnsupportedError
from benchmarks.records import GAP

_STATUS = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "timelimit": "time_limit",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}


def extensive(model: Any, run: Run) -> None:
    parts = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    bodies = (part.expr if part.ctype is pyo.Objective else part.body for part in parts)
    linear = all(body.polynomial_degree() in (0, 1) for body in bodies)
    with run.handing_over():
        scip = _load(model, run, "lp" if linear else "nl")
    _solve(scip, run)


def from_values(model: Any, run: Run) -> None:
    """Solve a linear model on a clock that already runs, with its variables' values as a start."""
    scip = _load(model, run, "lp")
    values = {f"n{id(v)}": v.value for v in model.component_data_objects(pyo.Var)}
    values["ONE_VAR_CONSTANT"] = 1.0
    if None not in (start := [values.get(column.name) for column in scip.getVars()]):
        solution = scip.createSol()
        for column, value in zip(scip.getVars(), start, strict=True):
            scip.setSolVal(solution, column, value)
        scip.addSol(solution)
    _solve(scip, run)


def benders(model: Any, run: Run) -> None:
    """Subproblems are the blocks `model.scenario`. SCIP matches their variables by name."""
    if model.component("scenario") is None:
        raise UnsupportedError("the model has no scenario blocks")
    with run.handing_over():
        master, scale = _master(model, run)
    _solve(master, run, scale)


def _master(model: Any, run: Run) -> tuple[Any, float]:
    from pyscipopt import SCIP_PARAMSETTING

    scale = _split_objective(model)
    subproblems = {k: _load(block, run, "lp") for k, block in model.scenario.items()}
    for subproblem in subproblems.values():
        subproblem.hideOutput()
    model.scenario.deactivate()
    master = _load(model, run, "lp")
    # The settings of PySCIPOpt's own example: reductions cannot see the subproblems.
    master.setPresolve(SCIP_PARAMSETTING.OFF)
    master.setBoolParam("misc/allowstrongdualreds", False)
    master.setBoolParam("misc/allowweakdualreds", False)
    master.setBoolParam("benders/copybenders", False)
    master.setIntParam("misc/usesymmetry", 0)
    master.initBendersDefault(subproblems)
    return master, scale


def _split_objective(model: Any) -> float:
    """Give the model and each block its own part of `scale` times the objective; return `scale`.

    SCIP's Benders minimises, and its tolerance is absolute for a block whose value is below one.
    """
    terms = generate_standard_repn(model.objective.expr, quadratic=False)
    if not terms.is_linear():
        raise UnsupportedError("the objective is not linear")
    parts = defaultdict(list)
    for cost, variable in zip(terms.linear_coefs, terms.linear_vars, strict=True):
        parts[variable.parent_block()].append((cost, variable))
    largest = max(abs(cost) for block in model.scenario.values() for cost, _ in parts[block])
    scale = int(model.objective.sense) * max(1.0, 1 / largest)
    model.objective.deactivate()
    for block in (model, *model.scenario.values()):
        block.part = pyo.Objective(expr=sum(scale * cost * v for cost, v in parts[block]))
    model.part.expr += scale * terms.constant
    return scale


def _load(block: Any, run: Run, kind: str) -> Any:
    from pyscipopt import Model

    path = Path(run.channel).with_suffix(f".{kind}")
    naming = {"labeler": lambda component: f"n{id(component)}"} if kind == "lp" else {}
    with path.open("w") as file:
        WriterFactory(kind).write(block, file, **naming)
    scip = Model()
    scip.readProblem(str(path))
    return scip


def _solve(scip: Any, run: Run, scale: float = 1.0) -> None:
    scip.setParams({"limits/gap": GAP, "limits/time": run.remaining()})
    scip.optimize()
    bound = scip.getDualbound()
    run.finish(
        _STATUS.get(scip.getStatus(), "failed"),
        objective=scip.getPrimalbound() / scale if scip.getNSols() else None,
        bound=None if scip.isInfinity(abs(bound)) else bound / scale,
        nodes=scip.getNTotalNodes(),
    )

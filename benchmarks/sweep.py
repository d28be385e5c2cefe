"""Seconds for each point of a sweep over a capacity's cost: python -m benchmarks.sweep CASE..."""

from __future__ import annotations

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

import pyomo_isparse  # noqa: F401
from benchmarks.field import PLANNING

#: The capacity's cost at each later point, as a share of the first.
_SHARES = 0.9, 0.8, 0.7, 0.6


def _solved(solver, model) -> str:
    began = time.perf_counter()
    solver.solve(model, warmstart=solver.report is not None)
    seconds, report = time.perf_counter() - began, solver.report
    phases = ", ".join(
        f"{name} {spent:.1f}" for name, spent in report.times.items() if spent > 0.05
    )
    return f"{seconds:.1f} s  {report.status} {report.objective:.6g}  ({phases})"


def sweep(name: str) -> None:
    """The capacity is the variable that costs the most at the first point."""
    case = replace(PLANNING[name], folder=Path(os.environ.get("ISPARSE_INSTANCES", ".")))
    model, solver = case.model(), pyo.SolverFactory("isparse")
    print(name, "1.0", _solved(solver, model), flush=True)
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    first, terms = objective.expr, generate_standard_repn(objective.expr)
    pairs = zip(terms.linear_coefs, terms.linear_vars, strict=True)
    cost, capacity = max(pairs, key=lambda pair: case.sense * pair[0] * pair[1].value)
    for share in _SHARES:
        objective.expr = first + (share - 1) * cost * capacity
        print(name, share, _solved(solver, model), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=PLANNING)
    for name in parser.parse_args().cases:
        sweep(name)

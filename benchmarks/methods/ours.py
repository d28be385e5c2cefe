"""This package, called as a user calls it."""

from __future__ import annotations

import math
import os
import sys
import tempfile
from typing import Any
from unittest.mock import patch

import pyomo.environ as pyo

import pyomo_isparse
from benchmarks import catalog
from benchmarks.isolation import Run
from benchmarks.methods import highs, scip
from benchmarks.methods.steps import StepTimer
from pyomo_isparse.reductions import flows, merging, soft_switches, splitting

#: For each technique that `without` knows, the private settings that switch it off.
TECHNIQUES = {
    "simplex": {"masters.simplex._WIDEST": 0},
    "bunches": {"blocks.bunches._PATIENCE": 0},
    "dives": {"methods.benders.heuristics.diving._STEPS": 0},
    "soft-switches": {"reductions.rewriting.STEPS": [flows.rewrite]},
    "flow-bounds": {"reductions.rewriting.STEPS": [soft_switches.rewrite]},
    "splitting": {"methods.plan.SHAPING": [merging.merge]},
    "merging": {"methods.plan.SHAPING": [splitting.split]},
    "levels": {"methods.plan.LINKING": []},
    "rounding": {"methods.benders.root.rounded_cuts.Rounder.separate": lambda *_, **__: 0},
    "swaps": {"methods.benders.heuristics.flips._ROUNDS": 0},
}


def solver(model: Any, run: Run) -> None:
    run.begin()
    timer = StepTimer()
    _solve(model, run)
    print("Seconds in steps that found nothing:", timer.idle())


def cold(model: Any, run: Run) -> None:
    """As after a fresh install. The run has its own process, which has not imported numba."""
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        run.begin()
        _solve(model, run)
    run.report(compiled=False)  # that was the point, so the run is not repeated


def _solve(model: Any, run: Run) -> None:
    isparse = pyo.SolverFactory("isparse")
    isparse.solve(model, **_options(run))
    _finish(run, isparse.report)


def without(technique: str, model: Any, run: Run) -> None:
    """Switch off what has no option. The run has its own process, so nothing is put back."""
    run.begin()
    for target, value in TECHNIQUES[technique].items():
        patch(f"pyomo_isparse.{target}", value).start()
    _solve(model, run)


def scenarios(_: None, run: Run) -> None:
    instance = catalog.instance(run.instance, run.data)
    run.begin()
    result = pyomo_isparse.solve_scenarios(
        instance.scenario_creator, instance.scenario_names(), **_options(run)
    )
    _finish(run, result.report)


def strengthen(model: Any, run: Run, solver: str = "highs") -> None:
    """The solver's hand-over counts here. At least half of the time is kept for it."""
    run.begin()
    options = _options(run) | {"time_limit": run.limit / 2}
    pyo.TransformationFactory("isparse.strengthen").apply_to(model, **options)
    generator, earlier = model.isparse, {"strengthen": run.elapsed()}
    fixed = len(generator.fixings.rows) if hasattr(generator, "fixings") else 0
    print(f"Strengthened in {run.elapsed():.1f} s: {len(generator.cuts)} cuts, {fixed} fixings.")
    if solver == "scip":
        scip.from_values(model, run)
    else:
        highs.solve(highs.loaded(model, started=True), run, earlier)
    run.report(compiled=_compiled())


def _options(run: Run) -> dict[str, Any]:
    return {"time_limit": run.limit, "threads": run.cores, "tee": True} | run.options


def _compiled() -> bool:
    """Whether the cache lacked a kernel that this process wanted."""
    return any(
        getattr(value, "missed", False)
        for name, module in list(sys.modules.items())
        if name.startswith("pyomo_isparse.kernels.")
        for value in vars(module).values()
    )


def _finish(run: Run, report: Any) -> None:
    run.finish(
        report.status,
        message=report.message,
        objective=report.objective,
        bound=report.bound,
        nodes=report.nodes,
        phases=report.times,
        lp_bound=report.lp_bound,
        root_bound=report.root_bound,
        compiled=_compiled(),
    )
    rounds = zip(report.history["time"], report.history["bound"], strict=True)
    run.report(history=[[time, bound] for time, bound in rounds if math.isfinite(bound)])

"""Multistage solves: `python -m benchmarks.stages --help`."""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.reservoirs import brazil, endless
from benchmarks.runner import warm_up
from benchmarks.tables import markdown
from examples.generation_expansion import expansion
from examples.hydro_valley import valley
from examples.hydrothermal import hydrothermal
from pyomo_isparse import read_smps, solve_stages
from pyomo_isparse.sources.smps.instance import read_instance
from pyomo_isparse.sources.smps.stagewise import obstacle

PUBLISHED = {
    "pltexpa-3-6": -13.969368,
    "pltexpa-4-16": -18.849337,
    "pltexpa-6-6": -28.134407,
    "sgpf5y-4": -4031.30,
}
_BRAZIL = "BRAZIL"
Rows = Iterator[tuple[str, ...]]


def published(given: argparse.Namespace) -> Rows:
    yield "Instance", "Published", "Found", "Method", "Seconds"
    for name, value in PUBLISHED.items():
        path = Path(given.data, "MULTISTAGE", f"{name}.sto")
        by_stages, began = obstacle(read_instance(path)) is None, time.perf_counter()
        if by_stages:
            report = solve_stages(*read_smps(path, stages=True)).report
        else:
            solver = pyo.SolverFactory("isparse")
            solver.solve(read_smps(path))
            report = solver.report
        seconds = f"{time.perf_counter() - began:.1f}"
        yield name, str(value), f"{report.objective:.8g}, {report.status}", report.method, seconds


def tree(given: argparse.Namespace) -> Rows:
    """HiGHS on the whole tree of the largest instance."""
    yield "Reading (s)", "Hand-over (s)", "HiGHS (s)", "Objective"
    solver, began = pyo.SolverFactory("appsi_highs"), time.perf_counter()
    model = read_smps(Path(given.data, "MULTISTAGE", "pltexpa-6-6.sto"))
    read = time.perf_counter()
    solver.set_instance(model)
    handed, highs = time.perf_counter(), solver._solver_model
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", 5 * given.time_limit)
    highs.run()
    times = np.diff([began, read, handed, time.perf_counter()])
    ending = highs.modelStatusToString(highs.getModelStatus())
    yield *(f"{t:.1f}" for t in times), f"{highs.getObjectiveValue():.8g}, {ending}"


def water(given: argparse.Namespace) -> Rows:
    yield "Status", "Bound", "Simulated mean", "95% interval", "Gap", "Seconds"
    report = solve_stages(*hydrothermal(), time_limit=given.time_limit).report
    values = f"{report.bound:.0f}", f"{report.objective:.0f}", _range(report.interval)
    yield report.status, *values, f"{report.gap:.2%}", f"{report.time:.1f}"


def plants(given: argparse.Namespace) -> Rows:
    """Each gap is from the bound at that time to the best policy of the seed's runs."""
    times = given.time_limit * np.array([0.1, 0.25, 0.5, 1])
    yield "Seed", "Cuts", *(f"Gap at {t:g} s" for t in times), "Its policy's cost"
    for seed in 1, 2:
        reports = {
            label: solve_stages(*expansion(seed=seed), cuts=cuts, time_limit=times[-1]).report
            for label, cuts in {"With I-sparse": ["isparse", "tilted"], "Without": []}.items()
        }
        best = min(report.objective for report in reports.values())
        for label, report in reports.items():
            rounds = report.history
            gaps = (f"{1 - rounds.bound[rounds.time <= t].max() / best:.1%}" for t in times)
            cost = f"{report.objective:.0f}" if report.proved else _range(report.interval)
            yield str(seed), label, *gaps, cost


def documented(given: argparse.Namespace) -> Rows:
    """Optima that others have published."""
    yield "Model", "Published", "Bound", "Status", "Seconds"
    models = {
        "Brazil, 3 stages": ("782309.19", brazil(Path(given.data, _BRAZIL), 3)),
        "Hydro valley": ("851.8", valley([(0, 0)])),
        "Hydro valley, with random inflows": ("855.0", valley()),
        "One reservoir for ever": ("119.167", endless()),
    }
    for name, (value, model) in models.items():
        report = solve_stages(**model, rel_gap=1e-9, time_limit=given.time_limit / 6).report
        yield name, value, f"{report.bound:.3f}", report.status, f"{report.time:.1f}"


def reservoirs(given: argparse.Namespace) -> Rows:
    """The Brazilian system. Times include the reading."""
    yield "Horizon", "Threads", "Aim", "Seconds", "Iterations", "Bound", "95% interval"
    folder = Path(given.data, _BRAZIL)
    for threads in 1, 2:
        model = brazil(folder, 60, biobjective=True)
        history = solve_stages(**model, threads=threads, iteration_limit=30).report.history
        rounds = history[history.phase == "backward"].reset_index()
        if rounds.bound.max() < 71_600:
            raise SystemExit(f"After {len(rounds)} iterations the bound is still under 71,600.")
        first = (rounds.bound >= 71_600).idxmax()
        found = f"{rounds.time[first]:.1f}", str(first + 1), f"{rounds.bound[first]:.0f}"
        yield "60 stages", str(threads), "A bound of 71,600", *found, ""
    report = solve_stages(
        **brazil(folder, None), rel_gap=0.02, time_limit=5 * given.time_limit
    ).report
    found = f"{report.time:.1f}, {report.status}", str(report.iterations), f"{report.bound:.0f}"
    yield "A cycle", "all", "A gap of 2%", *found, _range(report.interval)


def growth(given: argparse.Namespace) -> Rows:
    """The same iterations of each run, so that all have as many paths and about as many cuts."""
    yield (
        "Stages",
        "Outcomes",
        "Regimes",
        "Seconds an iteration, from the 6th to the 15th",
        "Growth",
    )
    base = None
    for stages, outcomes, regimes in (24, 20, 1), (240, 20, 1), (24, 200, 1), (24, 20, 10):
        creator, lists, *rest = hydrothermal(stages, outcomes)
        lists = [[own[j:] + own[:j] for j in range(regimes)] for own in lists]
        even = [[1 / regimes] * regimes]
        transitions = [even] + [even * regimes] * (stages - 1)
        policy = solve_stages(creator, lists, *rest, transitions=transitions, iteration_limit=15)
        history = policy.report.history
        ends = history.time[history.phase == "backward"].tolist()
        seconds = (ends[14] - ends[4]) / 10
        base = base or seconds
        yield str(stages), str(outcomes), str(regimes), f"{seconds:.3f}", f"{seconds / base:.1f}"


def _range(interval: tuple[float, float]) -> str:
    return "{:.0f} to {:.0f}".format(*interval)


def main() -> None:
    tables = {
        table.__name__: table
        for table in (published, documented, reservoirs, tree, water, plants, growth)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stages")
    parser.add_argument("tables", nargs="+", choices=list(tables))
    parser.add_argument("--data", default=os.environ.get("ISPARSE_INSTANCES", "."))
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for a run (60)")
    given = parser.parse_args()
    warm_up()
    for name in given.tables:
        headings, *rows = tables[name](given)
        print(markdown(headings, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()

"""The paper's studies of gap closed at the root: `python -m benchmarks.studies --help`."""

from __future__ import annotations

import argparse
import json
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks import catalog, tables
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Problem
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.report import Report
from pyomo_isparse.sources.pyomo.reading import read


class Variant(NamedTuple):
    family: str
    rule: str
    size: int | str

    @property
    def options(self) -> Options:
        method = {"cuts": [self.family], "support_rule": self.rule, "support_size": self.size}
        return Options(presolve=False, root_only=True, threads=1).updated(method)

    @property
    def title(self) -> str:
        dense = " dense" if self.family == "disjunctive" else ""
        return f"{self.rule.title()}-{'Ad' if self.size == 'adaptive' else self.size}{dense}"


class Study(NamedTuple):
    variants: list[Variant]
    #: Each with the CPU seconds that a run gets after its LP phase.
    instances: dict[str, float]


_SIZES = (4, 7, 10, "adaptive")
STUDIES = {
    "supports": Study(
        [Variant("isparse", rule, size) for rule in ("greedy", "cutpl") for size in _SIZES],
        {
            **{"lla-60-30-12-0.3-s1": 8, "lla-60-30-16-0.3-s2": 8, "lla-150-12-0.2": 25},
            **{"cap-15-30-10-s1": 8, "cap-15-30-10-s2": 8, "cap101": 60},
            **{"snip-12-30-8-s1": 8, "snip-12-30-8-s2": 8, "snip-0-30": 45},
        },
    ),
    "dense": Study(
        [Variant(cuts, "greedy", k) for cuts in ("isparse", "disjunctive") for k in _SIZES[:3]],
        {"cap101": 130},
    ),
}

#: CPU seconds since the LP phase ended, and the percentage of its gap that was closed by then.
Curve = list[tuple[float, float]]


class Run(NamedTuple):
    curve: Curve
    limit: float
    #: Whether the limit ended it, and not the lack of a violated cut.
    capped: bool
    cuts: int
    solves: int


class CpuClock(Clock):
    """Counts this process's CPU time, so that a busy machine does not bend the curves."""

    def __init__(self, report: Report, allowance: float):
        super().__init__()
        self._report, self._allowance = report, allowance

    def elapsed(self) -> float:
        return time.process_time()

    def remaining(self) -> float:
        """Solvers count wall-clock time, so they get no limit."""
        return math.inf

    def check(self) -> None:
        if self._report.lp_bound is not None and self._allowance < math.inf:
            self.limit, self._allowance = self.elapsed() + self._allowance, math.inf
        super().check()


def gap_closed(bounds: list[tuple[float, float]], optimum: float) -> Curve:
    """From pairs of time and bound, the first of which is the LP's. Empty if that left no gap."""
    began, lp_bound = bounds[0]
    if math.isclose(lp_bound, optimum, rel_tol=1e-6):
        return []
    return [(at - began, 100 * (bound - lp_bound) / (optimum - lp_bound)) for at, bound in bounds]


def measure(problem: Problem, variant: Variant, limit: float, optimum: float) -> Run:
    monitor = Monitor(variant.options)
    monitor.clock = CpuClock(monitor.report, limit)
    solve(problem, variant.options, monitor)
    report, history = monitor.report, monitor.report.history
    if report.status not in ("optimal", "root_only", "time_limit") or report.method != "benders":
        raise RuntimeError(f"{variant.title} ended as {report.status}. {report.message}")
    if problem.sense * (report.bound - optimum) > 2e-4 * abs(optimum):
        raise RuntimeError(f"{variant.title} proved {report.bound}, past the optimum {optimum}.")
    lp = history[history.phase == "lp"].iloc[-1]
    rounds = history[history.phase == "cuts"]
    curve = gap_closed([(lp.time, lp.bound), *zip(rounds.time, rounds.bound, strict=True)], optimum)
    work = int(report.cuts - lp.cuts), int(report.block_solves - lp.block_solves)
    return Run(curve, limit, report.status == "time_limit", *work)


def optimum_of(name: str, problem: Problem) -> float:
    """The catalog's reference, or else what the default method proves."""
    if (known := catalog.reference(name)) is not None:
        return known
    options = Options(threads=1, rel_gap=1e-6)
    monitor = Monitor(options)
    solve(problem, options, monitor)
    if monitor.report.status != "optimal":
        raise RuntimeError(f"The optimum of {name} is not known, and was not found.")
    return monitor.report.objective


def runs_of(
    name: str, variants: list[Variant], limit: float, data: str | None, file: Path
) -> dict[Variant, Run]:
    """Runs with this limit that `file` holds are kept, and the others are made and saved there."""
    saved = json.loads(file.read_text()) if file.exists() else {}
    runs = {title: Run(*fields) for title, fields in saved.items()}
    if due := [v for v in variants if v.title not in runs or runs[v.title].limit != limit]:
        _warm_up(due)
        problem = read(catalog.build(name, data)).problem
        optimum = optimum_of(name, problem)
        for variant in due:
            runs[variant.title] = measure(problem, variant, limit, optimum)
            file.write_text(json.dumps(runs))
            print(f"{name}, {variant.title}: {_cell(runs[variant.title])}", flush=True)
    return {variant: runs[variant.title] for variant in variants}


def _warm_up(variants: Iterable[Variant]) -> None:
    """Load the compiled kernels off the clock."""
    problem = read(catalog.build("cap-5-6-2-s1")).problem
    for variant in {variant._replace(size=2) for variant in variants}:
        solve(problem, variant.options, Monitor(variant.options))


def _cell(run: Run) -> str:
    if not run.curve:
        return "no gap"
    seconds, share = run.curve[-1]
    return f"{share + 0.0:.0f}% " + ("(limit)" if run.capped else f"({seconds:.1f} s)")


def table(results: dict[str, dict[Variant, Run]]) -> str:
    titles = [variant.title for variant in next(iter(results.values()))]
    rows = [(name, *map(_cell, runs.values())) for name, runs in results.items()]
    return tables.markdown(("Instance", *titles), rows)


def plot(results: dict[str, dict[Variant, Run]], path: Path) -> None:
    from matplotlib.figure import Figure

    columns = min(len(results), 3)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(3 * columns + 1.5 + 2 / rows, 2.4 * rows + 0.8), layout="constrained")
    for position, (name, runs) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(rows, columns, position, title=name, ylim=(0, 102))
        for variant, run in runs.items():
            curve = [*run.curve, *((run.limit, share) for _, share in run.curve[-1:])]
            axes.step(
                [seconds for seconds, _ in curve],
                [share for _, share in curve],
                where="post",
                color=f"C{_SIZES.index(variant.size)}",
                linestyle="-" if variant[:2] == ("isparse", "greedy") else "--",
                label=variant.title if position == 1 else None,
            )
        axes.grid(alpha=0.3)
    figure.supxlabel("CPU seconds after the LP phase", fontsize="medium")
    figure.supylabel("Integrality gap closed (%)", fontsize="medium")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies",
        description="supports: Greedy and Cutpl at each K. dense: I-sparse against dense cuts.",
    )
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("instances", nargs="*", help="instead of the study's own")
    add("--data", help="the folder that holds SNIP, LLA and CAP ($ISPARSE_INSTANCES)")
    add("--time-limit", type=float, help="CPU seconds for each run, after its LP phase")
    add("--output", type=Path, default=Path("results/studies"), help="a folder (results/studies)")
    add("--again", action="store_true", help="repeat the runs that the folder already holds")
    args = parser.parse_args(arguments)
    study = STUDIES[args.study]
    names = catalog.expand(args.instances or study.instances)
    try:
        for name in names:
            catalog.instance(name, args.data)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    args.output.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in names:
        file = args.output / f"{args.study}.{name}.json"
        if args.again:
            file.unlink(missing_ok=True)
        limit = args.time_limit or study.instances.get(name, 60.0)
        results[name] = runs_of(name, study.variants, limit, args.data, file)
    (args.output / f"{args.study}.md").write_text(table(results) + "\n")
    print(f"\n{table(results)}\n")
    plot(results, args.output / f"{args.study}.png")
    print(f"Results are in {args.output}.")


if __name__ == "__main__":
    main()

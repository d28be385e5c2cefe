"""The paper's studies of gap closed at the root: `python -m benchmarks.studies --help`."""

from __future__ import annotations

import argparse
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks import catalog, tables
from benchmarks.methods import BASELINE
from benchmarks.records import Record, Results
from benchmarks.runner import Plan, claim_cores, execute


class Variant(NamedTuple):
    family: str
    rule: str
    size: int | str

    @property
    def label(self) -> str:
        """The method, as the runner names it."""
        return (
            f"{BASELINE}:cuts=[{self.family}],support_rule={self.rule},support_size={self.size},"
            "presolve=False,root_only=True"
        )

    @property
    def title(self) -> str:
        dense = " dense" if self.family == "disjunctive" else ""
        return f"{self.rule.title()}-{'Ad' if self.size == 'adaptive' else self.size}{dense}"


class Study(NamedTuple):
    variants: list[Variant]
    instances: list[str]


_SIZES = (4, 7, 10, "adaptive")
STUDIES = {
    "supports": Study(
        [Variant("isparse", rule, size) for rule in ("greedy", "cutpl") for size in _SIZES],
        ["snip-0-30", "snip-0-90", "lla-150-12-0.2", "lla-350-16-0.2", "cap101", "cap103"],
    ),
    "dense": Study(
        [
            Variant(cuts, "greedy", size)
            for cuts in ("isparse", "disjunctive")
            for size in _SIZES[:3]
        ],
        ["cap101"],
    ),
}

#: Seconds since the LP phase ended, and the percentage of its gap that was closed by then.
Curve = list[tuple[float, float]]


def gap_closed(record: Record, optimum: float) -> Curve:
    """Empty if the run did not get past the LP phase, or that left no gap."""
    if record.lp_bound is None or math.isclose(record.lp_bound, optimum, rel_tol=1e-6):
        return []
    gap = optimum - record.lp_bound
    shares = [(time, 100 * (bound - record.lp_bound) / gap) for time, bound in record.history]
    past = [(time, max(share, 0.0)) for time, share in shares if share > -1e-6]
    return [(time - past[0][0], share) for time, share in past]


def table(curves: dict[str, dict[Variant, Curve]]) -> str:
    variants = next(iter(curves.values()))
    rows = [
        (name, *(f"{c[-1][1]:.1f}% in {c[-1][0]:.1f} s" if c else "" for c in own.values()))
        for name, own in curves.items()
    ]
    return tables.markdown(("Instance", *(variant.title for variant in variants)), rows)


def plot(curves: dict[str, dict[Variant, Curve]], path: Path) -> None:
    from matplotlib.figure import Figure

    columns = min(len(curves), 3)
    rows = math.ceil(len(curves) / columns)
    figure = Figure(figsize=(3.6 * columns + 2, 3.2 * rows), layout="constrained")
    for position, (name, own) in enumerate(curves.items(), start=1):
        axes = figure.add_subplot(rows, columns, position)
        for variant, curve in own.items():
            axes.step(
                [time for time, _ in curve],
                [share for _, share in curve],
                where="post",
                color=f"C{_SIZES.index(variant.size)}",
                linestyle="-" if variant[:2] == ("isparse", "greedy") else "--",
                label=variant.title if position == 1 else None,
            )
        axes.set(title=name, xlabel="Seconds after the LP phase", ylabel="Gap closed (%)")
        axes.set_ylim(0, 102)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def run(study: Study, plan: Plan) -> dict[str, dict[Variant, Curve]]:
    """Each instance's curves. Where no optimum is known, the default method finds it first."""
    unknown = [name for name in plan.instances if catalog.reference(name) is None]
    execute(replace(plan, instances=unknown, labels=[BASELINE], time_limit=Plan.time_limit))
    execute(plan)
    found = plan.results.load()
    curves = {}
    for name in plan.instances:
        if name in unknown and not found[name, BASELINE].solved:
            raise RuntimeError(f"The optimum of {name} is not known, and was not found.")
        optimum = found[name, BASELINE].objective if name in unknown else catalog.reference(name)
        curves[name] = {v: gap_closed(found[name, v.label], optimum) for v in study.variants}
    return curves


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies",
        description="supports: Greedy and Cutpl at each K. dense: I-sparse against dense cuts.",
    )
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("instances", nargs="*", help="instead of the study's own public instances")
    add("--data", help="the folder that holds SNIP, LLA and CAP ($ISPARSE_INSTANCES)")
    add("--time-limit", type=float, default=60.0, help="seconds for each run (60)")
    add("--output", type=Path, default=Path("results/studies"), help="a folder (results/studies)")
    add("--again", action="store_true", help="repeat the runs that the folder already holds")
    args = parser.parse_args()
    study = STUDIES[args.study]
    names = catalog.expand(args.instances or study.instances)
    try:
        for name in names:
            catalog.instance(name, args.data)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    labels = [variant.label for variant in study.variants]
    plan = Plan(names, labels, Results(args.output), args.data, args.time_limit, again=args.again)
    plan.cores = claim_cores(None)
    curves = run(study, plan)
    (args.output / f"{args.study}.md").write_text(table(curves) + "\n")
    print(f"\n{table(curves)}\n")
    plot(curves, args.output / f"{args.study}.png")
    print(f"Results are in {args.output}.")
    found = plan.results.load()
    return int(any(found[name, label].failed for name in names for label in labels))


if __name__ == "__main__":
    sys.exit(main())

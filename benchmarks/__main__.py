"""Compare solvers on benchmark instances: `python -m benchmarks --help`."""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks import catalog, methods, plots, tables
from benchmarks.methods import BASELINE, GROUPS, METHODS, PEERS
from benchmarks.records import Results, is_wrong
from benchmarks.runner import Plan, claim_cores, execute
from pyomo_isparse.errors import OptionError

QUICK = {
    "instances": ["quick"],
    "methods": [BASELINE, "benders", "strengthen", *PEERS],
    "time_limit": 12.0,
    "output": Path("results/quick"),
}

_EPILOG = "\n".join(
    [
        "instances, with a number for each capital word:",
        *(f"  {form}  (public: needs --data)" for form in catalog.PUBLIC),
        *(f"  {form}" for form in catalog.GENERATED),
        f"sets: {', '.join(catalog.SETS)}",
        "methods; ours take options, as in isparse:threads=1,master_solver=highs:",
        *(f"  {name:<13} {method.description}" for name, method in METHODS.items()),
        "Building a Pyomo model is not timed. Our time includes reading it; a peer's does not.",
        "The exit code is 1 if one of our runs fails or contradicts a known optimum.",
    ]
)


def _positive(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Run methods on instances, each run in a process of its own.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("instances", nargs="*", help="names of instances or of sets")
    add("--methods", nargs="+", default=[BASELINE], help="or the groups 'peers' and 'ablations'")
    add("--quick", action="store_true", help="five minutes on generated instances")
    add("--data", help="the folder that holds SNIP, LLA, CAP and so on ($ISPARSE_INSTANCES)")
    add("--time-limit", type=_positive, default=600.0, help="seconds for each run (600)")
    add("--peer-factor", type=_positive, help=f"cap the others at this multiple of {BASELINE}")
    add("--cores", type=int, help="cores for every method (all)")
    add("--output", type=Path, default=Path("results/main"), help="a folder (results/main)")
    add("--again", action="store_true", help="repeat the runs that the folder already holds")
    add("--no-warm-up", action="store_true", help="skip the untimed run that compiles kernels")
    add("--report", action="store_true", help="run nothing; report all that the folder holds")
    return parser


def _plan(args: argparse.Namespace) -> Plan:
    """Check all names and files now, not an hour into the run."""
    labels = [label for given in args.methods for label in GROUPS.get(given, [given])]
    if args.peer_factor:
        labels.insert(0, BASELINE)
    for label in labels:
        methods.parse(label)
    names = catalog.expand(args.instances)
    if not names:
        raise ValueError("Name an instance or a set, or use --quick.")
    for name in names:
        catalog.instance(name, args.data)
    return Plan(
        instances=names,
        labels=list(dict.fromkeys(labels)),
        results=Results(args.output),
        data=args.data,
        time_limit=args.time_limit,
        peer_factor=args.peer_factor,
        cores=claim_cores(args.cores),
        again=args.again,
        warm_up=not args.no_warm_up,
    )


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    if parser.parse_args(argv).quick:
        parser.set_defaults(**QUICK)
    args = parser.parse_args(argv)
    results = Results(args.output)
    if args.report:
        records = list(results.load().values())
        if not records:
            parser.error(f"There are no runs in {results.path}.")
    else:
        try:
            plan = _plan(args)
        except (ValueError, OptionError, OSError) as error:
            parser.error(str(error))
        execute(plan)
        found = results.load()
        records = [found[name, label] for name in plan.instances for label in plan.labels]
    summary = tables.summary(records)
    (args.output / "table.md").write_text(summary)
    print(f"\n{summary}")
    if find_spec("matplotlib"):
        plots.performance_profile(records, args.output / "profile.png")
    else:
        print('The performance profile needs matplotlib: pip install ".[plot]"')
    print(f"Results are in {args.output}.")
    ours = [record for record in records if record.method not in PEERS]
    return int(any(r.failed or is_wrong(r, records) for r in ours))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes.", file=sys.stderr)
        sys.exit(130)

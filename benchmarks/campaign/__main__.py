"""Run the campaign: `python -m benchmarks.campaign --help`."""

from __future__ import annotations

import argparse
import ast
import logging
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.campaign.trials import OURS, TRIALS, Outcome, run

_VERDICTS = ("right", "failed", "wrong", "exception")


def _option(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.campaign",
        description="Judge answers on random models in awkward units against their exact optima.",
        epilog="The exit code is 1 if the package gave a wrong answer or raised an exception.",
    )
    add = parser.add_argument
    add("trials", nargs="+", choices=list(TRIALS))
    add("--count", type=int, default=1000, help="models for each trial (1000)")
    add("--first", type=int, default=0, help="the first model's seed (0)")
    add("--processes", type=int, help="one for each core when not given")
    add("--option", type=_option, action="append", default=[], help="such as master_solver=scip")
    return parser


def _line(trial: str, outcomes: list[Outcome], seconds: float) -> str:
    counts = Counter(outcome.verdict for outcome in outcomes)
    twins = [outcome.decomposed for outcome in outcomes if outcome.decomposed is not None]
    kept = f"{sum(twins)} of {len(twins)}" if twins else ""
    cells = trial, len(outcomes), *(counts[verdict] for verdict in _VERDICTS), kept, round(seconds)
    return "| " + " | ".join(map(str, cells)) + " |"


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    seeds, faults = range(args.first, args.first + args.count), 0
    header = "Trial", "Models", *map(str.title, _VERDICTS), "Still decomposed", "Seconds"
    lines = ["| " + " | ".join(header) + " |", "| --- " * len(header) + "|"]
    with ProcessPoolExecutor(
        args.processes, multiprocessing.get_context("spawn"), logging.disable
    ) as pool:
        for trial in args.trials:
            began, outcomes = time.perf_counter(), []
            found = pool.map(partial(run, trial, **dict(args.option)), seeds, chunksize=5)
            for seed, outcome in zip(seeds, found, strict=True):
                outcomes.append(outcome)
                if trial in OURS and (outcome.verdict != "right" or outcome.decomposed is False):
                    print(f"{trial} {seed}: {outcome.verdict}. {outcome.detail}", flush=True)
                    faults += outcome.verdict in ("wrong", "exception")
            lines.append(_line(trial, outcomes, time.perf_counter() - began))
    print("\n".join(lines))
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())

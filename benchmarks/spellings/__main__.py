"""Run the test of spellings: `python -m benchmarks.spellings --help`."""

from __future__ import annotations

import argparse
import logging
import sys
from collections import Counter

from benchmarks.spellings.doors import DOORS, Case, mistake


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.spellings",
        description="Write random models in random ways, and judge every entry point's answers.",
        epilog="The exit code is 1 if the package gave a wrong answer or raised an exception.",
    )
    add = parser.add_argument
    add("--door", action="append", choices=list(DOORS), help="an entry point; all when not given")
    add("--count", type=int, default=2000, help="models (2000)")
    add("--first", type=int, default=0, help="the first model's seed (0)")
    args = parser.parse_args(argv)
    doors, faults = args.door or list(DOORS), Counter[str]()
    for seed in range(args.first, args.first + args.count):
        case = Case(seed)
        for door in doors:
            try:
                fault = mistake(case, door)
            except Exception as error:
                fault = repr(error)
            if fault is not None:
                print(f"{door} {seed}: {fault}", flush=True)
                faults[door] += 1
    print("| Entry point | Models | Wrong |\n| --- | --- | --- |")
    for door in doors:
        print(f"| {door} | {args.count} | {faults[door]} |")
    return int(faults.total() > 0)


if __name__ == "__main__":
    logging.disable()
    sys.exit(main())

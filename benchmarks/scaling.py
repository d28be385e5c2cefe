"""How time and memory grow with scenarios and shrink with ranks: python -m benchmarks.scaling"""

from __future__ import annotations

import argparse
import json
import math
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo

from benchmarks import catalog
from benchmarks.isolation import megabytes
from pyomo_isparse import solve_scenarios
from pyomo_isparse.parallel.launcher import world

#: Assumed for the estimates: seconds for each message, and bytes a second.
MESSAGE, BANDWIDTH = 1e-5, 1e9
ESTIMATED_RANKS = 64, 1024
WAYS = {"model": "Extensive form", "scenarios": "Scenario by scenario"}
_TRAFFIC = re.compile(
    r"MPI: (\d+) steps, (\d+) bytes broadcast, (\d+) bytes gathered. "
    r"Rank 0 spent (\S+) s on its blocks, (\S+) s waiting"
)


class Measured(NamedTuple):
    """One run. Its time includes building the Pyomo models; its memory is rank 0's peak."""

    seconds: float
    cpu: float
    peak: float
    #: The peak before any model of the instance was built.
    idle: float
    status: str = ""
    objective: float | None = None
    blocks: int = 0
    #: With several ranks: the seconds in which only rank 0 worked, and the messages.
    serial: float = 0.0
    steps: int = 0
    sent: int = 0
    received: int = 0


def measure(way: str, name: str, data: str | None) -> None:
    """Print one run's figures. `way` is "model", "scenarios", or "build" for the model alone."""
    comm, instance = world(), catalog.instance(name, data)
    if way != "build":  # kernels load, or compile, off the clock
        for small in "cap-6-8-4-s1", "lla-20-6-5-0.3-s1", "snip-8-16-4-s1":
            pyo.SolverFactory("isparse").solve(catalog.build(small), comm=comm, threads=1)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        options = {"comm": comm, "threads": 1, "logfile": log}
        idle, began, cpu = _peak(), time.perf_counter(), time.process_time()
        if way == "scenarios":
            names = instance.scenario_names()
            report = solve_scenarios(instance.scenario_creator, names, **options).report
        else:
            model, solver = instance.model(), pyo.SolverFactory("isparse")
            if way == "model":
                solver.solve(model, **options)
            report = solver.report
        run = Measured(time.perf_counter() - began, time.process_time() - cpu, _peak(), idle)
        if comm is not None and comm.rank:
            return
        if report is not None:
            run = run._replace(
                status=report.status, objective=report.objective, blocks=report.num_blocks
            )
        if comm is not None and (traffic := _TRAFFIC.search(log.read_text())):
            steps, sent, received, own, waiting = map(json.loads, traffic.groups())
            shared = own + waiting + (report.times["read"] if way == "scenarios" else 0.0)
            run = run._replace(
                serial=run.seconds - shared, steps=steps, sent=sent, received=received
            )
    print(json.dumps(run))


def _peak() -> float:
    return megabytes(resource.getrusage(resource.RUSAGE_SELF))


@cache
def run(way: str, name: str, data: str | None, ranks: int) -> Measured:
    """Measure in new processes."""
    command = [sys.executable, "-m", "benchmarks.scaling", "--one", way, name]
    command += ["--data", data] if data else []
    if ranks > 1:
        command = [_mpiexec(), "-n", str(ranks), *command]
    print(f"{name}, {way}, {ranks} rank(s)", file=sys.stderr, flush=True)
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"That run failed with exit code {done.returncode}.")
    return Measured(*json.loads(done.stdout.splitlines()[-1]))


def _mpiexec() -> str:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=path) or sys.exit("No mpiexec: pip install mpich mpi4py")


def estimate(one: Measured, two: Measured, ranks: int) -> tuple[float, float]:
    """The seconds on `ranks` ranks, and those of them that go to messages."""
    spread = max(one.seconds - two.serial, 0.0) * math.ceil(two.blocks / ranks) / two.blocks
    # A step has two barriers and a broadcast, all by trees, and a message from each rank.
    depth = math.log2(ranks)
    messages = two.steps * (3 * depth + ranks) * MESSAGE
    messages += (two.sent * depth + two.received) / BANDWIDTH
    return two.serial + spread + messages, messages


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    print(f"### {title}\n", *lines, "", sep="\n", flush=True)


def growth(small: str, large: str, data: str | None) -> None:
    rows = []
    for way, label in WAYS.items():
        one, other = run(way, small, data, 1), run(way, large, data, 1)
        for name, found in (small, one), (large, other):
            figures = f"{found.seconds:.1f} s", f"{found.cpu:.1f} s", f"{found.peak:.0f} MB"
            rows.append(
                [label, name, _answer(found), *figures, f"{found.peak - found.idle:.0f} MB"]
            )
        added = [max(found.peak - found.idle, 1.0) for found in (one, other)]
        ratios = other.seconds / one.seconds, other.cpu / one.cpu, other.peak / one.peak
        rows.append([label, "growth", "", *(f"{r:.1f}x" for r in (*ratios, added[1] / added[0]))])
    header = "Built as", "Instance", "Result", "Time", "CPU", "Peak memory", "Above idle"
    table("Growth with the scenarios", header, rows)


def memory(name: str, data: str | None) -> None:
    built, solved = run("build", name, data, 1), run("scenarios", name, data, 1)
    rows = [
        [
            label,
            _answer(found),
            f"{found.seconds:.1f} s",
            f"{found.peak:.0f} MB",
            f"{found.peak / built.peak:.0%}",
        ]
        for label, found in [("Building the extensive form", built), ("`solve_scenarios`", solved)]
    ]
    table(f"Memory for {name}", ("Run", "Result", "Time", "Peak memory", "Share"), rows)


def speed(names: Sequence[str], data: str | None) -> None:
    measured, estimated = [], []
    for name in names:
        one, two = run("scenarios", name, data, 1), run("scenarios", name, data, 2)
        times = f"{one.seconds:.1f} s", f"{two.seconds:.1f} s", f"{one.seconds / two.seconds:.2f}x"
        sizes = (f"{size / max(two.steps, 1) / 1e3:.1f} kB" for size in (two.sent, two.received))
        share = f"{two.serial / one.seconds:.1%}"
        measured.append([name, _answer(two), *times, share, two.steps, *sizes])
        for ranks in ESTIMATED_RANKS:
            seconds, messages = estimate(one, two, ranks)
            parts = two.serial, seconds - two.serial - messages, messages
            total = f"{seconds:.1f} s", f"{one.seconds / seconds:.1f}x"
            estimated.append([name, f"{ranks:,}", *total, *(f"{part:.2f} s" for part in parts)])
    header = "Instance", "Result", "1 rank", "2 ranks", "Speed-up", "Serial share", "Steps"
    table("Two ranks", (*header, "Broadcast a step", "Gathered a step"), measured)
    header = "Instance", "Ranks", "Time", "Speed-up", "Rank 0 alone", "Block work", "Messages"
    table("More ranks (estimates, not measurements)", header, estimated)


def _answer(found: Measured) -> str:
    return found.status if found.objective is None else f"{found.status}, {found.objective:.7g}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    add = parser.add_argument
    add("--data", help="The folder of public instances; or set ISPARSE_INSTANCES.")
    add("--family", default="cap101-{}", help="An instance's name, with {} for its scenarios.")
    add("--sizes", nargs=3, type=int, default=[250, 2500, 5000], metavar="SCENARIOS")
    add("--also", nargs="*", default=["lla-150-16-0.2"], help="More instances for two ranks.")
    add("--parts", nargs="+", choices=("growth", "memory", "ranks"), help="Default: all.")
    add("--one", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if given.one:
        return measure(*given.one, given.data)
    small, large, largest = map(given.family.format, given.sizes)
    try:
        for name in small, *given.also:
            catalog.instance(name, given.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    parts = given.parts or ("growth", "memory", "ranks")
    if "growth" in parts:
        growth(small, large, given.data)
    if "memory" in parts:
        memory(largest, given.data)
    if "ranks" in parts:
        speed([large, *given.also], given.data)


if __name__ == "__main__":
    main()

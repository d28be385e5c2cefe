"""What a pass over the blocks costs, and a first solve: python -m benchmarks.passes"""

from __future__ import annotations

import argparse
import gc
import math
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

from benchmarks import catalog
from benchmarks.field.planning import farmer
from benchmarks.isolation import megabytes
from benchmarks.scaling import table
from pyomo_isparse.blocks.batch import Request
from pyomo_isparse.methods.benders import decomposed
from pyomo_isparse.methods.benders.state import State

CASES = "uncapacitated-250", "netdes-30-20-L", "farmer-10000", "cargo-4096"
#: The passes that are timed in each case, on HiGHS and compiled.
_PLAIN, _COMPILED = 8, 24
PARTS = "solves", "growth", "cold"


class Passes(NamedTuple):
    """The seconds of each pass of Benders cuts, and the megabytes beyond the Pyomo model.

    The passes that HiGHS makes before the compiled simplex takes over are left out.
    """

    seconds: list[float]
    blocks: int
    added: float
    #: How many times faster two threads are than one, when they take turns at those points.
    gain: float

    def mean(self, count: int) -> float:
        """Without the first two, which load the kernel and start from no basis."""
        return sum(self.seconds[2:count]) / (count - 2)


def _peak() -> float:
    return megabytes(resource.getrusage(resource.RUSAGE_SELF))


def _gain(state: State, points: list[Any]) -> float:
    seconds, levels = {1: 0.0, 2: 0.0}, np.full(len(state.profiles), -np.inf)
    for workers in (2, 1) * 5:
        state.team.workers, began = workers, time.perf_counter()
        for point in points:
            state.team.relax(Request(point, levels, state.pool.floors))
        seconds[workers] += time.perf_counter() - began
    return seconds[1] / seconds[2]


def _timed(name: str | int, data: str | None, most: int, options: dict[str, Any]) -> Passes:
    model = farmer(12, name) if isinstance(name, int) else catalog.build(name, data)
    gc.collect()
    before, seconds, points, gains = _peak(), [], [], []
    begin = decomposed.begin

    def begin_timed(*arguments: Any) -> State:
        state = begin(*arguments)
        state.passes.relax = partial(timing, state, state.passes.relax)
        return state

    def timing(state: State, relax: Any, point: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(seconds) == most:
            gains.append(_gain(state, points) if state.passes.relaxes_quickly else math.nan)
            state.monitor.clock.limit = 0.0
            state.monitor.clock.check()
        began = time.perf_counter()
        found = relax(point, *arguments, **keywords)
        if state.passes.relaxes_quickly or "block_solver" in options:
            seconds.append(time.perf_counter() - began)
            points.append(point.copy())
        return found

    solver = pyo.SolverFactory("isparse")
    with patch.object(decomposed, "begin", begin_timed):
        solver.solve(model, method="benders", load_solutions=isinstance(name, int), **options)
    return Passes(seconds, solver.report.num_blocks, _peak() - before, (gains or [math.nan])[0])


def timed(name: str | int, data: str | None, most: int, **options: Any) -> Passes:
    """The first passes of an ordinary solve, in a new process. A number is the farmer's size."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, name, data, most, options).result()


def solves(names: Sequence[str], data: str | None) -> None:
    rows = []
    for name in names:
        plain = timed(name, data, _PLAIN, threads=1, block_solver="highs")
        ours = timed(name, data, _COMPILED, threads=1)
        each = (f"{1e6 * run.mean(len(run.seconds)) / run.blocks:.1f}" for run in (plain, ours))
        rows.append([name, *each, f"{ours.gain:.2f}x"])
    header = "Case", "HiGHS", "Compiled", "Gain from a second thread"
    table("Microseconds for each block in a pass", header, rows)


def growth(sizes: Sequence[int]) -> None:
    runs = [timed(size, None, 1000) for size in sizes]
    count = min(len(run.seconds) for run in runs)
    rows = [[f"{r.blocks:,}", f"{1e3 * r.mean(count):.1f}", f"{r.added:.0f}"] for r in runs]
    table("The farmer's growth", ("Blocks", "A pass (ms)", "Beyond the model (MB)"), rows)


def cold() -> None:
    """The README's model in a new process: with an empty cache, and with the usual one."""
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    command = [sys.executable, "-c", re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]]
    row = []
    with tempfile.TemporaryDirectory() as empty:
        for setting in {"NUMBA_CACHE_DIR": empty}, {}:
            began = time.perf_counter()
            subprocess.run(command, env=os.environ | setting, check=True, capture_output=True)
            row.append(f"{time.perf_counter() - began:.1f}")
    table("The README's model", ("Cold (s)", "Warm (s)"), [row])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.passes", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", default=CASES)
    add("--data", help="The folder of public instances; or set ISPARSE_INSTANCES.")
    add("--sizes", nargs="+", type=int, default=[10_000, 100_000], metavar="BLOCKS")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    given = parser.parse_args(arguments)
    if "solves" in given.parts:
        try:
            for name in given.cases:
                catalog.instance(name, given.data)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        solves(given.cases, given.data)
    if "growth" in given.parts:
        growth(given.sizes)
    if "cold" in given.parts:
        cold()


if __name__ == "__main__":
    main()

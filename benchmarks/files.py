"""Seconds from a file to its answer, each in a new process: python -m benchmarks.files FILE..."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_HIGHS = """
import sys, time, highspy
highs = highspy.Highs()
highs.setOptionValue("output_flag", False)
began = time.perf_counter()
highs.readModel(sys.argv[1])
print(time.perf_counter() - began)
highs.run()
print(highs.getObjectiveValue())
"""
_READ = """
import sys, time, pathlib
from pyomo_isparse.sources.loading import load
began = time.perf_counter()
load(pathlib.Path(sys.argv[1]))
print(time.perf_counter() - began)
"""


def _timed(checkout: Path, *arguments: object) -> tuple[float, str]:
    """The seconds and the output of Python, run on the package in `checkout`."""
    began, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": str(checkout)}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode and "solve" not in command:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def _solved(checkout: Path, path: Path, limit: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "answer.json"
        flags = "--output", output, "--time-limit", limit
        seconds, _ = _timed(checkout, "-m", "pyomo_isparse", "solve", path, *flags)
        answer = json.loads(output.read_text())
    return f"{seconds:.1f} ({answer['status']}, {answer['objective']})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="LP, MPS or SMPS files")
    parser.add_argument("--against", type=Path, help="a checkout of another version, timed too")
    parser.add_argument("--time-limit", type=float, default=120.0)
    arguments, here = parser.parse_args(), Path(__file__).resolve().parents[1]
    for path in map(Path.resolve, arguments.files):
        cells = {"ours": _solved(here, path, arguments.time_limit)}
        if path.suffix in (".lp", ".mps"):
            seconds, output = _timed(here, "-c", _HIGHS, path)
            reading, objective = map(float, output.split())
            cells["highspy"] = f"{seconds:.1f} ({objective})"
            cells["our reader"] = f"{float(_timed(here, '-c', _READ, path)[1]):.2f}"
            cells["its reader"] = f"{reading:.2f}"
        if arguments.against:
            cells["other"] = _solved(arguments.against.resolve(), path, arguments.time_limit)
        print(path.name, *(f"{name}: {cell}" for name, cell in cells.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()

"""Run a Python script as a user would: in a process and a folder of its own."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
OPTIONAL = ("mpi4py", "mpisppy", "matplotlib", "pyscipopt", "gurobipy", "cplex", "xpress")
OPTIONAL += ("oemof", "pypsa")


def run_script(script, folder):
    """The script's output. The test fails with the script, or skips if it lacks an extra."""
    done = subprocess.run(
        [sys.executable, str(script)],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode:
        missing = re.findall(r"No module named '(\w+)", done.stderr)
        if absent := [name for name in missing if name in OPTIONAL and not find_spec(name)]:
            pytest.skip(f"{absent[0]} is not installed")
        pytest.fail(f"exit code {done.returncode}\n{done.stdout}\n{done.stderr}", pytrace=False)
    return done.stdout

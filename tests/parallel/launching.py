"""Start real ranks on this machine."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.scripts import ROOT

MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec (pip install mpich)"
)
#: A hang fails the test after this many seconds.
PATIENCE = 600


@contextmanager
def started(ranks, *arguments, folder):
    """Python with these arguments, under mpiexec unless `ranks` is None."""
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    # Open MPI refuses more ranks than cores unless told.
    settings = {"PYTHONPATH": str(ROOT), "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()  # mpiexec takes its ranks with it


def launch(ranks, *arguments, folder):
    """The exit code, the output and the errors."""
    with started(ranks, *arguments, folder=folder) as process:
        output, errors = process.communicate(timeout=PATIENCE)
    return process.returncode, output, errors

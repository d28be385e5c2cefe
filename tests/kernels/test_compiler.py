import os
import subprocess
import sys

import numpy as np
import pytest

from pyomo_isparse.clock import Clock, Stopped
from pyomo_isparse.kernels import compiler
from tests.scripts import ROOT

SOURCE = """
from pyomo_isparse.kernels.compiler import kernel

@kernel
def total(values):
    return values.sum()
"""
LARGE = np.ones(10**5)


@pytest.fixture
def total(tmp_path, monkeypatch):
    """A kernel that no cache has."""
    (tmp_path / "fresh_kernel.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("pyomo_isparse.effort.COMPILING", 100.0)
    yield __import__("fresh_kernel").total
    del sys.modules["fresh_kernel"]


def test_a_kernel_runs_where_it_cannot_be_cached():
    # numba has no place for the cache of a function without a file, as with read-only folders.
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert compiler.kernel(namespace["double"])(21) == 42


def test_only_a_large_call_waits_and_another_process_compiles(total):
    with compiler.compiling_within(Clock()):
        assert total(np.ones(5)) == 5 and not total.waited
        assert total(LARGE) == len(LARGE) and total.waited
    assert total.on_disk and sum(total._dispatcher.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("started", [False, True])
def test_a_small_call_uses_the_cache_once_numba_has_started(total, monkeypatch, started):
    with compiler.compiling_within(Clock()):
        total(LARGE)
    again = compiler.kernel(total.__wrapped__)
    monkeypatch.setattr("pyomo_isparse.effort.LOADING", np.inf)
    monkeypatch.setattr(compiler.Kernel, "started", started)
    assert again(np.ones(5)) == 5 and not again.waited
    assert (again._compiled is not None) == started


def test_the_clock_ends_the_wait(total):
    with pytest.raises(Stopped), compiler.compiling_within(Clock(0)):
        total(LARGE)
    assert not total.on_disk and not compiler._compilers


def test_a_small_model_compiles_nothing(tmp_path):
    script = """
import pyomo.environ as pyo
from pyomo_isparse import effort
from tests.plugins.models import facilities, optimum
effort.COMPILING = 100.0
model, solver = facilities(), pyo.SolverFactory("isparse")
solver.solve(model, method="benders")
assert abs(solver.report.objective / optimum(model) - 1) < 1e-4
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=os.environ | cache, check=True)
    assert not list(tmp_path.rglob("*.nbi"))

"""When kernels are compiled, and what a missing, damaged or unwritable cache costs."""

import importlib
import os
import subprocess
import sys
import time

import numba
import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse.child import Gone
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.kernels import cache, compile_queue, compiler, dispatcher, precompile
from tests.scripts import ROOT

SOURCE = """
from pyomo_isparse.kernels.compiler import engine, helper, kernel
from pyomo_isparse.core.problem import Floats

FACTOR = 1

@helper
def scaled(value):
    return FACTOR * value

@kernel
def total(values: Floats) -> float:
    return scaled(values[0] * len(values))

@engine
def first(values: Floats) -> float:
    return values[0]
"""
LARGE = np.ones(10**5)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a module of kernels as a new process would. Its cache begins empty."""
    (tmp_path / "fresh_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("pyomo_isparse.core.effort.COMPILING", 100.0)
    monkeypatch.setattr("pyomo_isparse.core.effort.LOADING", 100.0)
    monkeypatch.setattr(cache, "unsaved", {})
    compiler._warn.cache_clear()

    def load():
        sys.modules.pop("fresh_kernels", None)
        cache.source_stamp.cache_clear()
        return importlib.import_module("fresh_kernels")

    yield load
    sys.modules.pop("fresh_kernels", None)


def solving(limit=None, log=None):
    return compiler.compiling_within(Clock(limit), (log if log is not None else []).append)


def is_compiled(kernel):
    return bool(kernel._dispatcher.signatures)


def test_a_kernel_without_a_file_runs(fresh):
    namespace = {"__name__": fresh().__name__}
    exec("def double(x: int): return 2 * x", namespace)
    double = compiler.engine(namespace["double"])
    assert double(21) == 42 and is_compiled(double)


def test_only_a_large_call_waits_and_the_log_says_so(fresh):
    total, log = fresh().total, []
    with solving(log=log):
        assert total(np.ones(5)) == 5 and not log
        assert total(LARGE) == len(LARGE) and log[0].startswith("Waiting for the kernel total")
    assert sum(total._dispatcher.stats.cache_hits.values()) == 1  # another process compiled it


def test_nothing_waits_for_an_engine(fresh):
    first, log = fresh().first, []
    with solving(log=log):
        assert not compiler.pays(first, 0.0) and not log
        assert not compiler.pays(first, 1e9) and "beside this solve" in log[0]
        while not compiler.pays(first, 1e9):
            time.sleep(0.05)
    assert is_compiled(first) and first(LARGE) == 1
    assert compiler.pays(fresh().first, 1e9)


@pytest.mark.parametrize("started", [False, True])
def test_a_small_call_uses_the_cache_once_numba_has_started(fresh, monkeypatch, started):
    fresh().total(LARGE)
    again = fresh().total
    monkeypatch.setattr(compiler.Kernel, "started", started)
    assert again(np.ones(5)) == 5 and not again.missed
    assert is_compiled(again) == started


def test_the_clock_ends_the_wait_and_the_compiler(fresh):
    total = fresh().total
    with pytest.raises(Stopped), solving(0):
        total(LARGE)
    assert not is_compiled(total) and compiler._process.kernels._child is None


def test_other_array_types_get_code_of_their_own(fresh):
    total = fresh().total
    assert [total(LARGE), total(LARGE[::2]), total(LARGE.astype(int))] == [10**5, 50_000, 10**5]


def test_a_changed_constant_is_not_served_stale_code(fresh):
    fresh().total(LARGE)
    changed = fresh()
    changed.FACTOR = 3
    assert changed.total(LARGE) == 3 * len(LARGE)


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda _: b""),
        ("nbi", lambda _: b"\xff\0"),
        ("nbc", lambda _: b""),
        ("nbc", flipped),
    ],
)
def test_a_damaged_cache_costs_a_warning_and_is_mended(fresh, tmp_path, caplog, suffix, damage):
    fresh().total(LARGE)
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    assert fresh().total(LARGE) == len(LARGE)
    assert len(caplog.records) == 1 and "The kernel cache in" in caplog.text
    mended = fresh().total
    assert mended(LARGE) == len(LARGE) and not mended.missed


def test_code_that_cannot_be_saved_comes_from_the_compiler_itself(
    fresh, tmp_path, caplog, monkeypatch
):
    (tmp_path / "cache").write_text("a file where the folder should be")
    total = fresh().total
    with solving():
        assert total(LARGE) == len(LARGE)
    assert sum(total._dispatcher.stats.cache_hits.values()) == 1
    assert len(caplog.records) == 1 and "Set NUMBA_CACHE_DIR" in caplog.text
    monkeypatch.setattr(precompile, "all_kernels", lambda: {"first": fresh().first})
    with pytest.raises(OSError, match="Set NUMBA_CACHE_DIR"):
        precompile.compile_all(len)


def test_without_a_second_process_this_one_compiles(fresh, monkeypatch):
    def refuse(_):
        raise Gone

    monkeypatch.setattr(compile_queue, "Child", refuse)
    total = fresh().total
    with solving():
        assert total(LARGE) == len(LARGE) and is_compiled(total)


def test_a_numba_with_other_internals_costs_a_warning(fresh, monkeypatch, caplog):
    monkeypatch.delattr(dispatcher.serialize, "dumps")
    monkeypatch.setattr(dispatcher, "_Dispatcher", None)
    kernels = fresh()
    assert kernels.total(LARGE) == len(LARGE) and not compiler.pays(kernels.first, 1e9)
    assert "numba cannot compile the kernels (TypeError" in caplog.text


@pytest.mark.parametrize(
    "name",
    ["lla-20-12-4-0.5-s1", "snip-12-12-4-s1", "cap-6-8-6-s1", "sslp-4-8-4", "flow-5-12-4-s1"],
)
def test_solves_need_no_kernel_that_is_not_compiled_ahead(name, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.core.effort.WARM", 0.0)
    calls, call = set(), compiler.Kernel.__call__

    def noted(kernel, *arguments):
        calls.add((kernel, tuple(map(numba.typeof, arguments))))
        return call(kernel, *arguments)

    monkeypatch.setattr(compiler.Kernel, "__call__", noted)
    pyo.SolverFactory("isparse").solve(catalog.build(name), method="benders")
    assert calls and [k.__name__ for k, types in calls if types != k._declared] == []


def test_a_small_model_compiles_nothing(tmp_path):
    script = """
import pyomo.environ as pyo
from pyomo_isparse.core import effort
from tests.plugins.models import facilities, optimum
effort.COMPILING = effort.LOADING = 100.0
model, solver = facilities(), pyo.SolverFactory("isparse")
solver.solve(model, method="benders")
assert abs(solver.report.objective / optimum(model) - 1) < 1e-4
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=os.environ | cache, check=True)
    assert not list(tmp_path.rglob("*.nbi"))

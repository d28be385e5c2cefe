"""The command itself. It forks, so it runs in an interpreter where no solver has threads."""

import json
import subprocess
import sys
import textwrap

import pyomo.environ as pyo
import pytest

pytest.importorskip("resource", reason="the benchmark runner needs Unix's fork and getrusage")

from benchmarks import catalog
from benchmarks.methods.ours import TECHNIQUES
from benchmarks.records import Results
from tests.benchmarks.test_models import optimum
from tests.scripts import ROOT

LINEAR = ["lla-12-6-4-0.3-s1", "snip-4-8-2-s1", "flow-5-12-4-s1", "cap-4-6-4-s1"]


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)


def benchmark(folder, *arguments):
    done = python("-m", "benchmarks", "--no-warm-up", "--output", folder, *arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return list(Results(folder).load().values())


@pytest.mark.parametrize(
    ("methods", "names"),
    [
        ("highs", [*LINEAR, "sslp-3-6-3"]),
        ("scip", [*LINEAR, "sslp-3-6-3", "ratios-12-6-4-0.3-s1"]),
        ("scip-benders", [*LINEAR, "sslp-3-6-3"]),
        ("mpi-sppy", LINEAR[:1]),
        ("isparse cold benders strengthen scenarios no-splitting", LINEAR[:1]),
    ],
)
def test_each_method_finds_the_optimum(methods, names, tmp_path):
    records = benchmark(tmp_path, *names, "--methods", *methods.split())
    runs = [(name, method) for name in names for method in methods.split()]
    assert sorted((record.instance, record.method) for record in records) == sorted(runs)
    for record in records:
        if record.message.endswith("not installed"):
            pytest.skip(record.message)
        expected = optimum(catalog.build(record.instance.replace("ratios", "lla")))
        assert record.status == "optimal", record
        assert record.objective == pytest.approx(expected, rel=1.05e-4)
        assert record.bound == pytest.approx(expected, rel=1.05e-4)
        assert record.peak_memory > 10


@pytest.mark.parametrize("technique", TECHNIQUES)
def test_a_technique_can_be_switched_off(technique, monkeypatch):
    for target, value in TECHNIQUES[technique].items():
        monkeypatch.setattr(f"pyomo_isparse.{target}", value)
    solver = pyo.SolverFactory("isparse")
    solver.solve(catalog.build(LINEAR[0]))
    assert solver.report.objective == pytest.approx(optimum(catalog.build(LINEAR[0])), rel=1.05e-4)


def test_a_second_command_resumes(tmp_path):
    (first,) = benchmark(tmp_path, "awkward-tiny", "--methods", "highs")
    records = benchmark(tmp_path, "awkward-tiny", "ratios-8-4-4-0.5-s1", "--methods", "highs")
    assert records[0] == first
    assert records[1].status == "unsupported"
    assert "| awkward-tiny | highs | optimal |" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_name_stops_the_command_before_any_run(tmp_path):
    done = python("-m", "benchmarks", "awkward-tiny", "cap-3", "--output", tmp_path / "results")
    assert done.returncode == 2
    assert "Unknown instance 'cap-3'" in done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("ending", "status"),
    [("time.sleep(500)", "killed"), ("os._exit(3)", "error"), ("1 / 0", "error")],
)
def test_a_run_that_does_not_finish_keeps_its_bound(ending, status, tmp_path):
    script = f"""
        import json, os, pathlib, sys, time
        from benchmarks.isolation import Run, isolate

        run = Run("", None, 0.01, 1, sys.argv[1])
        def work():
            run.begin()
            run.report(bound=7.0)
            {ending}
        print(json.dumps(isolate(work, run, pathlib.Path(sys.argv[2]))))
    """
    done = python("-c", textwrap.dedent(script), tmp_path / "reports", tmp_path / "log")
    fields = json.loads(done.stdout)
    assert (fields["status"], fields["bound"]) == (status, 7.0)

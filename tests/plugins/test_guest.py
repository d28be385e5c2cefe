"""The solver behaves as Pyomo's own do: in threads, in pools, and under `pyomo solve`."""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_isparse
from tests.plugins.models import facilities, optimum


def solved(seed, tee=False):
    solver = pyo.SolverFactory("isparse")
    results = solver.solve(facilities(seed), tee=tee)
    return results, solver.report


def test_each_threads_log_goes_to_its_own_stream(capsys):
    before, logs = sys.stdout, [io.StringIO() for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        reports = [report for _, report in pool.map(solved, range(4), logs)]
    assert sys.stdout is before and not capsys.readouterr().out
    for seed, (log, report) in enumerate(zip(logs, reports, strict=True)):
        assert log.getvalue().count("Status") == 1 and log.getvalue().endswith(f"{report}\n")
        assert report.objective == pytest.approx(optimum(facilities(seed)), rel=1e-4)


def test_a_pool_of_processes_gets_the_results_back():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        results, report = pool.apply(solved, [1])
    assert (
        results.problem.upper_bound
        == report.objective
        == pytest.approx(optimum(facilities(1)), rel=1e-4)
    )


def test_the_results_have_counts_and_the_history_has_no_infinities():
    model, (results, report) = facilities(), solved(0)
    assert results.problem.number_of_variables == model.nvariables()
    assert results.problem.number_of_constraints == model.nconstraints()
    numbers = report.history[["bound", "objective", "gap"]].to_numpy()
    assert np.isnan(numbers).any() and not np.isinf(numbers).any()


def test_a_model_from_a_file_pickles(instances):
    model = pickle.loads(pickle.dumps(pyomo_isparse.read_smps(instances / "SMPS/farmer.sto")))
    assert optimum(model) == pytest.approx(-108_390, rel=1e-4)


def test_the_pyomo_command_finds_the_solver(tmp_path):
    if "isparse" not in entry_points(group="pyomo.command").names:
        pytest.skip("the package is not installed from today's setup.cfg")
    (tmp_path / "tiny.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\n"
        "model.x = pyo.Var(bounds=(1, 2))\nmodel.cost = pyo.Objective(expr=7 * model.x)\n"
    )
    script = "from pyomo.scripting.pyomo_main import main_console_script as main; main()"
    command = [sys.executable, "-c", script, "solve", "--solver=isparse", "tiny.py"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": str(tmp_path)}, check=True)
    assert "optimal" in next(tmp_path.glob("results.*")).read_text()


def test_inspect_foretells_presolve_and_a_whole_solve():
    model = facilities()
    assert "whole" not in str(pyomo_isparse.inspect(model))
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    assert "solved whole: the model has no integer variables" in str(pyomo_isparse.inspect(model))

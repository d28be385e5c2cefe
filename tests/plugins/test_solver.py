import gc
import io
import logging
import math

import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

import pyomo_isparse
from pyomo_isparse import OptionError, Report
from pyomo_isparse.core.problem import Status
from pyomo_isparse.plugins.pipeline import Solved
from pyomo_isparse.plugins.solver import interfaces as solver_module
from pyomo_isparse.pyomo_versions import (
    NoOptimalSolutionError,
    NoSolutionError,
    SolutionStatus,
    TerminationCondition,
)
from pyomo_isparse.pyomo_versions import SolverFactory as NewFactory
from tests.plugins.models import facilities, optimum, values, violation

Legacy = pyo.TerminationCondition


def is_optimal(results):
    """Before Pyomo 6.9.2, `check_optimal_termination` takes legacy results only."""
    if "solution_status" in results and version_info[:3] < (6, 9, 2):
        return results.solution_status is SolutionStatus.optimal
    return pyo.check_optimal_termination(results)


@pytest.fixture(params=[pyo.SolverFactory, NewFactory], ids=["legacy", "new"])
def factory(request):
    return request.param


@pytest.fixture
def received(monkeypatch):
    """The options of each solve, which is skipped."""
    calls = []

    def record(model, options, warm):
        calls.append(options)
        return Solved(Report(), None, None)

    monkeypatch.setattr(solver_module, "solve_model", record)
    return calls


def bounds(results):
    """The proven bound and the incumbent's value."""
    if hasattr(results, "solution_status"):
        return results.objective_bound, results.incumbent_objective
    return (results.problem.lower_bound, results.problem.upper_bound)[:: int(results.problem.sense)]


def test_public_names_resolve():
    assert all(callable(getattr(pyomo_isparse, name)) for name in pyomo_isparse.__all__)
    assert not hasattr(pyomo_isparse, "solve")


@pytest.mark.parametrize("sense", [1, -1])
def test_solves_and_reports(factory, sense):
    model = facilities(sense=sense)
    expected = pytest.approx(optimum(model), rel=1e-4)
    with factory("isparse") as solver:
        assert solver.available()
        assert ".".join(map(str, solver.version())) == pyomo_isparse.__version__
        results = solver.solve(model, symbolic_solver_labels=True, keepfiles=False)
    assert is_optimal(results)
    bound, incumbent = bounds(results)
    assert [pyo.value(model.goal), bound, incumbent, solver.report.objective] == [expected] * 4
    assert sense * (incumbent - bound) >= 0
    assert violation(model) <= 1e-6
    assert not any(var.stale for var in model.component_data_objects(pyo.Var))


def test_every_way_to_give_an_option(factory, received):
    model = facilities()
    solver = factory("isparse", support_size=3, options={"cuts": []}, blocks=model.scenario)
    solver.options["timelimit"] = 7
    solver.options.presolve = False
    solver.config.rel_gap = 0.5
    solver.config.solver_options["threads"] = 1
    solver.solve(model, abs_gap=2, options={"root_only": True}, options_string="table_memory=9")
    (got,) = received
    assert (got.support_size, got.cuts, got.time_limit, got.presolve) == (3, (), 7, False)
    assert (got.rel_gap, got.threads, got.abs_gap, got.root_only) == (0.5, 1, 2, True)
    assert got.table_memory == 9
    assert got.blocks is model.scenario
    assert solver.config.time_limit == 7
    del solver.options["time_limit"]
    assert set(solver.options) == {"support_size", "cuts", "blocks", "presolve", "rel_gap"}


def test_no_option_leaks(factory, received):
    solver = factory("isparse", rel_gap=0.25)
    solver.solve(facilities())
    solver.solve(facilities(), timelimit=1, tee=True, options={"rel_gap": 0.5, "cuts": []})
    solver.solve(facilities())
    factory("isparse").solve(facilities())
    assert received[0] == received[2] != received[1]
    assert [options.rel_gap for options in received] == [0.25, 0.5, 0.25, 1e-4]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda make, model: make("isparse", suport_size=3).solve(model),
        lambda make, model: make("isparse").solve(model, suport_size=3),
        lambda make, model: make("isparse").solve(model, options={"suport_size": 3}),
        lambda make, model: make("isparse").options.update(suport_size=3),
        lambda make, model: make("isparse").solve(model, support_size=-1),
    ],
)
def test_a_wrong_option_is_an_error(factory, mistake):
    with pytest.raises(OptionError, match="support_size"):
        mistake(factory, facilities())


def test_later_load_in_the_legacy_interface():
    model = facilities()
    before = values(model)
    results = pyo.SolverFactory("isparse").solve(model, load_solutions=False)
    assert values(model) == before
    model.solutions.load_from(results)
    assert pyo.value(model.goal) == pytest.approx(optimum(model), rel=1e-4)
    assert violation(model) <= 1e-6


def test_later_load_in_the_new_interface():
    model, solver = facilities(), NewFactory("isparse")
    loader = solver.solve(model, load_solutions=False).solution_loader
    solver.solve(facilities(seed=1))
    loader.load_vars([model.x[0]])
    assert (model.x[0].value in (0, 1), model.x[1].value) == (True, None)
    loader.load_vars()
    assert pyo.value(model.goal) == pytest.approx(optimum(model), rel=1e-4)
    assert set(loader.get_duals()) == set(model.component_data_objects(pyo.Constraint))


def infeasible():
    model = facilities(shortfall=False)
    model.limit = 0
    return model


def unbounded():
    model = facilities()
    model.scenario[1].cost.expr -= 30 * model.scenario[1].short[0]
    return model


@pytest.mark.parametrize(
    ("build", "options", "legacy", "new"),
    [
        (infeasible, {}, Legacy.infeasible, TerminationCondition.provenInfeasible),
        (unbounded, {}, Legacy.unbounded, TerminationCondition.unbounded),
        (facilities, {"time_limit": 0}, Legacy.maxTimeLimit, TerminationCondition.maxTimeLimit),
    ],
)
def test_without_a_solution_values_stay(build, options, legacy, new):
    model = build()
    model.x[0].value = 1
    before = values(model)
    results = pyo.SolverFactory("isparse").solve(model, **options)
    assert results.solver.termination_condition == legacy
    assert not is_optimal(results)
    results = NewFactory("isparse").solve(model, **options)
    assert results.termination_condition is new
    assert results.solution_status is SolutionStatus.noSolution
    assert results.incumbent_objective is None
    with pytest.raises(NoSolutionError):
        results.solution_loader.load_vars()
    with pytest.raises(NoOptimalSolutionError):
        NewFactory("isparse").solve(model, raise_exception_on_nonoptimal_result=True, **options)
    assert values(model) == before


@pytest.mark.parametrize("status", [Status.TIME_LIMIT, Status.INTERRUPTED, Status.ROOT_ONLY])
def test_an_early_stop_hands_over_its_solution(factory, monkeypatch, status):
    real = solver_module.solve_model

    def stopped(model, options, warm):
        outcome = real(model, options, warm)
        outcome.report.status, outcome.report.bound = status.value, None
        return outcome

    monkeypatch.setattr(solver_module, "solve_model", stopped)
    model = facilities(sense=-1)
    results = factory("isparse").solve(model, load_solutions=False)
    assert not is_optimal(results)
    if factory is NewFactory:
        results.solution_loader.load_vars()
    else:
        model.solutions.load_from(results)
    assert bounds(results) == (math.inf, pytest.approx(pyo.value(model.goal)))


def test_warmstart_passes_the_current_values(monkeypatch):
    from pyomo_isparse.methods import on_ranks as algorithm

    starts, real = [], algorithm.solve

    def solve(*arguments, **keywords):
        starts.append(arguments[3])
        return real(*arguments, **keywords)

    monkeypatch.setattr(algorithm, "solve", solve)
    model, solver = facilities(), pyo.SolverFactory("isparse")
    model.x.set_values(dict(enumerate([1, 0, 0, 1, 1])))
    assert solver.warm_start_capable()
    assert is_optimal(solver.solve(model, warmstart=True))
    solver.solve(model)
    assert (starts[0].tolist(), starts[1]) == ([1, 0, 0, 1, 1], None)


def test_where_the_log_goes(factory, tmp_path, capsys, caplog):
    solver, stream = factory("isparse"), io.StringIO()
    solver.solve(facilities(), logfile=tmp_path / "log")
    with caplog.at_level(logging.INFO):
        solver.solve(facilities(), tee=[stream, logging.getLogger("mine")])
    assert capsys.readouterr().out == ""
    solver.solve(facilities(), tee=True)
    logs = (tmp_path / "log").read_text(), stream.getvalue(), caplog.text, capsys.readouterr().out
    assert all("optimal" in log for log in logs)


def test_old_duals_are_replaced(factory):
    model = facilities()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.dual[model.budget] = 3.0
    assert is_optimal(factory("isparse").solve(model))
    assert model.dual[model.budget] == 0


def test_a_solve_leaves_the_garbage_collector_as_it_was():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.Binary)
    model.cost = pyo.Objective(expr=model.x)
    before = gc.get_threshold(), gc.get_freeze_count(), gc.isenabled()
    pyo.SolverFactory("isparse").solve(model)
    assert (gc.get_threshold(), gc.get_freeze_count(), gc.isenabled()) == before


def test_a_string_of_options_keeps_the_separators_of_a_path(tmp_path):
    log = tmp_path / "run.log"
    pyo.SolverFactory("isparse").solve(facilities(), options_string=f"logfile={log} threads=1")
    assert "optimal" in log.read_text()

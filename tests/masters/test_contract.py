"""What every search must do, whichever solver runs it."""

import signal

import numpy as np
import pytest

from pyomo_isparse.methods.benders import decomposed as decomposition
from tests.masters.problems import KINDS, SEARCHES, case, extensive, run

pytestmark = pytest.mark.parametrize("solver", SEARCHES)


def check_bounds(problem, optimum, report, solution):
    """The bound is valid, and the objective is that of a feasible solution."""
    assert problem.sense * report.bound <= optimum + 1e-7 * abs(optimum)
    cost, integer, bounds, rows = extensive(problem)
    values = np.concatenate([solution.first, *solution.recourse])
    assert np.concatenate([*rows.residual(values), *bounds.residual(values)]).min() >= -1e-6
    assert values[integer] == pytest.approx(values[integer].round(), abs=1e-6)
    assert problem.sense * report.objective == pytest.approx(problem.offset + cost @ values)


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_the_extensive_form(solver, kind):
    for seed in (0, 1) if solver == "highs" else (0,):
        check_agreement(solver, *case(kind, seed))


def check_agreement(solver, problem, optimum):
    report, solution = run(problem, solver)
    if optimum is None:  # only our own tree can prove that
        assert (report.status, report.search, solution) == ("infeasible", "tree on highs", None)
        return
    assert (report.method, report.search) == ("benders", SEARCHES[solver][1])
    assert report.status == "optimal"
    assert report.gap <= 1e-4
    check_bounds(problem, optimum, report, solution)


@pytest.mark.parametrize("kind", ["complete", "incomplete", "integer recourse", "continuous links"])
def test_closes_a_gap_of_zero(solver, kind):
    problem, optimum = case(kind, 2)
    report, solution = run(problem, solver, rel_gap=0)
    assert report.status == "optimal"
    assert report.objective == pytest.approx(optimum, rel=1e-7)
    check_bounds(problem, optimum, report, solution)


@pytest.mark.parametrize("seed", range(2))
def test_a_loose_gap_leaves_the_bound_valid(solver, seed):
    problem, optimum = case("complete", seed)
    report, solution = run(problem, solver, rel_gap=0.08)
    assert report.status == "optimal"
    assert report.gap <= 0.08
    check_bounds(problem, optimum, report, solution)


@pytest.mark.parametrize("kind", ["continuous links", "incomplete continuous", "general integers"])
def test_works_with_the_default_cuts(solver, kind):
    problem, optimum = case(kind, 0)
    report, solution = run(problem, solver, cuts="auto", presolve=True, threads=2)
    assert report.status == "optimal"
    check_bounds(problem, optimum, report, solution)


def test_is_silent_and_repeats_itself(solver, capfd):
    problem, _ = case("continuous links", 0)
    (one, first), (two, second) = run(problem, solver), run(problem, solver)
    assert (one.bound, one.nodes, one.block_solves) == (two.bound, two.nodes, two.block_solves)
    assert (first.first == second.first).all()
    assert capfd.readouterr() == ("", "")


def during_search(monkeypatch, action):
    """Call `action(state)` after the search's first pass over the blocks."""
    search, waiting = decomposition.search, [action]

    def watched(state, separator):
        def once():
            if waiting:
                waiting.pop()(state)

        state.passes.call_after_pass(once)
        search(state, separator)

    monkeypatch.setattr(decomposition, "search", watched)


@pytest.mark.parametrize(
    ("status", "action"),
    [
        ("time_limit", lambda state: setattr(state.monitor.clock, "limit", 0.0)),
        ("interrupted", lambda state: signal.raise_signal(signal.SIGINT)),
    ],
)
def test_stops_with_valid_bounds(solver, status, action, monkeypatch, capfd):
    problem, optimum = case("continuous links", 0)
    during_search(monkeypatch, action)
    report, solution = run(problem, solver)
    assert report.status == status
    assert report.gap > 1e-4
    check_bounds(problem, optimum, report, solution)
    # Gurobi acknowledges Ctrl-C whatever its settings.
    assert "".join(capfd.readouterr()).strip() in ("", "Interrupt request received")


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_reaches_the_caller(solver, error, monkeypatch, capfd):
    def fail(state):
        raise error("from a block")

    during_search(monkeypatch, fail)
    with pytest.raises(error, match="from a block"):
        run(case("continuous links", 0)[0], solver)
    assert capfd.readouterr() == ("", "")

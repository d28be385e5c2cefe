"""The option `method`, and the race of the decomposition against the whole model."""

import itertools
import math
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse import OptionError
from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.methods.whole import memory, race, turns, worker
from tests.plugins.models import facilities, optimum, violation
from tests.processes import children, ends

pytestmark = pytest.mark.usefixtures("racing")


def solved(model, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **{"time_limit": 120} | options)
    return solver.report


def stall(monkeypatch, until=lambda state: False):
    """The decomposition does nothing but look at the clock."""
    from pyomo_isparse.methods.benders import decomposed

    root = decomposed.solve_root

    def stalled(state, *rest):
        while not until(state):
            state.monitor.clock.check()
            time.sleep(0.005)
        root(state, *rest)

    monkeypatch.setattr(decomposed, "solve_root", stalled)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("method", ["benders", "extensive"])
def test_a_method_can_be_named(method, sense):
    model = facilities(sense=sense)
    report = solved(model, method=method)
    assert (report.method, report.objective) == (method, pytest.approx(optimum(model), rel=1e-4))


def test_a_model_with_formulas_cannot_be_solved_whole():
    with pytest.raises(OptionError, match="no solver takes this model whole"):
        solved(catalog.build("ratios-9-6-4-0.5-s1"), method="extensive")


@pytest.mark.parametrize("threads", [1, 2])
def test_the_whole_model_wins_when_the_decomposition_stalls(threads, monkeypatch):
    stall(monkeypatch)
    model = facilities(sense=-1, scale=1e5)
    report = solved(model, threads=threads)
    assert (report.status, report.method) == ("optimal", "extensive")
    assert violation(model) < 1e-6
    assert [report.objective, report.bound] == pytest.approx([optimum(model)] * 2, rel=1e-4)


def test_without_a_solution_it_begins_early_in_the_limit(monkeypatch):
    stall(monkeypatch)
    for name, value in ("_HEAD_START", math.inf), ("_LATEST", math.inf), ("_URGENT", 0.001):
        monkeypatch.setattr(f"pyomo_isparse.methods.whole.race.{name}", value)
    assert solved(facilities()).status == "optimal"


def test_it_finds_that_a_model_is_infeasible(monkeypatch):
    stall(monkeypatch)
    model = facilities(shortfall=False)
    model.none = pyo.Constraint(
        expr=sum(v for v in model.component_data_objects(pyo.Var) if v.is_binary()) <= 0
    )
    assert solved(model).status == "infeasible"


def test_unbounded_integers_end():
    m = pyo.ConcreteModel()
    m.bought, m.returned = (pyo.Var(domain=pyo.NonNegativeIntegers) for _ in range(2))
    stock = 6 * m.bought - 4 * m.returned
    m.short, m.spare = (pyo.Var(range(3), bounds=(0, None)) for _ in range(2))
    m.meet = pyo.Constraint(range(3), rule=lambda m, s: stock + m.short[s] - m.spare[s] == 7)
    m.cost = pyo.Objective(expr=stock + sum(m.short.values()) + sum(m.spare.values()))
    report = solved(m)
    assert (report.status, report.objective) == ("optimal", pytest.approx(9))


def test_the_whole_model_goes_on_when_the_decomposition_fails(monkeypatch):
    def fail(state):
        state.monitor.clock.check()
        if state.monitor.clock.elapsed() > 0.2:
            raise Trouble("a test")

    stall(monkeypatch, fail)
    model = facilities()
    report = solved(model, threads=1)
    assert (report.method, report.objective) == (
        "extensive",
        pytest.approx(optimum(model), rel=1e-4),
    )


def test_the_decomposition_goes_on_when_the_other_side_crashes(monkeypatch, tmp_path):
    begin, log = worker.begin, tmp_path / "log"
    monkeypatch.setattr(worker, "begin", lambda job: begin(job._replace(program=None)))
    stall(monkeypatch, lambda state: "crashed" in log.read_text())
    model = facilities()
    report = solved(model, logfile=log)
    assert (report.method, report.objective) == ("benders", pytest.approx(optimum(model), rel=1e-4))


def depots(seed):
    """Each day's demand must be met, so the blocks send feasibility cuts."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.open, m.day = pyo.Var(range(10), domain=pyo.Binary), pyo.Block(range(6))
    cost = sum(rng.randint(20, 60) * depot for depot in m.open.values())
    for day in m.day.values():
        day.ship, day.rows = pyo.Var(range(10), bounds=(0, None)), pyo.ConstraintList()
        day.need, day.sizes = rng.randint(60, 90), [rng.randint(5, 40) for _ in range(10)]
        day.rows.add(sum(day.ship.values()) >= day.need)
        for i, shipped in day.ship.items():
            day.rows.add(shipped <= day.sizes[i] * m.open[i])
            cost += rng.random() / 10 * shipped
    m.cost = pyo.Objective(expr=cost)
    return m


def second_start(monkeypatch, then=lambda: None):
    """HiGHS begins after the root, and again at once. Returns the jobs that it is given."""
    from pyomo_isparse.methods.benders import decomposed

    jobs, begin, root = [], worker.begin, decomposed.solve_root

    def stalled(state, strategy, _):
        root(state, strategy, False)
        monkeypatch.setattr(race, "_HEAD_START", 0.0)
        while True:
            state.monitor.clock.check()
            time.sleep(0.005)
            if len(jobs) == 2:
                then()

    for name in "_HEAD_START", "_LATEST", "_URGENT":
        monkeypatch.setattr(race, name, math.inf)
    monkeypatch.setattr(turns, "_TRAILING", 0.5)  # or a slow machine takes a minute to start it
    monkeypatch.setattr(race.Race, "_has_led_long", lambda *_: True)
    monkeypatch.setattr(worker, "begin", lambda job: jobs.append(job) or begin(job))
    monkeypatch.setattr(decomposed, "solve_root", stalled)
    return jobs


@pytest.mark.parametrize(("seed", "threads"), [(0, 1), (1, 2), (2, 2)])
def test_highs_begins_again_with_all_threads_and_valid_cuts(seed, threads, monkeypatch):
    jobs, model = second_start(monkeypatch), depots(seed)
    report = solved(model, threads=threads)
    assert report.status == "optimal" and violation(model) < 1e-6
    assert report.objective == pytest.approx(optimum(depots(seed)), rel=1e-4)
    assert [job.threads for job in jobs] == [1, threads]
    rows, program = len(jobs[0].program.row_lower), jobs[1].program
    cuts, sides = program.matrix[rows:, :10], program.row_upper[rows:]
    assert len(sides) and cuts.nnz == program.matrix[rows:].nnz
    for point in itertools.product([0, 1], repeat=10):
        if all(np.dot(day.sizes, point) >= day.need for day in model.day.values()):
            assert (cuts @ point <= sides + 1e-9).all()


def test_a_bound_that_rests_on_the_cuts_is_dropped_when_the_decomposition_fails(monkeypatch):
    def fail():
        raise Trouble("a test")

    second_start(monkeypatch, fail)
    monkeypatch.setattr(race.Race, "_give_turn", lambda *_: None)
    monkeypatch.setattr("pyomo_isparse.methods.progress.Progress.closed", False)
    report = solved(depots(0), threads=2)
    assert report.message.startswith("Solved as the extensive form: a test")
    assert report.objective == pytest.approx(optimum(depots(0)), rel=1e-4)


def test_a_model_that_would_not_fit_is_not_raced(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "available", lambda: 1000)
    monkeypatch.setattr(worker, "begin", None)
    log = tmp_path / "log"
    stall(monkeypatch, lambda state: "not raced" in log.read_text())
    assert solved(facilities(), logfile=log).status == "optimal"


def test_no_process_is_left_after_a_solve():
    before = children(os.getpid())
    assert solved(catalog.build("lla-60-30-12-0.3-s1")).status == "optimal"
    assert children(os.getpid()) == before


SCRIPT = """
import pyomo.environ as pyo
from benchmarks import catalog
from pyomo_isparse.methods.benders import decomposed
def stalled(state, *_):
    while True:
        state.monitor.clock.check()
decomposed.solve_root = stalled
pyo.SolverFactory("isparse").solve(catalog.build("lla-100-200-12-0.5-s5-p350"), tee=True, threads=1)
"""


def test_no_process_outlives_a_kill():
    """The script has no guard for `__main__`."""
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[2]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as parent:
        assert any("race" in line for line in parent.stdout)
        others = children(parent.pid)
        parent.kill()
    assert others and all(map(ends, others))


@pytest.mark.parametrize(
    ("options", "broken", "methods"),
    [
        ({}, None, [None, "ipm"]),
        ({}, "ipm", [None, "ipm"]),
        ({}, "simplex", [None, "ipm"]),
        ({"threads": 1}, None, [None]),
        ({"method": "extensive"}, None, [None]),
        ({"highs_options": {"solver": "simplex"}}, None, ["simplex"]),
    ],
    ids=str,
)
def test_a_whole_lp_gets_both_of_highs_methods(options, broken, methods, monkeypatch):
    begun, begin = [], worker.begin

    def noted(job):
        begun.append(job.settings.get("solver"))
        return begin(job._replace(program=None) if (begun[-1] or "simplex") == broken else job)

    monkeypatch.setattr(worker, "begin", noted)
    monkeypatch.setattr("pyomo_isparse.methods.whole.extensive_form._LONG", 0)
    monkeypatch.delattr("pyomo_isparse.methods.whole.extensive_form.choose")
    model = facilities()
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    report = solved(model, **{"threads": 2} | options)
    assert (begun, report.objective) == (methods, pytest.approx(optimum(model), rel=1e-7))
